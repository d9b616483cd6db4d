"""The subgradient method of type 1 for concave minimisation, which is convex maximisation (Benacer, 1986)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.linearisation import LocalMethod, linearised_step
from jaxopt_global.core.problem import Problem
from jaxopt_global.polytope.polyhedron import Polyhedron


@dataclasses.dataclass(frozen=True)
class LinearisedSubgradient(LocalMethod):
    """Local: moves all the way to the minimiser of the tangent. On a polytope it ends at a vertex.

    `starts` and `complete` are as in `DCA`.
    """

    def follow(self, problem: Problem, region: Polyhedron, x: Array, y: Array, accuracy: Array) -> tuple[Array, Array]:
        return linearised_step(problem, region, x, y, accuracy), jnp.bool(True)
