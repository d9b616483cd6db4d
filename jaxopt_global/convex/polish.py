"""Newton's method from a point that is optimal to a tolerance. A gap of 1e-6 fixes x only to about 1e-3."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.convex import newton
from jaxopt_global.core import linalg as la
from jaxopt_global.core.problem import Problem
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.qp.subproblems import solve_roughly
from jaxopt_global.core.records import choose
from jaxopt_global.core.tolerances import by_precision, epsilon
from jaxopt_global.sensitivity import kinks

LARGEST_POLISHED = 100  # variables; a dense Hessian of more would cost more than a large local solve
_MOST_STEPS = 8


class Polished(NamedTuple):
    x: Array
    value: Array
    violation: Array
    y: Array
    z: Array


class _Search(NamedTuple):
    best: Polished
    x: Array
    last: newton.Direction
    steps: Array
    going: Array


def _first_order(problem: Problem, x: Array) -> Polished:
    """`x` as it is, with multipliers from an LP over a tiny neighbourhood."""
    (value, slope), y = jax.value_and_grad(problem.objective)(x), jnp.zeros(0, x.dtype)
    if problem.constrained:
        residuals, rows = problem.constraints(x), la.finite_or(jax.jacrev(problem.constraints)(x), 0)
        low, reach = jnp.where(jnp.arange(len(rows)) < problem.ineq.size, -jnp.inf, -residuals), 10 * problem.tol.feas_tol
        box = jnp.maximum(problem.lower - x, -reach), jnp.minimum(problem.upper - x, reach)
        y = solve_roughly(make_qp(None, la.finite_or(slope, 0), rows, low, -residuals, *box)).y[len(x) :]
        slope += la.vecmat(y, rows)
    pressed = ((x <= problem.lower) & (slope > 0)) | ((x >= problem.upper) & (slope < 0))
    return Polished(x, value, problem.violation(x), y, jnp.where(pressed, -slope, 0))


def polish(smoothed: kinks.Smoothed, pinned: Array, x: Array, bound: Array, wanted: Array) -> Polished:
    """The best of a few iterates from `x`, with its multipliers. A gap to `bound` that was closed stays closed."""
    problem, tol = smoothed.problem, smoothed.problem.tol
    if problem.size > LARGEST_POLISHED:
        return _first_order(problem, x)
    count = problem.ineq.size + problem.eq.size
    equality = jnp.arange(count + len(pinned)) >= problem.ineq.size
    used = jnp.concatenate([jnp.ones(count, bool), pinned])
    # With residuals, the first pass only estimates the multipliers that the Hessian needs.
    probing = int(len(used) > 0)

    def advance(search: _Search) -> _Search:
        x, best, first = search.x, search.best, search.steps == 0
        at = newton.expand(lambda x: kinks.model(smoothed, x), x, search.last.y, problem.lower, problem.upper)
        if problem.constrained:
            direction = newton.sqp_direction(at, equality, used, search.last, first)
        else:
            direction = newton.equality_direction(at, used, search.last.y)
        value, residuals = (problem.objective(x), problem.constraints(x)) if len(pinned) else (at.value, at.residuals)
        excess = jnp.where(equality[:count], jnp.abs(residuals), jnp.maximum(residuals, 0))
        found = Polished(x, value, la.magnitude(excess), direction.y, direction.z)
        rounding = 64 * epsilon(x) * jnp.abs(value) + 1e-4 * tol.allowed_gap(value)
        # A point that used the feasibility tolerance was cheaper by about this much.
        discount = 2 * la.total(jnp.abs(direction.y[:count])) * best.violation
        closed = best.value - bound <= tol.allowed_gap(best.value)
        fine = (value <= best.value + rounding + discount) & (found.violation <= jnp.maximum(best.violation, tol.feas_tol / 100))
        fine &= ~closed | (value - bound <= tol.allowed_gap(value))
        rescued = ~(best.violation <= tol.feas_tol) & (found.violation < best.violation) & jnp.isfinite(value)
        step = jnp.where(search.steps < probing, 0, la.finite_or(direction.step, 0))
        following = jnp.clip(x + step, problem.lower, problem.upper)
        if problem.constrained:
            reached = (direction.z != 0) & ~first
            following = jnp.where(reached, jnp.where(direction.z > 0, problem.upper, problem.lower), following)
        moving = la.some(jnp.abs(following - x) > by_precision(x, 1e-12, 1e-6) * jnp.abs(x) + epsilon(x))
        going = wanted & (moving | (search.steps < probing)) & (search.steps < _MOST_STEPS)
        return _Search(choose(first | fine | rescued, found, best), following, direction, search.steps + 1, going)

    zero, y = jnp.zeros((), x.dtype), jnp.zeros(len(used), x.dtype)
    still = newton.Direction(x * 0, y, jnp.zeros_like(x), jnp.bool(False))
    start = _Search(Polished(x, zero, zero, y, still.z), x, still, jnp.int32(0), jnp.bool(True))
    return lax.while_loop(lambda search: search.going, advance, start).best
