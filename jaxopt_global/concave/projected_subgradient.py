"""The subgradient method of type 2 for concave minimisation (Benacer, 1986)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.linearisation import LocalMethod
from jaxopt_global.convex.sets.subproblems import nearest
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.polytope.polyhedron import Polyhedron


@dataclasses.dataclass(frozen=True)
class ProjectedSubgradient(LocalMethod):
    """Local: a step down the gradient, projected on the feasible set. Any step size descends, so there is no search.

    `starts` and `complete` are as in `DCA`.
    """

    step_size: float = 100.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.step_size > 0, f"step_size must be positive, got {self.step_size}")

    def follow(self, problem: Problem, region: Polyhedron, x: Array, y: Array, accuracy: Array) -> tuple[Array, Array]:
        return nearest(problem, region, x + self.step_size * y), jnp.bool(True)
