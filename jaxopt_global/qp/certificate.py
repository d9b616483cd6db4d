"""Lower bounds on the original data, from any point and any multipliers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import computed_once, stored, stores
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon, underflow
from jaxopt_global.qp.cancellation import cancelled
from jaxopt_global.qp.curvature import indefiniteness_price
from jaxopt_global.qp.problem import QP

_SPILL = 1e-2  # errors in x and y are relative to their largest entries, which count this much as terms
_BASIC_RESIDUAL = 2  # in eps of its terms: what a refined solve leaves of a basic variable's reduced cost
_HOLLOW = 0.01  # a bound is dropped if one rounding of P can move it by this share
_WORTH_REFINING = 0.1  # of the allowed gap


class Tangent(NamedTuple):
    """The Lagrangian's tangent at `x`. Without the `objective`, a positive bound proves the problem infeasible."""

    objective: Array
    x: Array
    y: Array  # of the rows
    side: Array  # that each of those points at
    curved: Array  # P @ x
    cost: Array  # the slope: the reduced costs
    error: Array  # of `cost`
    size: Array  # of its terms
    noise: Array  # which reduced costs may be just a method's error. This earns a closer look, and proves nothing.


def _usable(problem: QP, y: Array) -> tuple[Array, Array]:
    """The rows' multipliers, less any that point at an infinite side, and the sides that they point at."""
    n, y = problem.size, computed_once(y)
    side = jnp.where(y[n:] > 0, problem.high[n:], problem.low[n:])
    usable = jnp.isfinite(side) & jnp.isfinite(y[n:])
    return jnp.where(usable, y[n:], 0), jnp.where(usable, side, 0)


def _rounding(problem: QP, worst_case: Any) -> Any:
    """The error of a sum, as a share of its terms. Its usual growth is all that a gap in float32 has room for."""
    count, eps = len(problem.low), epsilon(problem.q)
    return jnp.where(worst_case, (count + 4) * eps, (1 + count**0.5 / 2) * eps).astype(problem.q.dtype)


def _dust(problem: QP) -> float:
    """What a sum can lose to underflow."""
    return underflow(problem.q, 2 * len(problem.low))


def _flushed(problem: QP, y: Array, size: Array, x: Array | None = None) -> Array:
    """That, for each reduced cost whose terms are too small for its rounding to cover it. A wide box magnifies it."""
    entries = la.vecmat((y != 0).astype(y.dtype), jnp.abs(problem.rows))
    if problem.P is not None and x is not None:
        entries += la.vecmat((x != 0).astype(y.dtype), jnp.abs(problem.P))
    return (stored(entries > 0) & (size < _dust(problem) / epsilon(y) ** 2)).astype(y.dtype) * _dust(problem)


def _least_products(least: Array, most: Array, low: Array, high: Array) -> Array:
    corners = [la.times(c, end) for c in (least, most) for end in (low, high)]
    return jnp.minimum(jnp.minimum(*corners[:2]), jnp.minimum(*corners[2:]))


@stores
def boxed_bound(problem: QP, y: Array) -> tuple[Array, Array, Array]:
    """Neumaier and Shcherbina's (2004) bound on an LP from any multipliers, rigorous under rounding.

    Also returns the ends of an enclosure of the reduced costs. An infinite side that matters gives `-inf`.
    """
    n, share = problem.size, _rounding(problem, True)
    y, side = stored(_usable(problem, y))
    size = jnp.abs(problem.q) + la.vecmat(jnp.abs(y), jnp.abs(problem.rows))
    cost, error = stored((problem.q + la.vecmat(y, problem.rows), share * size + _flushed(problem, y, size)))
    least, most = cost - error, cost + error
    terms = jnp.concatenate([_least_products(least, most, problem.low[:n], problem.high[:n]), -y * side])
    bound = la.total(terms - share * jnp.abs(terms)) - _dust(problem)
    return jnp.where(bound == bound, bound, -jnp.inf), least, most


