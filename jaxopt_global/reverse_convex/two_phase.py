"""Two-phase outer approximation for a reverse-convex constraint (Thuong and Tuy, 1984; Benacer, 1986)."""

import dataclasses
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.convex.sets.body import safely_below
from jaxopt_global.convex.sets.outer_polytope import PolytopeState, VertexMethod
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.records import choose, record
from jaxopt_global.polytope import vertices
from jaxopt_global.polytope.corners import Halfspaces, corner, halfspaces
from jaxopt_global.reverse_convex import edges
from jaxopt_global.reverse_convex.edge_search import search_and_cut
from jaxopt_global.reverse_convex.reverse_descent import descend_fully


@record
class _State(PolytopeState):
    simplex: vertices.Vertices
    level: Array  # the polytope holds every feasible point up to this cost
    descents: Array

    def details(self) -> dict[str, Array]:
        return {"vertices": self.polytope.alive.sum(dtype=jnp.int32), "descents": self.descents}


@dataclasses.dataclass(frozen=True)
class TwoPhase(VertexMethod):
    """For a linear objective on a polytope, with one reverse-convex constraint.

    Phase 1 pivots downhill from an allowed vertex to the constraint's boundary. Phase 2 cuts a simplex around the
    cheaper points until it has no allowed vertex, which is the proof, or one in the polytope, which restarts phase 1.

    Attributes:
        variant: 1 runs phase 1 once and then searches edges; 2 replaces the pivots by `ReverseDescent`'s steps.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_reverse_convex",)
    variant: Literal[0, 1, 2] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.variant in (0, 1, 2), f"variant must be 0, 1 or 2, got {self.variant!r}")

    def init(self, problem: Problem) -> _State:
        body, first = edges.begin(self, problem, linear_only=True)
        simplex, first["status"] = self.around(body, first["status"])
        return _State(
            **first,
            body=body,
            polytope=simplex,
            simplex=simplex,
            level=jnp.full_like(first["value"], jnp.inf),
            descents=jnp.int32(0),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        if self.variant != 1:
            return self._alternate(problem, state)
        searched = search_and_cut(problem, state)
        # The polytope stops at the level, so an empty one proves that bound and not infeasibility.
        searched = dataclasses.replace(searched, bound=jnp.minimum(searched.bound, safely_below(state.level)))
        return choose(state.descents > 0, searched, self._alternate(problem, state))  # type: ignore[return-value]

    def _alternate(self, problem: Problem, state: _State) -> _State:
        (points, _, alive, _), planes, (cost, constant) = state.polytope, state.body.planes, edges.cost_of(problem)
        open_ = alive & jax.vmap(lambda x: edges.allowed(problem, x))(points)
        inside = open_ & jax.vmap(planes.contains)(points)
        restart = inside.any()
        vertex = points[jnp.argmin(jnp.where(jnp.where(restart, inside, open_), la.matvec(points, cost), jnp.inf))]
        if self.variant == 2:
            reached = descend_fully(problem, state.body.vertex, vertex, restart)
        else:
            reached = _pivot_down(
                problem, halfspaces(cost[None], (state.level - constant)[None]).joined(planes), vertex, restart
            )
        state = choose(restart, edges.offer(problem, edges.offer(problem, state, vertex), reached), state)

        level = jnp.where(restart, state.value - problem.tol.allowed_gap(state.value) / 2, state.level)
        plane = choose(restart, halfspaces(cost[None], (level - constant)[None]), state.body.separate(vertex)[0])
        polytope = vertices.cut(
            choose(restart & (self.variant != 1), state.simplex, state.polytope), plane.normals[0], plane.offsets[0]
        )
        status = first_status(
            ((alive & jnp.isnan(jax.vmap(problem.parts["reverse"])(points)[:, 0])).any(), Status.INVALID),
            (~open_.any(), Status.INFEASIBLE),  # under the level; with a point in hand this closes the gap
            (polytope.overflowed, Status.CAPACITY),
            (restart & ~(level < state.level), Status.PRECISION),
        )
        bound = jnp.where(open_.any(), state.bound, jnp.maximum(state.bound, safely_below(level)))
        return dataclasses.replace(
            state, polytope=polytope, level=level, bound=bound, status=status, descents=state.descents + restart
        )


def _pivot_down(problem: Problem, planes: Halfspaces, vertex: Array, wanted: Array) -> Array:
    """Simplex pivots by Bland's rule, until an edge leads to a forbidden vertex. Returns the boundary point on it."""
    cost, count = edges.cost_of(problem)[0], len(planes.offsets)

    def pivot(carry: Any) -> Any:
        x, basis, _, _, steps = carry
        cone = corner(planes, basis)
        downhill = la.matvec(cone.edges, cost) < -la.dependence(cost) * la.magnitude(cost) * jnp.abs(cone.edges).sum(1)
        k = jnp.argmax(downhill)
        lengths = planes.steps(x, cone.edges[k])
        following = x + jnp.where(downhill.any() & cone.sharp, la.finite_or(lengths.min(), 0), 0) * cone.edges[k]
        basis = (jnp.arange(count)[:, None] == cone.basis.at[k].set(jnp.argmin(lengths).astype(cone.basis.dtype))).any(
            1
        )
        going = edges.allowed(problem, following)
        return (
            jnp.where(going, following, x),
            basis,
            following,
            going & downhill.any() & (steps < 10 * count),
            steps + 1,
        )

    x, _, beyond, _, _ = lax.while_loop(
        lambda carry: carry[3], pivot, (vertex, planes.touching(vertex), vertex, wanted, jnp.int32(0))
    )
    return edges.boundary_between(problem, beyond, x)[1]
