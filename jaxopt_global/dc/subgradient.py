"""The subgradient methods for concave minimisation, which is convex maximisation (Benacer, 1986)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.polyhedron import Polyhedron
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.dc.convex_step import cheapest, nearest
from jaxopt_global.dc.local import LocalMethod


@dataclasses.dataclass(frozen=True)
class LinearisedSubgradient(LocalMethod):
    """Local: moves all the way to the minimiser of the tangent. On a polytope it ends at a vertex.

    `starts` and `complete` are as in `DCA`.
    """

    def follow(self, problem: Problem, region: Polyhedron, x: Array, y: Array, accuracy: Array) -> tuple[Array, Array]:
        return cheapest(problem, region, -y, x, accuracy), jnp.bool(True)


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
