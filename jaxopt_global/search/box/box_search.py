"""Sets up branch and bound for a problem whose only constraint is its box."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.device import most_grouped_data
from jaxopt_global.backend.padding import EXACT, Padding
from jaxopt_global.core import limits
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import Level
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.numerics.linalg import times
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.search.box.expander import BoxExpander
from jaxopt_global.search.box.groups import BoxGroups
from jaxopt_global.search.groups.sieve import GroupSieve
from jaxopt_global.search.multistart import TapedMultistart
from jaxopt_global.search.quadratic.expander import FEWEST_VARIABLES, QuadraticExpander
from jaxopt_global.search.separable import Separation, padded, separate
from jaxopt_global.search.tree_search import Setup, TreeSearch

_WORTH_A_LEVEL = 3  # fewer variables in the largest part


class Parts(NamedTuple):
    """Holds how the independent parts of an objective make up an instance."""

    invalid: Array
    index: Any  # of each part's variables
    start: Array

    def collect(self, parts: State) -> State:
        """Adds up the results of the parts. Some of them may be padding."""
        invalid, index, start = self
        used = index[:, 0] < len(start)
        value, bound, status = (jnp.where(used, a, 0) for a in (parts.value, parts.bound, parts.status))
        empty, additions = (bound == jnp.inf).any(), used.sum(dtype=bound.dtype) - 1
        return State(
            x=parts.x[0] if len(index) == 1 else start.at[index].set(parts.x, mode="drop"),
            value=value.sum(),
            bound=jnp.where(empty, jnp.inf, bound.sum() - times(additions * epsilon(bound), jnp.abs(bound).sum())),
            status=jnp.where(invalid, Status.INVALID, jnp.where(empty, Status.INFEASIBLE, status.max())),
            steps=parts.steps.sum(dtype=jnp.int32),
        )


def _spread(values: Array, fillers: Sequence[int], index: np.ndarray) -> Array:
    """Returns the entries that each part reads."""
    if len(index) == 1 and np.array_equal(index[0], np.arange(len(values))):
        return values[None]
    return jnp.append(values, np.array(fillers, values.dtype))[index]


@dataclasses.dataclass(frozen=True)
class BoxSearch(TreeSearch):
    """Runs branch and bound without constraints. Terms that share no variable are searched as separate parts."""

    multistart: bool = False

    default_steps: ClassVar[int] = 4_000_000

    def set_up(self, problem: Problem) -> Setup:
        return self.set_up_lowered(problem, lower_problem(problem))

    def set_up_lowered(self, problem: Problem, lowered: Lowered, padding: Padding = EXACT) -> Setup:
        """The objective is that of `lowered`."""
        # A level cannot be divided among parts, so each would be minimised to the end.
        least_gain = _WORTH_A_LEVEL if isinstance(problem.tol, Level) else 0
        parts = separate(lowered.functions[0], lowered.variables, lowered.data, least_gain)
        limits.COUPLED_VARIABLES.check(len(parts.variables))
        count, size = len(parts.variable_index), problem.size
        is_large_quadratic = parts.objective.degree == 2 and len(parts.variables) >= FEWEST_VARIABLES
        parts = padded(parts, size, len(lowered.data), padding)
        lo, hi, start = (_spread(a, [0], parts.variable_index) for a in (problem.lower, problem.upper, problem.start()))
        values, invalid = _spread(lowered.values, range(count), parts.data_index), lowered.status == Status.INVALID
        tol = dataclasses.replace(problem.tol, max_steps=-(-problem.tol.max_steps // count))
        tol = tol.of_summands(count) if count > 1 else tol
        forest = self.forest(
            (QuadraticExpander if is_large_quadratic else BoxExpander)(*parts[:3], lowered.has_integers),
            jnp.concatenate([lo, hi, start], 1)[:, None],
            jnp.concatenate([lo, hi, values], 1),
            start,
            jnp.full(len(lo), jnp.inf, lo.dtype),
            jax.tree.map(lambda a: jnp.broadcast_to(a, len(lo)), tol).only_if(~invalid & (np.arange(len(lo)) < count)),
            integers=None if problem.integers is None else _spread(problem.integers, [0], parts.variable_index),
        )
        presolve = functools.cache(functools.partial(_sieve, parts, problem.x0 is not None))
        notes = Parts(invalid, parts.variable_index.astype(np.int32), problem.start())
        setup = Setup(dataclasses.replace(forest, presolve=presolve), notes)
        make = functools.partial(TapedMultistart, [parts.objective], 0, parts.variables, parts.data)
        return setup.with_multistart(make) if self.multistart else setup


def _sieve(parts: Separation, keeps_start: bool) -> GroupSieve | None:
    return GroupSieve(BoxGroups(*parts[:3]), keeps_start) if len(parts.data) <= most_grouped_data() else None
