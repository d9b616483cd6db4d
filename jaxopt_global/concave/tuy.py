"""Tuy's (1964) cuts for concave minimisation on a polytope, made finite as in Benacer (1986)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.concave.start import begin
from jaxopt_global.convex.sets.body import Body, safely_below
from jaxopt_global.convex.sets.outer_polytope import PolytopeState, VertexMethod
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import improve, require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope import vertex_cuts, vertices
from jaxopt_global.polytope.corners import corner_at, enclosing_simplex
from jaxopt_global.polytope.crossing import reaches
from jaxopt_global.polytope.linear_part import is_polyhedral
from jaxopt_global.polytope.rows import Rows, closeness, free_slots


@record
class _State(PolytopeState):
    cuts: Rows
    uncut: Array  # of the polytope's vertices
    adjacent: Array  # to one that has been visited
    current: Array
    minorant: Array  # its slopes, then its constant


@dataclasses.dataclass(frozen=True)
class TuyCuts(VertexMethod):
    """For a concave objective on a polytope. Each step cuts off a vertex, with all near it that cannot beat the best.

    The next vertex comes from a list of them all, so this is a method to learn from, and not a fast one.

    Attributes:
        minorant: whether an affine function under the objective chooses the vertices and gives a running bound.
            The objective must then be concave on a simplex around the polytope; NaN there gives `INVALID`.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_concave",)
    default_steps: ClassVar[int] = 5000
    minorant: bool = False

    def init(self, problem: Problem) -> _State:
        require(is_polyhedral(problem), "TuyCuts needs linear constraints")
        body, first = begin(problem)
        polytope, status = self.listed(body, first["status"])
        minorant, score = jnp.zeros(problem.size + 1, body.vertex.dtype), jnp.abs(polytope.points - body.vertex).sum(1)
        if self.minorant:
            minorant = _affine_minorant(problem, body)
            score = la.matvec(polytope.points, minorant[:-1])
        first["status"] = first_status((status != RUNNING, status), (jnp.isnan(minorant).any(), Status.INVALID))
        current, nothing = jnp.argmin(jnp.where(polytope.alive, score, jnp.inf)), jnp.zeros_like(polytope.alive)
        cuts = free_slots(vertex_cuts.KEPT_CUTS, body.vertex)
        return _State(
            **first,
            body=body,
            polytope=polytope,
            cuts=cuts,
            uncut=polytope.alive,
            adjacent=nothing,
            current=current,
            minorant=minorant,
        )

    def step(self, problem: Problem, state: _State) -> _State:
        region, points = state.body.region, state.polytope.points
        near, here = vertices.neighbours(state.polytope, state.current), la.one_hot(state.current, len(points))
        candidates = jnp.clip(points, problem.lower, problem.upper)
        values = jnp.where(near | here, jax.vmap(problem.feasible_value)(candidates), jnp.inf)
        state = improve(state, candidates[jnp.argmin(values)], values.min())

        level = state.value - problem.tol.allowed_gap(state.value) / 2
        plane = _tuy_cut(problem, state.body, points[state.current], level)
        cuts, depth = vertex_cuts.with_cut(state.cuts, plane, state.steps), jax.vmap(plane.slack)(points)[:, 0]
        uncut, adjacent = state.uncut & ~here & (depth >= -closeness(points)), state.adjacent | near

        floor, _ = vertex_cuts.least_beyond(region, cuts, state.minorant[:-1])
        floor = jnp.where(floor == jnp.inf, floor, floor + state.minorant[-1] if self.minorant else -jnp.inf)
        bound = safely_below(jnp.minimum(jnp.where(uncut.any(), floor, jnp.inf), level))
        preferred = jnp.where(self.minorant & (uncut & adjacent).any(), uncut & adjacent, uncut)
        current = jnp.argmin(
            jnp.where(
                preferred, la.matvec(points, state.minorant[:-1]) if self.minorant else -la.finite_or(depth, 0), jnp.inf
            )
        )
        status = first_status((values[state.current] == jnp.inf, Status.INVALID), (~uncut.any(), Status.PRECISION))
        return dataclasses.replace(
            state,
            bound=jnp.maximum(state.bound, bound),
            status=status,
            cuts=cuts,
            uncut=uncut,
            adjacent=adjacent,
            current=current,
        )


def _tuy_cut(problem: Problem, body: Body, vertex: Array, level: Array) -> Rows:
    """Where some edge falls below the level at once, a shallow cut removes this vertex and no other."""
    cone = corner_at(body.planes, vertex)
    caps = 2 * body.region.diameter / jnp.linalg.norm(cone.edges, axis=1)
    lengths, _ = reaches(lambda x: problem.objective(x) >= level, cone.apex, cone.edges, caps)
    shallow = jnp.minimum(vertex_cuts.edge_lengths(cone, body.planes).min(), caps.min())
    return vertex_cuts.cut_through(cone, jnp.where((lengths > 1e-9 * caps).all(), lengths, shallow))


def _affine_minorant(problem: Problem, body: Body) -> Array:
    """It interpolates the objective on a simplex around the set. It is `-inf` if the objective is so there."""
    cone = body.corner
    points = enclosing_simplex(body.region, cone)
    values = jax.vmap(problem.objective)(points)
    rates = (values[1:] - values[0]) / la.total(cone.normals * (points[0] - points[1:]), 1)
    slopes = jnp.where(values.min() == -jnp.inf, 0, -la.vecmat(rates, cone.normals))
    return jnp.append(slopes, jnp.where(values.min() == -jnp.inf, -jnp.inf, values[0] - la.total(slopes * points[0])))
