"""Tuy's (1964) cuts for concave minimisation on a polytope, made finite as in Benacer (1986)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.concave.start import begin
from jaxopt_global.convex.sets.body import safely_below
from jaxopt_global.convex.sets.outer_polytope import PolytopeState, VertexMethod
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import improve, require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.records import record
from jaxopt_global.polytope import vertex_cuts, vertices
from jaxopt_global.polytope.corners import Halfspaces, closeness, corner, enclosing_simplex
from jaxopt_global.polytope.polyhedron import is_polyhedral


@record
class _State(PolytopeState):
    cuts: Halfspaces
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
            The objective must then be defined on a simplex around the polytope; NaN there gives `INVALID`.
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
            points, cone = (
                enclosing_simplex(body.region, body.vertex),
                corner(body.planes, body.planes.touching(body.vertex)),
            )
            values = jax.vmap(problem.objective)(points)
            slopes = -la.vecmat(
                (values[1:] - values[0]) / la.total(cone.normals * (points[0] - points[1:]), 1), cone.normals
            )
            minorant, score = (
                jnp.append(slopes, values[0] - la.total(slopes * points[0])),
                la.matvec(polytope.points, slopes),
            )
        first["status"] = first_status((status != RUNNING, status), (jnp.isnan(minorant).any(), Status.INVALID))
        current, nothing = jnp.argmin(jnp.where(polytope.alive, score, jnp.inf)), jnp.zeros_like(polytope.alive)
        cuts = vertex_cuts.no_cuts(body.vertex)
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
        planes, region, points = state.body.planes, state.body.region, state.polytope.points
        near, here = vertices.neighbours(state.polytope, state.current), la.one_hot(state.current, len(points))
        candidates = jnp.clip(points, problem.lower, problem.upper)
        values = jnp.where(near | here, jax.vmap(problem.feasible_value)(candidates), jnp.inf)
        state = improve(state, candidates[jnp.argmin(values)], values.min())

        level, cone = (
            state.value - problem.tol.allowed_gap(state.value) / 2,
            corner(planes, planes.touching(points[state.current])),
        )
        caps = 2 * jnp.linalg.norm(region.upper - region.lower) / jnp.linalg.norm(cone.edges, axis=1)
        lengths = vertex_cuts.reaches(cone, lambda x: problem.objective(x) >= level, caps)
        # Where some edge falls below the level at once, a shallow cut removes this vertex and no other.
        shallow = jnp.full_like(lengths, jnp.minimum(vertex_cuts.edge_lengths(cone, planes).min(), caps.min()))
        plane = vertex_cuts.cut_through(cone, jnp.where((lengths > 1e-9 * caps).all(), lengths, shallow))
        plane = plane._replace(offsets=jnp.where(cone.sharp, plane.offsets, jnp.inf))
        cuts, depth = vertex_cuts.with_cut(state.cuts, plane, state.steps), jax.vmap(plane.slack)(points)[:, 0]
        uncut, adjacent = state.uncut & ~here & (depth >= -closeness(points)), state.adjacent | near

        floor, _ = vertex_cuts.least_beyond(region, cuts, state.minorant[:-1])
        floor = jnp.where(self.minorant | (floor == jnp.inf), floor + state.minorant[-1], -jnp.inf)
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
