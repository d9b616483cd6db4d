"""Checks on the original data, which turn any method's point, multipliers or ray into a proved statement."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.qp.cancellation import cancelled, rounded_entries, tolerance
from jaxopt_global.qp.certificate import Tangent, best_bound, quick_bound, tangent
from jaxopt_global.qp.problem import QP, QPState, reported


def _row_values(problem: QP, x: Array) -> tuple[Array, Array]:
    """The rows at `x`, and the scale of a tolerance on each: that of its terms, if they exceed 1."""
    return stored((la.matvec(problem.rows, x), jnp.maximum(la.matvec(jnp.abs(problem.rows), jnp.abs(x)), 1)))


def _meets_rows(problem: QP, x: Array, values: Array, scales: Array) -> Array:
    n, slack = problem.size, problem.tol.feas_tol * scales
    inside = (values >= problem.low[n:] - slack) & (values <= problem.high[n:] + slack)
    return la.every(jnp.isfinite(x)) & la.every(inside)


def is_feasible(problem: QP, x: Array) -> Array:
    """Each row is met to `feas_tol`, which is relative for a row whose terms exceed 1."""
    return _meets_rows(problem, x, *_row_values(problem, x))


def _is_stationary(problem: QP, at: Tangent, y: Array, values: Array, scales: Array) -> Array:
    n, slack = problem.size, la.dependence(y) * scales
    held = (at.x == jnp.where(at.cost > 0, problem.low[:n], problem.high[:n])) & (y[:n] * jnp.sign(at.cost) < 0)
    tight = (at.y == 0) | (jnp.abs(values - at.side) <= slack)
    # A row at a small angle to an active one can hide a large multiplier behind a violation of that angle squared.
    idle = (at.y == 0) & (problem.low[n:] < problem.high[n:])
    slack = jnp.where(idle, by_precision(y, 1e-12, 5e-7) * scales, slack)
    met = (values >= problem.low[n:] - slack) & (values <= problem.high[n:] + slack)
    return at.objective & la.every(at.noise | held) & la.every(met & tight)


def is_stationary(problem: QP, x: Array, y: Array) -> Array:
    """Whether the KKT conditions hold at `x` and `y` to rounding level."""
    return _is_stationary(problem, tangent(problem, x, y), y, *_row_values(problem, x))


def descent_ray(problem: QP, x: Array, ray: Array, wanted: Array) -> tuple[Array, Array]:
    """`ray` refined, and whether it is proved to stay feasible while the objective falls from `x` without limit."""
    n, share = problem.size, (problem.size + 4) * epsilon(x)
    ray = jnp.where(jnp.where(ray > 0, problem.high[:n] == jnp.inf, problem.low[:n] == -jnp.inf), ray, 0)
    below, above = (jnp.where(jnp.isinf(ends[n:]), jnp.inf, 1).astype(x.dtype) for ends in (problem.low, problem.high))
    found = cancelled(*stored((ray, problem.rows.T, ray != 0, below, above)), wanted)
    ray, stays = found.vector, la.every(found.within)
    size = jnp.abs(ray)
    slope = la.total(problem.q * ray + share * jnp.abs(problem.q) * size)
    if problem.P is None:
        return ray, stays & (slope < 0)

    curved, error = la.precise_vecmat(ray, problem.P, found.remainder)
    error = (1 + share) * error + share * jnp.abs(curved)
    allowed = stored(tolerance(la.vecmat(size, rounded_entries(problem.P)), la.vecmat(size, jnp.abs(problem.P))))
    curvature, slope = (
        la.total(ray * curved + size * error),
        slope + la.total(x * curved + jnp.abs(x) * (error + allowed)),
    )
    flat = la.total(size * allowed)
    return ray, stays & ((curvature < -flat) | ((curvature <= flat) & (slope < 0)))


def measured(problem: QP, state: QPState, firmness: Any, refine: bool) -> QPState:
    """`state` with its value, bound and stationarity computed afresh. `INFEASIBLE` is proved if the bound is `inf`."""
    x, farkas = stored(problem.clip(state.x)), state.status == Status.INFEASIBLE
    at, rows = tangent(problem, x, state.y, objective=~farkas), _row_values(problem, x)
    never = ~la.every((problem.low < jnp.inf) & (problem.high > -jnp.inf))
    value = jnp.where(_meets_rows(problem, x, *rows) & ~never, problem.objective(x), jnp.inf)
    if refine:
        bound = best_bound(problem, at, firmness, enough=problem.tol.cutoff(value))
    else:
        bound = quick_bound(problem, at, firmness)
    y = jnp.where(jnp.isfinite(jnp.where(state.y > 0, problem.high, problem.low)), state.y, 0)
    # Beside a point that is feasible to `feas_tol`, a proof of emptiness would pass for a closed gap.
    empty = (never | (farkas & (bound > 0))) & (value == jnp.inf)
    return reported(
        state,
        x=x,
        y=y,
        value=value,
        bound=jnp.where(empty, jnp.inf, jnp.where(farkas, -jnp.inf, bound)),
        status=first_status((problem.is_invalid(), Status.INVALID), (never, Status.INFEASIBLE), default=state.status),
        stationary=state.stationary & _is_stationary(problem, at, y, *rows),
    )


def verified(problem: QP, state: QPState, firmness: Any, rays: bool) -> QPState:
    """`state` measured with all care, and with `PRECISION` in place of any claim that does not check.

    `firmness` is as for `quick_bound`. `rays` says whether the method can claim `UNBOUNDED` at all.
    """
    state = measured(problem, state, firmness, refine=True)
    ray, descends, unbounded = state.ray, jnp.bool(False), state.status == Status.UNBOUNDED
    if rays:
        wanted = unbounded & (state.value < jnp.inf)
        ray, descends = lax.cond(
            wanted, lambda: descent_ray(problem, state.x, state.ray, wanted), lambda: (state.ray, jnp.bool(False))
        )
    unproved = ((state.status == Status.INFEASIBLE) & (state.bound < jnp.inf)) | (unbounded & ~descends)
    return reported(state, ray=ray, status=first_status((unproved, Status.PRECISION), default=state.status))
