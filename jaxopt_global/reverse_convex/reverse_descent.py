"""Local descent under reverse-convex constraints (Benacer, 1986)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.convex import evidence
from jaxopt_global.convex.cuts import off_kinks
from jaxopt_global.convex.sets.body import slope
from jaxopt_global.convex.sets.subproblems import by_bundle, cheapest
from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, improve
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.linearity import is_affine
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.records import record
from jaxopt_global.polytope.crossing import along, crossing
from jaxopt_global.polytope.polyhedron import is_polyhedral, linear_part
from jaxopt_global.reverse_convex.edges import convex_part, cost_of

_SEARCH_STARTS = 8
_SEARCH_STEPS = 6


@record
class _State(State):
    anchor: Array  # the minimiser without the reverse constraints


@dataclasses.dataclass(frozen=True)
class ReverseDescent(Solver):
    """Local, for a convex objective. Every iterate is feasible, and the status is `LOCAL`.

    Each step minimises under the reverse constraints' tangents, then slides back to their boundary. If `x0` is
    infeasible, a start is sought by maximising the constraints; failing that proves nothing, and gives `PRECISION`.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_reverse_convex",)
    default_steps: ClassVar[int] = 300
    proves: ClassVar[bool] = False

    def init(self, problem: Problem) -> _State:
        convex, reverse, start = convex_part(problem), problem.parts["reverse"], problem.start()
        region, anchor = linear_part(convex), _minimise(convex, start)

        def climb(x: Array) -> Array:
            def step(_: Array, x: Array) -> Array:
                return cheapest(convex, region, -slope(convex, lambda x: reverse(x).min(), x), x, problem.tol.atol)

            return la.repeat(_SEARCH_STEPS, step, x)

        found = jax.vmap(climb)(
            jnp.concatenate([start[None], evidence.scattered(problem.lower, problem.upper, start, _SEARCH_STARTS)])
        )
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
        return _State(**fresh(candidates[best], value=values[best], status=status), anchor=anchor)

    def step(self, problem: Problem, state: _State) -> _State:
        x = descent_step(problem, state.anchor, state.x)
        value = problem.feasible_value(x, 0.5)
        resting = ~(value < state.value - problem.tol.allowed_gap(value) / 100)
        return dataclasses.replace(improve(state, x, value), status=first_status((resting, Status.LOCAL)))


def _minimise(convex: Problem, start: Array) -> Array:
    accuracy = convex.tol.atol / 100
    if is_affine(convex.objective).all() and is_polyhedral(convex):
        return cheapest(convex, linear_part(convex), cost_of(convex)[0], start, accuracy)
    return by_bundle(
        convex, convex.objective, start, accuracy + convex.tol.rtol / 100 * jnp.abs(convex.objective(start))
    )[0]


def descent_step(problem: Problem, anchor: Array, x: Array) -> Array:
    """A feasible point that is no worse than the feasible `x`."""
    convex, reverse = convex_part(problem), problem.parts["reverse"]

    def slide(z: Array) -> Array:
        return along(z, anchor, crossing(lambda y: (reverse(y) >= 0).all(), z, anchor)[0])

    x = off_kinks(problem, slide(x))
    values, slopes = reverse(x), la.finite_or(jax.jacfwd(reverse)(x), 0)
    ineq = trace(lambda z: jnp.concatenate([convex.ineq(z), -values - la.matmul(slopes, z - x)]), x)
    return slide(_minimise(dataclasses.replace(convex, ineq=ineq), x))


def descend_fully(problem: Problem, anchor: Array, x: Array, wanted: Array) -> Array:
    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        following, before = descent_step(problem, anchor, carry[0]), problem.objective(carry[0])
        value = problem.feasible_value(following, 0.5)
        return jnp.where(value < before, following, carry[0]), value < before - problem.tol.allowed_gap(before) / 100

    return lax.while_loop(lambda carry: carry[1], step, (x, wanted))[0]
