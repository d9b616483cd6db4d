"""What the rows of a QP leave its integer variables."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored
from jaxopt_global.core.integers import inward
from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon, underflow
from jaxopt_global.qp.problem import QP

_ROUNDS = 2
_SHARE = 1e-2  # of the feasibility tolerance, for each unit of a side
_MIXED_SHARE = 1e-3  # of it in all, since in a mixed row the bound pays for slack


def loosened(qp: QP, integers: Array, mixed_too: bool) -> QP:
    """The rounding of a side could cost a whole unit. Looser rows keep every bound true."""

    def slack(sides: Array) -> Array:
        whole = by_precision(sides, _SHARE, 20 * _SHARE) + _SHARE * la.finite_or(jnp.abs(sides[qp.size :]), 0)
        shares = jnp.where(_holds_only(qp, integers), whole, _MIXED_SHARE * mixed_too)
        return jnp.pad(la.times(shares, qp.tol.feas_tol), (qp.size, 0))

    return dataclasses.replace(qp, low=qp.low - slack(qp.low), high=qp.high + slack(qp.high))


def meets_whole_rows(qp: QP, x: Array, integers: Array) -> Array:
    """To rounding. The tolerance, which is relative to a row's terms, could hide a whole unit."""
    values, n = la.total(qp.rows * x, 1), qp.size
    rounding = (n + 2) * epsilon(x) * la.total(jnp.abs(qp.rows * x), 1) + qp.tol.feas_tol
    return la.every(
        ((values >= qp.low[n:] - rounding) & (values <= qp.high[n:] + rounding)) | ~_holds_only(qp, integers)
    )


def _holds_only(qp: QP, variables: Array) -> Array:
    return la.every((qp.rows == 0) | variables, 1)


def propagated(qp: QP, box: Interval, integers: Array) -> Interval:
    """Its ends cross if no whole point of the box is feasible."""
    n = qp.size
    rows, sides = stored((jnp.concatenate([qp.rows, -qp.rows]), jnp.concatenate([qp.high[n:], -qp.low[n:]])))

    def narrow(_: Array, box: Interval) -> Interval:
        limit = stored(_room(rows, sides, box) / jnp.abs(rows))
        hi = up(la.smallest(jnp.where((rows > 0) & (limit == limit), limit, jnp.inf)), 4)
        lo = down(-la.smallest(jnp.where((rows < 0) & (limit == limit), limit, jnp.inf)), 4)
        lo, hi = jnp.where(integers & (lo > box.lo), lo, box.lo), jnp.where(integers & (hi < box.hi), hi, box.hi)
        return computed_once(inward(Interval(lo, hi), integers))

    return la.repeat(_ROUNDS, narrow, inward(box, integers))


def _room(rows: Array, sides: Array, box: Interval) -> Array:
    """The most that each term of `rows @ x <= sides` can be, when all the others are at their least."""
    least = stored(la.times(rows, jnp.where(rows > 0, box.lo, box.hi)))
    is_endless, finite = ~jnp.isfinite(least), la.finite_or(least, 0)
    rounding = (len(box.lo) + 4) * epsilon(rows) * (la.total(jnp.abs(finite), 1) + jnp.abs(sides))
    slack = stored(sides - la.total(finite, 1) + rounding + underflow(rows, len(box.lo) + 4))
    endless_others = la.total(is_endless.astype(jnp.int32), 1)[:, None] - is_endless
    return jnp.where(endless_others > 0, jnp.inf, slack[:, None] + finite)
