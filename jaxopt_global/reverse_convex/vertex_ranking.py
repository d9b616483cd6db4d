"""Cuts with vertex ranking, for a reverse-convex constraint (Hillestad and Jacobsen, 1980; Benacer, 1986)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import overwritten, record
from jaxopt_global.convex.sets.body import Body, safely_below
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, check_capacity
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope import vertex_cuts
from jaxopt_global.polytope.corners import Corner, as_mask, corner, generic_weights, pivots, preferred_corner
from jaxopt_global.polytope.crossing import reaches
from jaxopt_global.polytope.polyhedron import are_equalities
from jaxopt_global.polytope.rows import Rows, free_slots
from jaxopt_global.polytope.vertices import default_capacity
from jaxopt_global.reverse_convex import edges

_LEAST_CAPACITY = 512  # a degenerate vertex has many bases


@record
class _State(State):
    body: Body
    cuts: Rows
    perturbation: Array  # of the faces, which decides ties in pivots
    bases: Array  # of the forbidden vertices met so far, as masks on the faces
    waiting: Array  # the cost of each, until it is visited
    count: Array
    least_found: Array  # over the boundary points of the edges followed so far
    lost: Array  # the least cost of a vertex that could not be followed

    def details(self) -> dict[str, Array]:
        return {"vertices": jnp.minimum(self.count, len(self.waiting))}


@dataclasses.dataclass(frozen=True)
class VertexRanking(Solver):
    """For a linear objective on a polytope, with one reverse-convex constraint.

    It pivots through the forbidden vertices from the cheapest up, follows their edges to the constraint's boundary,
    and cuts each one off. It stops at the first that costs more than a point on that boundary, or sooner by the LP
    over what is left.

    Attributes:
        capacity: how many forbidden vertices there is room for. Running out gives `CAPACITY`.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_reverse_convex",)
    default_steps: ClassVar[int] = 5000
    capacity: int | None = None

    def __post_init__(self) -> None:
        check_capacity(self.capacity, 2)

    def init(self, problem: Problem) -> _State:
        body, first = edges.begin(self, problem, linear_only=True)
        planes, nothing = body.planes, jnp.full_like(first["value"], jnp.inf)
        # The equalities enter the first basis, and no pivot takes them out.
        rank = jnp.where(are_equalities(planes), 0, jnp.where(planes.touching(body.vertex), 1, jnp.inf))
        cone = preferred_corner(planes, rank)
        basis, capacity = (
            as_mask(cone.basis, planes),
            self.capacity or max(default_capacity(problem.size), _LEAST_CAPACITY),
        )
        usable = body.region.is_bounded & cone.sharp
        first["status"] = first_status((first["status"] != RUNNING, first["status"]), (~usable, Status.PRECISION))
        return _State(
            **first,
            body=body,
            cuts=free_slots(vertex_cuts.KEPT_CUTS, body.vertex),
            perturbation=jnp.where(basis, 0, generic_weights(len(basis), body.vertex)),
            bases=jnp.zeros((capacity, len(basis)), bool).at[0].set(basis),
            waiting=jnp.full(capacity, nothing).at[0].set(problem.objective(body.vertex)),
            count=jnp.int32(1),
            least_found=nothing,
            lost=nothing,
        )

    def step(self, problem: Problem, state: _State) -> _State:
        k = jnp.argmin(state.waiting)
        cone = corner(state.body.planes, state.bases[k])
        lost = jnp.minimum(state.lost, jnp.where(cone.sharp, jnp.inf, state.waiting[k]))
        state = dataclasses.replace(state, waiting=state.waiting.at[k].set(jnp.inf), lost=lost)
        state = _follow_edges(problem, state, cone)
        state, floor = _cut_and_reoptimise(problem, state, cone)
        ranked = jnp.minimum(jnp.minimum(state.least_found, state.lost), state.waiting.min())
        bound = jnp.maximum(state.bound, safely_below(jnp.maximum(ranked, floor)))
        status = first_status(
            (edges.is_undefined(problem, cone.apex[None], cone.sharp), Status.INVALID),
            (bound == jnp.inf, Status.INFEASIBLE),
            (
                state.waiting.min() == jnp.inf,
                jnp.where(state.count > len(state.waiting), Status.CAPACITY, Status.PRECISION),
            ),
        )
        return dataclasses.replace(state, bound=bound, status=status)


def _follow_edges(problem: Problem, state: _State, cone: Corner) -> _State:
    """An edge to an allowed neighbour gives a boundary point. A forbidden neighbour waits for its turn."""
    planes, here = state.body.planes, edges.allowed(problem, cone.apex)
    lengths, bases = pivots(planes, cone, state.perturbation)
    real = cone.sharp & ~are_equalities(planes)[cone.basis]
    ends = cone.apex + jnp.where(real, la.finite_or(lengths, 0), 0)[:, None] * cone.edges
    costs, good = jax.vmap(problem.objective)(ends), jax.vmap(lambda x: edges.allowed(problem, x))(ends)
    short, past = jax.vmap(lambda end: edges.boundary_between(problem, cone.apex, end))(ends)
    reached = jnp.where(real & good, jnp.minimum(jax.vmap(problem.objective)(short), costs), jnp.inf)
    state = edges.offer(problem, state, jnp.where(here, cone.apex, past[jnp.argmin(reached)]))
    at_apex = problem.objective(cone.apex)
    least = jnp.minimum(state.least_found, jnp.minimum(reached.min(), jnp.where(here & cone.sharp, at_apex, jnp.inf)))
    lost = jnp.minimum(state.lost, jnp.where((real & (lengths == jnp.inf)).any(), at_apex, jnp.inf))
    state = dataclasses.replace(state, least_found=least, lost=lost)
    return _enqueue(state, bases, costs, real & ~good & (lengths < jnp.inf) & (costs < least))


def _enqueue(state: _State, bases: Array, costs: Array, wanted: Array) -> _State:
    shared = la.matmul(bases.astype(jnp.float32), state.bases.astype(jnp.float32).T)
    new = wanted & (shared < len(bases)).all(1)
    slots = jnp.where(new, state.count + jnp.cumsum(new, dtype=jnp.int32) - 1, len(state.waiting))
    bases, waiting = overwritten((state.bases, state.waiting), slots, (bases, costs))
    lost = jnp.minimum(state.lost, jnp.where(new & (slots >= len(waiting)), costs, jnp.inf).min())
    return dataclasses.replace(
        state, bases=bases, waiting=waiting, count=state.count + new.sum(dtype=jnp.int32), lost=lost
    )


def _cut_and_reoptimise(problem: Problem, state: _State, cone: Corner) -> tuple[_State, Array]:
    """The cut stops at the neighbours or at the boundary, so all that it removes is forbidden."""
    body, (cost, constant) = state.body, edges.cost_of(problem)
    caps = jnp.minimum(vertex_cuts.edge_lengths(cone, body.planes), body.region.diameter)
    lengths, _ = reaches(lambda x: edges.forbidden(problem, x), cone.apex, cone.edges, caps)
    plane = vertex_cuts.cut_through(cone, lengths).masked(~edges.forbidden(problem, cone.apex))
    cuts = vertex_cuts.with_cut(state.cuts, plane, state.steps)
    floor, x = vertex_cuts.least_beyond(body.region, cuts, cost)
    return edges.offer(problem, dataclasses.replace(state, cuts=cuts), x), floor + constant
