"""The base of the methods that keep the vertices of a polytope around the feasible set."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.convex.sets.body import Body
from jaxopt_global.core.solver import Solver, State, check_capacity
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.polytope import vertices
from jaxopt_global.polytope.corners import enclosing_simplex
from jaxopt_global.polytope.rows import closeness


@dataclasses.dataclass(frozen=True)
class VertexMethod(Solver):
    """A method that keeps the vertices of a polytope. Their number grows exponentially, so expect n <= 10.

    Attributes:
        capacity: how many vertices there is room for. Running out gives `CAPACITY`.
    """

    capacity: int | None = None

    def __post_init__(self) -> None:
        check_capacity(self.capacity, 2)

    def around(self, body: Body, status: Array) -> tuple[vertices.Vertices, Array]:
        """A simplex around the set, and `status`, which becomes `PRECISION` if the set is unbounded."""
        points = enclosing_simplex(body.region, body.corner)
        unbounded = jnp.isnan(points).any()
        return self.simplex(body, points), first_status((status != RUNNING, status), (unbounded, Status.PRECISION))

    def simplex(self, body: Body, points: Array) -> vertices.Vertices:
        """With room for the set's own faces, and for tangents if it is curved."""
        capacity = self.capacity or vertices.default_capacity(len(body.vertex) + 2 * (body.curved.size > 0))
        return vertices.simplex(points, capacity, len(body.planes.high) + (128 if body.curved.size else 4))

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
    polytope = vertices.cut(state.polytope, plane)
    return (
        polytope,
        boundary,
        first_status((polytope.overflowed, Status.CAPACITY), (plane.slack(x)[0] >= -closeness(x), Status.PRECISION)),
    )
