"""Sets up branch and bound for a problem whose only constraint is its box."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.kernels.device import most_grouped_data
from jaxopt_global.kernels.linalg import times
from jaxopt_global.kernels.precision import epsilon
from jaxopt_global.reuse.padding import EXACT, Padding
from jaxopt_global.search.box.expander import BoxExpander
from jaxopt_global.search.box.groups import BoxGroups
from jaxopt_global.search.groups.sieve import GroupSieve
from jaxopt_global.search.multistart import TapedMultistart
from jaxopt_global.search.quadratic.expander import FEWEST_VARIABLES, QuadraticExpander
from jaxopt_global.search.separable import Separation, padded, separate
from jaxopt_global.search.tree_search import Planting, TreeSearch, only_lane


class Parts(NamedTuple):
    invalid: Array
    index: Any  # of each lane's variables
    start: Array


def _spread(values: Array, fillers: Sequence[int], index: np.ndarray) -> Array:
    """The entries that each lane reads."""
    if len(index) == 1 and np.array_equal(index[0], np.arange(len(values))):
        return values[None]
    return jnp.append(values, np.array(fillers, values.dtype))[index]


@dataclasses.dataclass(frozen=True)
class BoxSearch(TreeSearch):
    """Branch and bound without constraints. Each independent part of the objective is a lane."""

    multistart: bool = False

    default_steps: ClassVar[int] = 4_000_000

    def plant(self, problem: Problem) -> Planting:
        return self.plant_lowered(problem, lower_problem(problem))

    def plant_lowered(self, problem: Problem, lowered: Lowered, padding: Padding = EXACT) -> Planting:
        """The objective is that of `lowered`."""
        parts = separate(lowered.functions[0], lowered.variables, lowered.data)
        count, size = len(parts.variable_index), problem.size
        is_large_quadratic = parts.objective.degree == 2 and len(parts.variables) >= FEWEST_VARIABLES
        parts = padded(parts, size, len(lowered.data), padding)
        lo, hi, start = (_spread(a, [0], parts.variable_index) for a in (problem.lower, problem.upper, problem.start()))
        values, invalid = _spread(lowered.values, range(count), parts.data_index), lowered.status == Status.INVALID
        tol = dataclasses.replace(problem.tol, max_steps=-(-problem.tol.max_steps // count))
        if count > 1:  # the parts' values may cancel, so no part can rely on a relative tolerance
            tol = dataclasses.replace(tol, atol=tol.atol / count, rtol=tol.rtol * 0)
        forest = self.forest(
            (QuadraticExpander if is_large_quadratic else BoxExpander)(*parts[:3], lowered.has_integers),
            jnp.concatenate([lo, hi, start], 1)[:, None],
            jnp.concatenate([lo, hi, values], 1),
            start,
            jnp.full(len(lo), jnp.inf, lo.dtype),
            jax.tree.map(lambda a: jnp.broadcast_to(a, len(lo)), tol).only_if(~invalid & (np.arange(len(lo)) < count)),
            integers=None if problem.integers is None else _spread(problem.integers, [0], parts.variable_index),
        )
        opener = functools.cache(functools.partial(_sieve, parts, problem.x0 is not None))
        notes = Parts(invalid, parts.variable_index.astype(np.int32), problem.start())
        planting = Planting(dataclasses.replace(forest, opener=opener), notes)
        make = functools.partial(TapedMultistart, [parts.objective], 0, parts.variables, parts.data)
        return planting.scouted_by(make) if self.multistart else planting

    def harvest(self, problem: Problem, notes: Parts, lanes: State) -> State:
        return _joined(notes, lanes)


def _sieve(parts: Separation, keeps_start: bool) -> GroupSieve | None:
    return GroupSieve(BoxGroups(*parts[:3]), keeps_start) if len(parts.data) <= most_grouped_data() else None


def harvested(notes: Any, lanes: State) -> State:
    """For a search on a box or with constraints."""
    return (_joined if isinstance(notes, Parts) else only_lane)(notes, lanes)


def _joined(parts: Parts, lanes: State) -> State:
    """The result of an instance, from those of its lanes. Some may be padding."""
    invalid, index, start = parts
    used = index[:, 0] < len(start)
    value, bound, status = (jnp.where(used, a, 0) for a in (lanes.value, lanes.bound, lanes.status))
    empty, additions = (bound == jnp.inf).any(), used.sum(dtype=bound.dtype) - 1
    return State(
        x=lanes.x[0] if len(index) == 1 else start.at[index].set(lanes.x, mode="drop"),
        value=value.sum(),
        bound=jnp.where(empty, jnp.inf, bound.sum() - times(additions * epsilon(bound), jnp.abs(bound).sum())),
        status=jnp.where(invalid, Status.INVALID, jnp.where(empty, Status.INFEASIBLE, status.max())),
        steps=lanes.steps.sum(dtype=jnp.int32),
    )
