"""Cuts with vertex ranking, for a reverse-convex constraint (Hillestad and Jacobsen, 1980; Benacer, 1986)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.sets.body import safely_below
from jaxopt_global.convex.sets.outer_polytope import PolytopeState, VertexMethod
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.records import record
from jaxopt_global.polytope import vertex_cuts, vertices
from jaxopt_global.polytope.corners import Halfspaces, corner
from jaxopt_global.reverse_convex import edges


@record
class _State(PolytopeState):
    cuts: Halfspaces
    frontier: Array  # vertices next to a visited one
    visited: Array
    least_found: Array  # over the boundary points of the edges followed so far


@dataclasses.dataclass(frozen=True)
class VertexRanking(VertexMethod):
    """For a linear objective on a polytope, with one reverse-convex constraint.

    It visits the forbidden vertices from the cheapest up, follows their edges to the constraint's boundary, and
    cuts each one off. The LP over what is left often ends the search early.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_reverse_convex",)
    default_steps: ClassVar[int] = 5000

    def init(self, problem: Problem) -> _State:
        body, first = edges.begin(self, problem, linear_only=True)
        polytope, first["status"] = self.listed(body, first["status"])
        costs = jnp.where(polytope.alive, jax.vmap(problem.objective)(polytope.points), jnp.inf)
        frontier, cuts = la.one_hot(jnp.argmin(costs), len(costs)), vertex_cuts.no_cuts(body.vertex)
        return _State(
            **first,
            body=body,
            polytope=polytope,
            cuts=cuts,
            frontier=frontier,
            visited=frontier & False,
            least_found=jnp.full_like(first["value"], jnp.inf),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        points, planes = state.polytope.points, state.body.planes
        costs, good = jax.vmap(problem.objective)(points), jax.vmap(lambda x: edges.allowed(problem, x))(points)
        k = jnp.argmin(jnp.where(state.frontier, costs, jnp.inf))
        near, visited = vertices.neighbours(state.polytope, k), state.visited | la.one_hot(k, len(costs))
        short, past = jax.vmap(lambda end: edges.boundary_between(problem, points[k], end))(points)
        reached = jnp.where(near & good, jnp.minimum(jax.vmap(problem.objective)(short), costs), jnp.inf)
        least_found = jnp.minimum(state.least_found, jnp.where(good[k], costs[k], reached.min()))
        state = edges.offer(problem, state, jnp.where(good[k], points[k], past[jnp.argmin(reached)]))

        # The cut stops at the neighbours, so that it removes no vertex that is still to be visited.
        cone = corner(planes, planes.touching(points[k]))
        caps = jnp.minimum(
            vertex_cuts.edge_lengths(cone, planes), jnp.linalg.norm(state.body.region.upper - state.body.region.lower)
        )
        lengths = vertex_cuts.reaches(
            cone, lambda x: problem.parts["reverse"](x)[0] < -problem.tol.feas_tol / 1000, caps
        )
        plane = vertex_cuts.cut_through(cone, lengths)
        plane = plane._replace(offsets=jnp.where(cone.sharp & ~good[k], plane.offsets, jnp.inf))
        cuts, (cost, constant) = vertex_cuts.with_cut(state.cuts, plane, state.steps), edges.cost_of(problem)
        floor, x = vertex_cuts.least_beyond(state.body.region, cuts, cost)
        state = edges.offer(problem, state, x)

        frontier = (state.frontier | (near & ~good)) & ~visited
        ranked = jnp.minimum(least_found, jnp.where(frontier, costs, jnp.inf).min())
        bound = jnp.maximum(state.bound, safely_below(jnp.maximum(ranked, floor + constant)))
        status = first_status((bound == jnp.inf, Status.INFEASIBLE), (~frontier.any(), Status.PRECISION))
        return dataclasses.replace(
            state, bound=bound, status=status, cuts=cuts, frontier=frontier, visited=visited, least_found=least_found
        )
