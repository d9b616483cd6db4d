"""Outer approximation for concave minimisation (Hoffman, 1981; Thieu, Tam and Ban, 1983)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.records import record
from jaxopt_global.core.solver import Solver, State, improve, require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.dc import vertices
from jaxopt_global.dc.body import Body, safely_below
from jaxopt_global.dc.concave_base import begin
from jaxopt_global.dc.halfspaces import closeness, enclosing_simplex


@dataclasses.dataclass(frozen=True)
class VertexMethod(Solver):
    """A method that keeps the vertices of a polytope. Their number grows exponentially, so expect n <= 10.

    Attributes:
        capacity: how many vertices there is room for. Running out gives `CAPACITY`.
    """

    capacity: int | None = None

    def __post_init__(self) -> None:
        require(self.capacity is None or self.capacity >= 2, f"capacity must be at least 2, got {self.capacity}")

    def around(self, body: Body, status: Array) -> tuple[vertices.Vertices, Array]:
        """A simplex around the set, and `status`, which becomes `PRECISION` if the set is unbounded."""
        points, n = enclosing_simplex(body.region, body.vertex), len(body.vertex)
        capacity = self.capacity or vertices.default_capacity(n + 2 * (body.curved.size > 0))
        polytope = vertices.simplex(points, capacity, len(body.planes.offsets) + (128 if body.curved.size else 4))
        return polytope, first_status((status != RUNNING, status), (jnp.isnan(points).any(), Status.PRECISION))

    def listed(self, body: Body, status: Array) -> tuple[vertices.Vertices, Array]:
        """All the vertices of the linear constraints."""
        polytope, status = self.around(body, status)
        polytope = vertices.cut_all(polytope, body.planes)
        return polytope, first_status(
            (status != RUNNING, status),
            (polytope.overflowed, Status.CAPACITY),
            (~polytope.alive.any(), Status.PRECISION),
        )


@record
class PolytopeState(State):
    body: Body
    polytope: vertices.Vertices

    def details(self) -> dict[str, Array]:
        return {"vertices": self.polytope.alive.sum(dtype=jnp.int32)}


def cut_off(state: PolytopeState, x: Array) -> tuple[vertices.Vertices, Array, Array]:
    """The polytope without `x`, the point where `x` leaves the set, and the status if no more can be cut."""
    plane, boundary = state.body.separate(x)
    polytope = vertices.cut(state.polytope, plane.normals[0], plane.offsets[0])
    return (
        polytope,
        boundary,
        first_status((polytope.overflowed, Status.CAPACITY), (plane.slack(x)[0] >= -closeness(x), Status.PRECISION)),
    )


@dataclasses.dataclass(frozen=True)
class OuterApproximation(VertexMethod):
    """For a concave objective on a compact convex set. The best vertex of a polytope around the set gives the bound.

    Each step cuts that vertex off, so a polytope takes at most one step for each constraint. The objective
    must be concave and defined on a simplex around the set; NaN there gives `INVALID`.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_concave",)

    def init(self, problem: Problem) -> PolytopeState:
        body, first = begin(problem)
        polytope, first["status"] = self.around(body, first["status"])
        return PolytopeState(**first, body=body, polytope=polytope)

    def step(self, problem: Problem, state: PolytopeState) -> PolytopeState:
        points, _, alive, _ = state.polytope
        values = jnp.where(alive, jax.vmap(problem.objective)(points), jnp.inf)
        lowest, undefined = jnp.argmin(values), jnp.isnan(values).any()
        polytope, boundary, status = cut_off(state, points[lowest])
        for x in jnp.clip(jnp.stack([points[lowest], boundary]), problem.lower, problem.upper):
            state = improve(state, x, problem.feasible_value(x, 0.1))
        # An empty set is proved so at the start. If the last vertex goes later, rounding took it.
        bound = jnp.where(alive.any(), jnp.maximum(state.bound, safely_below(values[lowest])), state.bound)
        status = first_status((undefined, Status.INVALID), (~alive.any(), Status.PRECISION), default=status)
        return dataclasses.replace(state, polytope=polytope, bound=bound, status=status)
