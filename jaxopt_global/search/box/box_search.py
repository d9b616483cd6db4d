"""Sets up branch and bound for a problem whose only constraint is its box."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.kernels.precision import epsilon
from jaxopt_global.search.box.expander import BoxExpander
from jaxopt_global.search.box.groups import BoxGroups
from jaxopt_global.search.groups.sieve import GroupSieve
from jaxopt_global.search.separable import separate
from jaxopt_global.search.tree_search import Planting, TreeSearch


def _spread(values: Array, fillers: Sequence[int], index: np.ndarray) -> Array:
    """The entries that each lane reads."""
    if len(index) == 1 and np.array_equal(index[0], np.arange(len(values))):
        return values[None]
    return jnp.append(values, np.array(fillers, values.dtype))[index]


@dataclasses.dataclass(frozen=True)
class BoxSearch(TreeSearch):
    """Branch and bound without constraints. Each independent part of the objective is a lane."""

    default_steps: ClassVar[int] = 4_000_000

    def plant(self, problem: Problem) -> Planting:
        return self.plant_lowered(problem, lower_problem(problem))

    def plant_lowered(self, problem: Problem, lowered: Lowered) -> Planting:
        """The objective is that of `lowered`."""
        invalid = lowered.status == Status.INVALID
        parts = separate(lowered.functions[0], lowered.variables, lowered.data)
        count = len(parts.variable_index)
        lo, hi, start = (_spread(a, [0], parts.variable_index) for a in (problem.lower, problem.upper, problem.start()))
        values = _spread(lowered.values, range(count), parts.data_index)
        tol = dataclasses.replace(problem.tol, max_steps=jnp.where(invalid, 0, -(-problem.tol.max_steps // count)))
        if count > 1:  # the parts' values may cancel, so no part can rely on a relative tolerance
            tol = dataclasses.replace(tol, atol=tol.atol / count, rtol=tol.rtol * 0)
        forest = self.forest(
            BoxExpander(parts.objective, parts.variables, parts.data),
            jnp.concatenate([lo, hi, start], 1)[:, None],
            jnp.concatenate([lo, hi, values], 1),
            start,
            jnp.full(count, jnp.inf, lo.dtype),
            jax.tree.map(lambda a: jnp.broadcast_to(a, (count,)), tol),
        )
        sieve = GroupSieve(BoxGroups(parts.objective, parts.variables, parts.data), problem.x0 is not None)
        return Planting(dataclasses.replace(forest, opener=sieve), (invalid, parts.variable_index))

    def harvest(self, problem: Problem, notes: tuple[Array, Array], lanes: State) -> State:
        invalid, index = notes
        empty = (lanes.bound == jnp.inf).any()
        rounding = (len(index) - 1) * epsilon(lanes.bound) * jnp.abs(lanes.bound).sum() if len(index) > 1 else 0
        return State(
            x=lanes.x[0] if len(index) == 1 else problem.start().at[index].set(lanes.x, mode="drop"),
            value=lanes.value.sum(),
            bound=jnp.where(empty, jnp.inf, lanes.bound.sum() - rounding),
            status=jnp.where(invalid, Status.INVALID, jnp.where(empty, Status.INFEASIBLE, lanes.status.max())),
            steps=lanes.steps.sum(dtype=jnp.int32),
        )
