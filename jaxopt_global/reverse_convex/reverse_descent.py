"""Local descent under reverse-convex constraints (Benacer, 1986)."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.convex import evidence
from jaxopt_global.convex.linearisation import climb
from jaxopt_global.convex.sets.subproblems import by_bundle, cheapest
from jaxopt_global.convex.sides import Attempt, Tangent, any_tangent, best_over_sides
from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, improve, iterate
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.linearity import is_affine
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope.crossing import along, crossing
from jaxopt_global.polytope.linear_part import is_polyhedral, linear_part
from jaxopt_global.reverse_convex.edges import convex_part, cost_of

_SEARCH_STARTS, _SEARCH_STEPS = 8, 6  # for a first feasible point; the allowed set may be in several pieces
_RESTING = 100  # the descent ends once a step gains less than the gap over this


@record
class _State(State):
    anchor: Array  # the minimiser without the reverse constraints
    all_sides: Array | None = None

    def details(self) -> dict[str, Array]:
        return {} if self.all_sides is None else {"all_sides": self.all_sides}


@dataclasses.dataclass(frozen=True)
class ReverseDescent(Solver):
    """Local, for a convex objective. Every iterate is feasible, and the status is `LOCAL`.

    Each step minimises under the reverse constraints' tangents, then slides back to their boundary. If `x0` is
    infeasible, a start is sought by maximising the constraints; failing that proves nothing, and gives `PRECISION`.

    Attributes:
        complete: whether to try the tangents on all sides of a kink of the constraints, and keep the best step.
            `stats["all_sides"]` then says whether every combination of sides was tried at the last point.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_reverse_convex",)
    default_steps: ClassVar[int] = 300
    proves: ClassVar[bool] = False
    complete: bool = False

    def init(self, problem: Problem) -> _State:
        convex, reverse, start = convex_part(problem), problem.parts["reverse"], problem.start()
        region, anchor = linear_part(convex), _minimise(convex, start)

        starts = jnp.concatenate([start[None], evidence.scattered(problem.lower, problem.upper, start, _SEARCH_STARTS)])
        found = jax.vmap(lambda x: climb(convex, region, lambda x: reverse(x).min(), x, _SEARCH_STEPS))(starts)
        candidates = jnp.concatenate([anchor[None], start[None], found])
        values = jax.vmap(lambda x: problem.feasible_value(x, 0.5))(candidates)
        hinted = (problem.x0 is not None) & (values[1] < jnp.inf) & (values[0] == jnp.inf)
        best = jnp.where(hinted, 1, jnp.argmin(values))
        refuted = evidence.bulges(
            lambda x: jnp.append(reverse(x), problem.objective(x)), problem.lower, problem.upper, start
        )
        status = first_status(
            (problem.is_invalid(), Status.INVALID),
            (refuted, Status.NOT_CONVEX),
            (values[best] == jnp.inf, Status.PRECISION),
        )
        return _State(
            **fresh(candidates[best], value=values[best], status=status),
            anchor=anchor,
            all_sides=jnp.bool(False) if self.complete else None,
        )

    def step(self, problem: Problem, state: _State) -> _State:
        reverse = problem.parts["reverse"]
        x, attempt = _slide(problem, state.x, state.anchor), functools.partial(_under_tangent, problem, state.anchor)
        if self.complete:
            found, all_sides = best_over_sides(problem, reverse, x, attempt)
        else:
            found, all_sides = attempt(any_tangent(problem, reverse, x)), None
        resting = ~(found.value < state.value - problem.tol.allowed_gap(found.value) / _RESTING)
        state = improve(state, found.x, found.value)
        return dataclasses.replace(state, status=first_status((resting, Status.LOCAL)), all_sides=all_sides)


def descend_from(problem: Problem, anchor: Array, x: Array, wanted: Array) -> Array:
    """The whole descent from a feasible `x`, as a part of another method."""
    tol = dataclasses.replace(problem.tol, max_steps=jnp.int32(ReverseDescent.default_steps)).only_if(wanted)
    first = _State(**fresh(x, value=problem.objective(x)), anchor=anchor)
    return iterate(ReverseDescent(), dataclasses.replace(problem, tol=tol), first).x


def _slide(problem: Problem, x: Array, anchor: Array) -> Array:
    """Towards the anchor, which is downhill, as far as the reverse constraints allow."""
    return along(x, anchor, crossing(lambda y: (problem.parts["reverse"](y) >= 0).all(), x, anchor)[0])


def _under_tangent(problem: Problem, anchor: Array, tangent: Tangent) -> Attempt:
    """By convexity, a point that meets the tangents meets the reverse constraints."""
    convex, (x, values, slopes) = convex_part(problem), tangent
    ineq = trace(lambda z: jnp.concatenate([convex.ineq(z), -values - la.matmul(slopes, z - x)]), x)
    following = _slide(problem, _minimise(dataclasses.replace(convex, ineq=ineq), x), anchor)
    return Attempt(following, problem.feasible_value(following, 0.5), jnp.bool(True))


def _minimise(convex: Problem, start: Array) -> Array:
    accuracy = convex.tol.atol / 100
    if is_affine(convex.objective).all() and is_polyhedral(convex):
        return cheapest(convex, linear_part(convex), cost_of(convex)[0], start, accuracy)
    return by_bundle(
        convex, convex.objective, start, accuracy + convex.tol.rtol / 100 * jnp.abs(convex.objective(start))
    )[0]
