"""Checks on the original data, which turn any method's point, multipliers or ray into a proved statement."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.core.compat import stored
from jaxopt_global.core.linalg import diagonal, every, largest, magnitude, matvec, ratio, times, total, vecmat
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.core.tolerances import by_precision, epsilon
from jaxopt_global.qp.problem import QP, QPState, reported


def _rounding_share(problem: QP) -> float:
    """A residual below this share of its terms cannot be told from zero."""
    return by_precision(problem.q, 1e-11, 1e-5)


def _usable(problem: QP, y: Array) -> tuple[Array, Array]:
    """The rows' multipliers, less any that point at an infinite side, and the sides that they point at."""
    n = problem.size
    side = jnp.where(y[n:] > 0, problem.high[n:], problem.low[n:])
    usable = jnp.isfinite(side) & jnp.isfinite(y[n:])
    return jnp.where(usable, y[n:], 0), jnp.where(usable, side, 0)


def boxed_bound(problem: QP, y: Array) -> tuple[Array, Array, Array]:
    """Neumaier and Shcherbina's (2004) bound on an LP from any multipliers, rigorous under rounding.

    Also returns the ends of an enclosure of the reduced costs. An infinite side that matters gives `-inf`.
    """
    n, share = problem.size, (len(problem.low) + 4) * epsilon(y)
    y, side = stored(_usable(problem, y))
    cost, error = stored(
        (problem.q + vecmat(y, problem.rows), share * (jnp.abs(problem.q) + vecmat(jnp.abs(y), jnp.abs(problem.rows))))
    )
    least, most = cost - error, cost + error
    corners = [times(c, end[:n]) for c in (least, most) for end in (problem.low, problem.high)]
    terms = jnp.concatenate([jnp.minimum(jnp.minimum(*corners[:2]), jnp.minimum(*corners[2:])), -y * side])
    bound = total(terms - share * jnp.abs(terms))
    return jnp.where(bound == bound, bound, -jnp.inf), least, most


def dual_bound(problem: QP, x: Array, y: Array, objective: Any = True) -> Array:
    """The Lagrangian's tangent at `x`, minimised over the box: a bound for any `x` and `y`, if `P` is semidefinite.

    Floating point cannot make a reduced cost exactly zero. One at rounding level counts as zero towards a far or
    infinite side, so there the bound is exact for a `q` changed by that much. Without the `objective`,
    a positive bound proves the problem infeasible.
    """
    n, absolute = problem.size, jnp.abs(problem.rows)
    q, curving = jnp.where(objective, problem.q, 0), jnp.where(objective, x, 0)
    (y, side), curved = stored((_usable(problem, y), problem.curve(curving)))
    lengths = largest(absolute, 1)
    size = jnp.abs(q) + vecmat(jnp.abs(y), absolute)
    # Errors in x and y are relative to their largest entries.
    spill = vecmat(ratio(magnitude(y * lengths), lengths, (y != 0) & (lengths > 0), 0), absolute)
    if problem.P is not None:
        root = jnp.sqrt(jnp.abs(diagonal(problem.P)))
        size, spill = size + vecmat(jnp.abs(curving), jnp.abs(problem.P)), spill + root * magnitude(root * curving)
    cost, size, spill = stored((curved + q + vecmat(y, problem.rows), size, spill))
    reach = jnp.where(cost > 0, x - problem.low[:n], problem.high[:n] - x)
    noise = jnp.abs(cost) <= _rounding_share(problem) * (size + spill / 100)
    reach = jnp.where(noise & (reach > by_precision(x, 1e3, 10) * (1 + jnp.abs(x))), jnp.abs(x), reach)
    fall = total(times(jnp.abs(cost), reach))
    tangent = total(x * (cost - curved / 2)) - total(y * side)
    rounding = (
        (1 + len(problem.low) ** 0.5 / 2) * epsilon(x) * (total(size * jnp.abs(x)) + total(jnp.abs(y * side)) + fall)
    )
    bound = tangent - fall - rounding
    return jnp.where(bound == bound, bound, -jnp.inf)


def is_feasible(problem: QP, x: Array) -> Array:
    """Each row is met to `feas_tol`, which is relative for a row whose terms exceed 1."""
    n, values = problem.size, matvec(problem.rows, x)
    slack = problem.tol.feas_tol * jnp.maximum(matvec(jnp.abs(problem.rows), jnp.abs(x)), 1)
    return every(jnp.isfinite(x)) & every((values >= problem.low[n:] - slack) & (values <= problem.high[n:] + slack))


def is_descent_ray(problem: QP, ray: Array) -> Array:
    noise = _rounding_share(problem)
    slack = noise * jnp.concatenate([jnp.zeros_like(ray), matvec(jnp.abs(problem.rows), jnp.abs(ray))])
    moves = problem.extend(ray)
    stays = every(((moves <= slack) | (problem.high == jnp.inf)) & ((moves >= -slack) | (problem.low == -jnp.inf)))
    if problem.P is not None:
        stays &= every(jnp.abs(problem.curve(ray)) <= noise / 10 * vecmat(jnp.abs(ray), jnp.abs(problem.P)))
    return stays & (total(problem.q * ray) < -noise * total(jnp.abs(problem.q * ray)))


def verified(problem: QP, state: QPState) -> QPState:
    """`state` with its value and bound computed afresh, and `PRECISION` in place of any claim that does not check."""
    x, claim = stored(problem.clip(state.x)), state.status
    feasible, farkas = is_feasible(problem, x), claim == Status.INFEASIBLE
    # Farkas' certificate is a positive bound on the problem without its objective.
    bound = dual_bound(problem, x, state.y, objective=~farkas)
    descends = lax.cond(
        feasible & (claim == Status.UNBOUNDED), lambda: is_descent_ray(problem, state.ray), lambda: False
    )
    unproved = (farkas & ~(bound > 0)) | ((claim == Status.UNBOUNDED) & ~descends)
    never = ~every((problem.low < jnp.inf) & (problem.high > -jnp.inf))
    status = first_status(
        (problem.is_invalid(), Status.INVALID), (never, Status.INFEASIBLE), (unproved, Status.PRECISION), default=claim
    )
    value = jnp.where(feasible & ~never, problem.objective(x), jnp.inf)
    y = jnp.where(jnp.isfinite(jnp.where(state.y > 0, problem.high, problem.low)), state.y, 0)
    return reported(state, x=x, y=y, value=value, bound=jnp.where(farkas, -jnp.inf, bound), status=status)
