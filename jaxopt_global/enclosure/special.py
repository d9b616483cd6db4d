"""Enclosures of special functions, from series whose error is known. JAX's own have no stated accuracy.

The gamma family is enclosed for positive arguments. A range that reaches below zero gives the whole line.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import computed_once
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import INF, Interval

ERF_ULPS, ERFC_ULPS = (32, 32), (2048, 256)  # the error budgets in (float64, float32)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B2, B4, ...
_ASYMPTOTIC = 10  # from here on, Stirling's series with those terms is exact to rounding
_LOWEST_LOG_GAMMA = 1.4616321449683623, -0.12148629053584961  # its place and value
_LOG_ROOT_TWO_PI = 0.9189385332046728
_FAR = 1e30  # a larger argument could overflow float32
_TAIL, _TAIL_LEVELS = -6, 24  # below this the normal tail is a continued fraction of that depth


def _around(value: Array, size: Array, ulps: Any) -> Interval:
    """A value that was summed from terms whose absolute values add up to `size`."""
    error = iv.pad(size, ulps)
    return iv.between(value - error, value + error)


def _series(coefficients: Sequence[Any], x: Array) -> Array:
    return functools.reduce(lambda tail, c: tail * x + c, reversed(coefficients))


def _shifted(x: Array) -> tuple[Array, Array, list[Array]]:
    """Whether `x` is too small for an asymptotic series, a point that is not, and the steps of one between them."""
    small = x < _ASYMPTOTIC
    return small, jnp.where(small, x + _ASYMPTOTIC, x), [x + k for k in range(_ASYMPTOTIC)]


def _log_gamma_at(x: Array) -> Interval:
    small, z, steps = _shifted(x)
    lead, passed = (z - 0.5) * jnp.log(z), jnp.log(jnp.where(small, math.prod(steps), 1))
    tail = _series([b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)], 1 / (z * z)) / z
    return _around(lead - z + _LOG_ROOT_TWO_PI + tail - passed, lead + z + jnp.abs(passed), 12)


def _digamma_at(x: Array) -> Interval:
    small, z, steps = _shifted(x)
    lead, passed = jnp.log(z), jnp.where(small, sum(1 / step for step in steps), 0)
    tail = _series([b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)], 1 / (z * z)) / (z * z)
    return _around(lead - 0.5 / z - tail - passed, lead + passed, 12)


def _zeta_at(order: Array, x: Array) -> Interval:
    """By Euler and Maclaurin's formula, whose last term exceeds the error."""
    small, z, steps = _shifted(x)
    passed = jnp.where(small, sum(iv.repeated_product(1 / step, order) for step in steps), 0)
    lead, rising, tail = iv.repeated_product(1 / z, order - 1), order / (z * z), jnp.zeros_like(z)
    for k, bernoulli in enumerate(_BERNOULLI, 1):
        last = bernoulli / math.factorial(2 * k) * rising
        tail, rising = tail + last, rising * (order + 2 * k - 1) * (order + 2 * k) / (z * z)
    value = passed + lead * (1 / (order - 1) + 0.5 / z + tail)
    error = lead * jnp.abs(last)
    return Interval(iv.down(value - error, 3 * order + 12, True), iv.up(value + error, 3 * order + 12))


def _if_positive(a: Interval, found: Interval) -> Interval:
    return Interval(jnp.where(a.lo < 0, -INF, found.lo), jnp.where(a.lo < 0, INF, found.hi))


def log_gamma(a: Interval) -> Interval:
    (place, least), left, right = _LOWEST_LOG_GAMMA, _log_gamma_at(jnp.minimum(a.lo, _FAR)), _log_gamma_at(a.hi)
    # The minimum is flat, so the rounding of its place is far inside the pad.
    lo = jnp.where(a.lo > place, left.lo, jnp.where(a.hi < place, right.lo, -INF))
    return _if_positive(a, Interval(jnp.maximum(lo, least * (1 + 1e-6)), jnp.maximum(left.hi, right.hi)))


def digamma(a: Interval) -> Interval:
    return _if_positive(a, Interval(_digamma_at(jnp.abs(a.lo)).lo, _digamma_at(a.hi).hi))


def zeta(order: Array, a: Interval) -> Interval:
    """Hurwitz's function, for a whole order from 2 on. The derivatives of `digamma` are multiples of it."""
    return _if_positive(a, iv.between(_zeta_at(order, a.hi).lo, _zeta_at(order, jnp.abs(a.lo)).hi))


def zeta_at(order: Array, x: Array) -> Array:
    return jnp.where(x > 0, _zeta_at(order, x).lo, jnp.nan)


def log_normal_cdf_at(x: Array) -> Array:
    fraction = functools.reduce(lambda deeper, k: k / deeper - x, range(_TAIL_LEVELS, 0, -1), -x)
    beyond = lax.erfc(jnp.abs(x) * math.sqrt(0.5)) / 2
    central = jnp.where(x > 0, jnp.log1p(-beyond), jnp.log(beyond))
    return jnp.where(x < _TAIL, -x * x / 2 - _LOG_ROOT_TWO_PI - jnp.log(fraction), central)


log_normal_cdf = iv.increasing(log_normal_cdf_at, (4096, 512), image=(-INF, 0), root=None)


def _erf_inv_at(x: Array) -> Interval:
    """Checks XLA's value through `erf` and `erfc`, since its own error differs widely between devices.

    From zero on, `log(erfc(y))` falls with a slope of at least 1.128. So the error is less than the residual over the
    smaller of the two tails, and what that slope has above 1 pays for the rounding of this quotient.
    """
    size = jnp.minimum(jnp.abs(x), 1 - jnp.finfo(x.dtype).epsneg)
    y, tail = computed_once(jnp.abs(lax.erf_inv(size))), 1 - size
    inner, outer, k = lax.erf(y), lax.erfc(y), x.dtype != jnp.float64
    residual = jnp.minimum(
        jnp.abs(inner - size) + iv.pad(inner, ERF_ULPS[k]), jnp.abs(outer - tail) + iv.pad(outer, ERFC_ULPS[k] + 1)
    )
    error = residual / jnp.minimum(outer, tail)
    lo, hi = iv.between(y - error, jnp.where(jnp.abs(x) < 1, y + error, INF))
    lo, hi = jnp.maximum(iv.down(lo, 1), 0), iv.up(hi, 1, x == 0)
    return Interval(jnp.where(x < 0, -hi, lo), jnp.where(x < 0, -lo, hi))


def erf_inv(a: Interval) -> Interval:
    return Interval(_erf_inv_at(a.lo).lo, _erf_inv_at(a.hi).hi)