def tangent(problem: QP, x: Array, y: Array, objective: Any = True) -> Tangent:
    absolute, objective = jnp.abs(problem.rows), jnp.asarray(objective)
    q, x = jnp.where(objective, problem.q, 0), jnp.where(objective, x, 0)
    (y, side), curved = stored((_usable(problem, y), problem.curve(x)))
    lengths = la.largest(absolute, 1)
    size = jnp.abs(q) + la.vecmat(jnp.abs(y), absolute)
    spill = la.vecmat(la.ratio(la.magnitude(y * lengths), lengths, (y != 0) & (lengths > 0), 0), absolute)
    if problem.P is not None:
        root = jnp.sqrt(jnp.abs(la.diagonal(problem.P)))
        size, spill = size + la.vecmat(jnp.abs(x), jnp.abs(problem.P)), spill + root * la.magnitude(root * x)
    cost, size, spill = stored((curved + q + la.vecmat(y, problem.rows), size, spill))
    noise = jnp.abs(cost) <= la.dependence(x) * (size + _SPILL * spill)
    return Tangent(objective, x, y, side, curved, cost, _rounding(problem, ~objective) * size, size, noise)


def _room(problem: QP, x: Array) -> tuple[Array, Array]:
    """From `x` down and up to the box."""
    return x - problem.low[: len(x)], problem.high[: len(x)] - x


def _is_endless(room: Array, x: Array) -> Array:
    """Such a side is a way to write infinity, and even doubled precision cannot pay for it."""
    return room >= by_precision(x, 1e19, 1e9) * (1 + jnp.abs(x))


def _falls(problem: QP, at: Tangent, firmness: Any, excused: Any) -> Array:
    """How far each variable can lower the Lagrangian. An `excused` one counts as flat towards an endless side."""
    rooms, flushed = _room(problem, at.x), _flushed(problem, at.y, at.size, at.x)
    at, excused = at._replace(error=at.error + flushed), excused & (flushed == 0)
    down, up = (
        jnp.where(excused & _is_endless(room, at.x), jnp.maximum(jnp.abs(at.x), -behind), room)
        for room, behind in (rooms, rooms[::-1])
    )
    falls = -_least_products(at.cost - at.error, at.cost + at.error, -down, up)
    if problem.P is None:
        return falls
    steepest, curvature = jnp.abs(at.cost) + at.error, firmness * la.diagonal(problem.P)
    return jnp.where(at.objective & (curvature > 0), jnp.minimum(falls, steepest / (2 * curvature) * steepest), falls)


def _floor(problem: QP, at: Tangent, falls: Array) -> Array:
    share, paid = _rounding(problem, ~at.objective), at.y * at.side
    terms = at.x * (at.cost - at.curved / 2) - falls
    bound = la.total(terms - share * (at.size * jnp.abs(at.x) + jnp.abs(falls))) - la.total(
        paid + share * jnp.abs(paid)
    )
    bound -= ~at.objective * jnp.asarray(_dust(problem), bound.dtype)  # it matters only beside zero
    return jnp.where(bound == bound, bound, -jnp.inf)


def _is_plain_vertex(problem: QP, at: Tangent) -> Array:
    """Whether clear multipliers are as many as the vanishing reduced costs, so that they can make those exact zeros."""
    weights = jnp.abs(at.y) * la.largest(jnp.abs(problem.rows), 1)
    clear = weights > epsilon(weights) ** 0.5 * la.magnitude(weights)
    return la.total((at.noise & (at.size > 0)).astype(jnp.int32)) <= la.total(clear.astype(jnp.int32))


def quick_bound(problem: QP, at: Tangent, firmness: Any = 0) -> Array:
    """The tangent's least value on the box, in working precision. A QP needs a proved `P >= firmness * diag(P)`."""
    if problem.P is not None:
        bound = _floor(problem, at, _falls(problem, at, firmness, False))
        return jnp.where((firmness > 0) | ~at.objective, bound, -jnp.inf)
    basic = jnp.abs(at.cost) <= _BASIC_RESIDUAL * epsilon(at.x) * at.size
    return _floor(problem, at, _falls(problem, at, 0, basic & stored(at.objective & _is_plain_vertex(problem, at))))


