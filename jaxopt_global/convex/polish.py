"""Newton's method from a point that is optimal to a tolerance. A gap of 1e-6 fixes x only to about 1e-3."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.convex import newton
from jaxopt_global.core import linalg as la
from jaxopt_global.core.batch import kernel
from jaxopt_global.core.compat import stored
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.records import choose
from jaxopt_global.core.tolerances import Tolerances, by_precision, epsilon
from jaxopt_global.enclosure.derivatives import Differentiator
from jaxopt_global.enclosure.lowering import Lowering
from jaxopt_global.enclosure.tape import Tape
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.qp.subproblems import solve_roughly
from jaxopt_global.sensitivity import kinks

LARGEST_POLISHED = 100  # variables; a dense Hessian of more would cost more than a large local solve
_MOST_STEPS = 8


class Polished(NamedTuple):
    x: Array
    value: Array
    violation: Array
    y: Array
    z: Array


class _Start(NamedTuple):
    x: Array
    lower: Array
    upper: Array
    bound: Array
    wanted: Array
    tol: Tolerances


class _Search(NamedTuple):
    best: Polished
    x: Array
    last: newton.Direction
    steps: Array
    going: Array


def polish(smoothed: kinks.Smoothed, pinned: Array, x: Array, bound: Array, wanted: Array) -> Polished:
    """The best of a few iterates from `x`, with its multipliers. A gap to `bound` that was closed stays closed."""
    problem = smoothed.problem
    if problem.size > LARGEST_POLISHED:
        return _first_order(problem, x)

    def expand(x: Array, y: Array) -> tuple[newton.Local, Array, Array]:
        at = newton.expand(lambda x: kinks.model(smoothed, x), x, y, problem.lower, problem.upper)
        return at, *((problem.objective(x), problem.constraints(x)) if len(pinned) else (at.value, at.residuals))

    return _iterate(
        expand,
        problem.ineq.size,
        problem.eq.size,
        pinned,
        _Start(x, problem.lower, problem.upper, bound, wanted, problem.tol),
    )


def polish_on_tape(problem: Problem, x: Array, bound: Array, wanted: Array) -> Polished:
    """The same for smooth functions that can be enclosed. Their Hessian on a tape costs nothing to compile."""
    lowering, n, m = Lowering(x.dtype), problem.size, problem.ineq.size + problem.eq.size
    variables, weights = lowering.variables(n), [lowering.graph.datum() for _ in range(m)]
    functions = [
        node for part in (problem.objective, problem.ineq, problem.eq) for node in lowering.lower(part, variables)
    ]
    calculus, (data, values) = Differentiator(variables), lowering.data(functions)
    lagrangian = lowering.graph.total([functions[0], *(y * c for y, c in zip(weights, functions[1:]))])
    slopes = [entry for function in functions for entry in calculus.gradient(function)]
    tape = Tape([*variables, *weights, *data], [*functions, *slopes, *calculus.hessian(lagrangian)])

    def run(start: _Start, values: Array) -> Polished:
        def expand(x: Array, y: Array) -> tuple[newton.Local, Array, Array]:
            rows = stored(tape.points(jnp.concatenate([x, y, values])[:, None])[:, 0])
            value, residuals, gradient, jacobian, hessian = jnp.split(rows, [1, 1 + m, 1 + m + n, (1 + m) * (1 + n)])
            jacobian, hessian = (
                la.finite_or(entries, 0).reshape(len(entries) // n, n) for entries in (jacobian, hessian)
            )
            return (
                newton.Local(x, start.lower, start.upper, value[0], gradient, residuals, jacobian, hessian),
                value[0],
                residuals,
            )

        return _iterate(expand, problem.ineq.size, problem.eq.size, jnp.zeros(0, bool), start)

    found = kernel(run, fuse=(n + m) * n < 4000)(
        _Start(x, problem.lower, problem.upper, bound, wanted, problem.tol), values
    )
    # The last word is that of the user's own functions, which round differently at the edge of a domain.
    points = jnp.stack([found.x, x])
    value, violation = jax.vmap(lambda x: (problem.objective(x), problem.violation(x)))(points)
    keep = (violation[0] <= jnp.maximum(violation[1], problem.tol.feas_tol)) & ~jnp.isnan(value[0])
    chosen = jnp.where(keep, 0, 1)
    return found._replace(x=points[chosen], value=value[chosen], violation=violation[chosen])


def _iterate(
    expand: Callable[[Array, Array], tuple[newton.Local, Array, Array]],
    inequalities: int,
    equalities: int,
    pinned: Array,
    start: _Start,
) -> Polished:
    """`expand` gives the smooth model at a point, then the true objective and constraints there."""
    count, tol = inequalities + equalities, start.tol
    equality, used = jnp.arange(count + len(pinned)) >= inequalities, jnp.concatenate([jnp.ones(count, bool), pinned])
    # With residuals, the first pass only estimates the multipliers that the Hessian needs.
    probing = int(len(used) > 0)

    def advance(search: _Search) -> _Search:
        x, best, first = search.x, search.best, search.steps == 0
        at, value, residuals = expand(x, search.last.y)
        if count:
            direction = newton.sqp_direction(at, equality, used, search.last, first)
        else:
            direction = newton.equality_direction(at, used, search.last.y)
        excess = jnp.where(equality[:count], jnp.abs(residuals), jnp.maximum(residuals, 0))
        found = Polished(x, value, la.magnitude(excess), direction.y, direction.z)
        rounding = 64 * epsilon(x) * jnp.abs(value) + 1e-4 * tol.allowed_gap(value)
        # A point that used the feasibility tolerance was cheaper by about this much.
        discount = 2 * la.total(jnp.abs(direction.y[:count])) * best.violation
        closed = best.value - start.bound <= tol.allowed_gap(best.value)
        fine = (value <= best.value + rounding + discount) & (
            found.violation <= jnp.maximum(best.violation, tol.feas_tol / 100)
        )
        fine &= ~closed | (value - start.bound <= 0.99 * tol.allowed_gap(value))
        rescued = ~(best.violation <= tol.feas_tol) & (found.violation < best.violation) & jnp.isfinite(value)
        following = jnp.clip(
            x + jnp.where(search.steps < probing, 0, la.finite_or(direction.step, 0)), start.lower, start.upper
        )
        if count:
            following = jnp.where(
                (direction.z != 0) & ~first, jnp.where(direction.z > 0, start.upper, start.lower), following
            )
        moving = la.some(jnp.abs(following - x) > by_precision(x, 1e-12, 1e-6) * jnp.abs(x) + epsilon(x))
        going = start.wanted & (moving | (search.steps < probing)) & (search.steps < _MOST_STEPS)
        return _Search(
            choose(stored(first | fine | rescued), found, best), following, direction, search.steps + 1, going
        )

    x, y = start.x, jnp.zeros(len(used), start.x.dtype)
    zero, still = jnp.zeros((), x.dtype), newton.Direction(jnp.zeros_like(x), y, jnp.zeros_like(x), jnp.bool(False))
    first = _Search(Polished(x, zero, zero, y, still.z), x, still, jnp.int32(0), jnp.bool(True))
    return lax.while_loop(lambda search: search.going, advance, first).best


def _first_order(problem: Problem, x: Array) -> Polished:
    """`x` as it is, with multipliers from an LP over a tiny neighbourhood."""
    (value, slope), y = jax.value_and_grad(problem.objective)(x), jnp.zeros(0, x.dtype)
    if problem.constrained:
        residuals, rows = problem.constraints(x), la.finite_or(jax.jacrev(problem.constraints)(x), 0)
        low, reach = (
            jnp.where(jnp.arange(len(rows)) < problem.ineq.size, -jnp.inf, -residuals),
            10 * problem.tol.feas_tol,
        )
        box = jnp.maximum(problem.lower - x, -reach), jnp.minimum(problem.upper - x, reach)
        y = solve_roughly(make_qp(None, la.finite_or(slope, 0), rows, low, -residuals, *box)).y[len(x) :]
        slope += la.vecmat(y, rows)
    pressed = ((x <= problem.lower) & (slope > 0)) | ((x >= problem.upper) & (slope < 0))
    return Polished(x, value, problem.violation(x), y, jnp.where(pressed, -slope, 0))
