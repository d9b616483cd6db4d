"""Two-phase outer approximation for a reverse-convex constraint (Thuong and Tuy, 1984; Benacer, 1986)."""

import dataclasses
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.records import choose, joined, record
from jaxopt_global.convex.sets.body import Body, safely_below
from jaxopt_global.convex.sets.outer_polytope import PolytopeState, VertexMethod
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.polytope import vertices
from jaxopt_global.polytope.corners import as_mask, corner, enclosing_simplex, preferred_corner
from jaxopt_global.polytope.rows import Rows, unit_half_spaces
from jaxopt_global.reverse_convex import edges
from jaxopt_global.reverse_convex.edge_search import search_and_cut
from jaxopt_global.reverse_convex.reverse_descent import descend_from


@record
class _State(PolytopeState):
    level: Array  # the polytope holds every feasible point up to this cost
    descents: Array

    def details(self) -> dict[str, Array]:
        return {"vertices": self.polytope.alive.sum(dtype=jnp.int32), "descents": self.descents}


@dataclasses.dataclass(frozen=True)
class TwoPhase(VertexMethod):
    """For a linear objective on a polytope, with one reverse-convex constraint.

    Phase 1 pivots downhill from an allowed vertex to the constraint's boundary. Phase 2 builds a simplex there around
    the cheaper points, and cuts it until it has no allowed vertex, which is the proof, or one in the polytope, which
    restarts phase 1. The first allowed vertex comes from phase 2, on a simplex around the whole polytope.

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
            level=jnp.full_like(first["value"], jnp.inf),
            descents=jnp.int32(0),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        if self.variant != 1:
            return self._alternate(problem, state)
        searched = search_and_cut(problem, state)
        status = jnp.where(searched.status == Status.INFEASIBLE, _when_empty(state), searched.status)
        bound = jnp.minimum(searched.bound, safely_below(state.level))
        searched = dataclasses.replace(searched, bound=bound, status=status)
        return choose(state.descents > 0, searched, self._alternate(problem, state))  # type: ignore[return-value]

    def _alternate(self, problem: Problem, state: _State) -> _State:
        points, _, alive, _ = state.polytope
        open_ = alive & jax.vmap(lambda x: edges.allowed(problem, x))(points)
        inside = open_ & jax.vmap(state.body.planes.contains)(points)
        restart, costs = inside.any(), jax.vmap(problem.objective)(points)
        vertex = points[jnp.argmin(jnp.where(jnp.where(restart, inside, open_), costs, jnp.inf))]

        descended = self._phase_one(problem, state, vertex, restart)
        plane = choose(restart, _level_row(problem, descended.level), state.body.separate(vertex)[0])
        following = choose(restart, descended, state)
        polytope = vertices.cut(following.polytope, plane)
        status = first_status(
            (edges.is_undefined(problem, points, alive), Status.INVALID),
            (~open_.any(), _when_empty(state)),
            (polytope.overflowed, Status.CAPACITY),
            (restart & ~(following.level < state.level), Status.PRECISION),
        )
        bound = jnp.where(open_.any(), state.bound, jnp.maximum(state.bound, safely_below(state.level)))
        return dataclasses.replace(following, polytope=polytope, bound=bound, status=status)

    def _phase_one(self, problem: Problem, state: _State, vertex: Array, wanted: Array) -> _State:
        """Descends from an allowed vertex to a new level, and starts phase 2 there."""
        if self.variant == 2:
            reached = descend_from(problem, state.body.vertex, vertex, wanted)
        else:
            reached = _pivot_down(problem, joined(_level_row(problem, state.level), state.body.planes), vertex, wanted)
        state = edges.offer(problem, edges.offer(problem, state, vertex), reached)
        level = state.value - problem.tol.allowed_gap(state.value) / 2
        points = _simplex_at(state.body, state.x, _level_row(problem, level))
        # On an edge that is almost level, the new simplex is so long that its vertices lose their digits.
        usable = la.magnitude(points - state.x) <= by_precision(level, 1e3, 30) * state.body.region.diameter
        polytope = choose(usable, self.simplex(state.body, points), state.polytope)
        return dataclasses.replace(state, polytope=polytope, level=level, descents=state.descents + 1)


def _when_empty(state: _State) -> Array:
    """The polytope stops at the level, so an empty one proves that bound and not infeasibility."""
    return first_status((state.level == jnp.inf, Status.INFEASIBLE), default=Status.OPTIMAL)


def _level_row(problem: Problem, level: Array) -> Rows:
    cost, constant = edges.cost_of(problem)
    return unit_half_spaces(cost[None], (level - constant)[None])


def _simplex_at(body: Body, x: Array, level_row: Rows) -> Array:
    """Around the points below the level. Its corner is made of that row and the faces nearest to `x`."""
    rank = jnp.pad(body.planes.slack(x), (1, 0), constant_values=-jnp.inf)
    return enclosing_simplex(body.region.with_rows(level_row), preferred_corner(joined(level_row, body.planes), rank))


def _pivot_down(problem: Problem, planes: Rows, vertex: Array, wanted: Array) -> Array:
    """Simplex pivots by Bland's rule, until an edge leads to a forbidden vertex. Returns the boundary point on it."""
    cost, most_pivots = edges.cost_of(problem)[0], 10 * len(planes.high)

    def pivot(carry: Any) -> Any:
        x, basis, _, _, steps = carry
        cone = corner(planes, basis)
        downhill = la.matvec(cone.edges, cost) < -la.dependence(cost) * la.magnitude(cost) * jnp.abs(cone.edges).sum(1)
        k = jnp.argmax(downhill)
        lengths = planes.steps(x, cone.edges[k])
        following = x + jnp.where(downhill.any() & cone.sharp, la.finite_or(lengths.min(), 0), 0) * cone.edges[k]
        basis = as_mask(cone.basis.at[k].set(jnp.argmin(lengths).astype(cone.basis.dtype)), planes)
        allowed = edges.allowed(problem, following)
        going = allowed & downhill.any() & (steps < most_pivots)
        return jnp.where(allowed, following, x), basis, following, going, steps + 1

    first = vertex, planes.touching(vertex), vertex, wanted, jnp.int32(0)
    x, _, beyond, _, _ = lax.while_loop(lambda carry: carry[3], pivot, first)
    return edges.boundary_between(problem, beyond, x)[1]