def refined_bound(problem: QP, at: Tangent, wanted: Array, firmness: Any = 0) -> Array:
    """The same for any `P`, after the noise in the reduced costs is removed in doubled precision."""
    m, (down, up) = len(at.y), _room(problem, at.x)

    def leeway(room: Array) -> Array:
        # Towards a finite side, a reduced cost is small enough once its charge is like the other rounding.
        finite = la.ratio(1 + jnp.abs(at.x), room, at.noise & (room > 0))
        return jnp.where(_is_endless(room, at.x), 1, finite)

    parts = [(at.y, problem.rows, jnp.ones(m, bool)), (at.objective[None], problem.q[None], jnp.zeros(1, bool))]
    if problem.P is not None:
        parts.append((at.x, problem.P, (down > 0) & (up > 0)))
    vector, matrix, movable = stored(tuple(map(jnp.concatenate, zip(*parts))))
    found = cancelled(vector, matrix, movable, *stored((leeway(up), leeway(down))), wanted)
    x = at.x if problem.P is None else found.vector[m + 1 :]
    size = la.vecmat(jnp.abs(found.vector), jnp.abs(matrix))
    at = at._replace(x=x, y=found.vector[:m], cost=found.sums, error=found.error)
    at = at._replace(curved=stored(problem.curve(x)), size=stored(size))
    if problem.P is None:
        return _floor(problem, at, _falls(problem, at, 0, found.within))

    diagonal = jnp.abs(la.diagonal(problem.P))
    firm = at.objective & (firmness * diagonal > 0)
    bound = stored(_floor(problem, at, _falls(problem, at, firmness, found.within & ~firm)))
    unproved = at.objective & (firmness == 0) & (bound > -jnp.inf)

    def price() -> Array:
        down, up = _room(problem, x)
        pressure = jnp.where(down == 0, at.cost, jnp.where(up == 0, -at.cost, 0)) - at.error
        reach = jnp.maximum(down, up) + jnp.abs(found.remainder[m + 1 :])
        reach = jnp.where(_is_endless(reach, x), jnp.inf, reach)
        charge = indefiniteness_price(problem, x, at.y, *stored((jnp.maximum(pressure, 0), reach)), unproved)
        # So far out, the curvature that stops the fall may be no more than the rounding of P.
        blur = epsilon(x) * la.total(jnp.where(reach == jnp.inf, diagonal * x * x, 0))
        hollow = blur > jnp.maximum(problem.tol.allowed_gap(bound), _HOLLOW * jnp.abs(bound))
        return jnp.where(hollow, jnp.inf, (1 + _rounding(problem, True)) * charge)

    return bound - lax.cond(unproved, price, lambda: jnp.zeros_like(bound))


def best_bound(problem: QP, at: Tangent, firmness: Any = 0, enough: Any = jnp.inf) -> Array:
    """The quick bound, or the refined one if that promises to be better and the first is not `enough`."""
    quick = stored(quick_bound(problem, at, firmness))
    hoped = _floor(problem, at, jnp.where(at.noise, 0, _falls(problem, at, firmness, False)))
    gains = hoped - quick > _WORTH_REFINING * problem.tol.allowed_gap(hoped)
    wanted = stored(jnp.where(at.objective, gains & (quick < enough), (hoped > 0) & ~(quick > 0)))
    return lax.cond(wanted, lambda: jnp.maximum(quick, refined_bound(problem, at, wanted, firmness)), lambda: quick)


def dual_bound(problem: QP, x: Array, y: Array, objective: Any = True) -> Array:
    """A bound from any `x` and `y`. Without the `objective`, a positive one proves the problem infeasible."""
    return best_bound(problem, tangent(problem, x, y, objective))
