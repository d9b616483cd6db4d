"""Outward-rounded interval arithmetic on arrays.

XLA has no directed rounding, fuses multiply-adds and may flush subnormals, so each result is padded by a relative
error budget and a tiny normal number. Three invariants hold for every interval made here:

- neither end is NaN, `lo < inf` and `hi > -inf`, so sums never meet `inf - inf`;
- a sign that is certain survives the padding, so that `1 / (x**2 + y**2)` stays positive;
- arguments are clipped to the function's domain. Whether anything is left is tracked apart, in `regularity`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import expit

from jaxopt_global.backend.fusing import on_both

INF = math.inf
EXP_ULPS = LOG_ULPS = 8


class Interval(NamedTuple):
    lo: Array
    hi: Array


def _min(a: Any, b: Any) -> Array:
    """One instruction, where `jnp.minimum` takes four. A NaN in `a` is passed over."""
    return jnp.where(a < b, a, b)


def _max(a: Any, b: Any) -> Array:
    return jnp.where(a > b, a, b)


def _huge(value: Array) -> float:
    return float(jnp.finfo(value.dtype).max) / 8


def pad(size: Array, ulps: Any) -> Array:
    info = jnp.finfo(size.dtype)
    return (ulps * float(info.eps)) * size + 8 * float(info.tiny)


def down(value: Array, ulps: Any = 2, nonnegative: Any = None) -> Array:
    """A number below the true value of a result computed to within `ulps`, and not below 0 where `nonnegative`."""
    value = _min(_huge(value), value)
    value = value - pad(jnp.abs(value), ulps)
    return value if nonnegative is None else jnp.where(nonnegative & (value < 0), 0, value)


def up(value: Array, ulps: Any = 2, nonpositive: Any = None) -> Array:
    return -down(-value, ulps, nonpositive)


def between(lo: Array, hi: Array) -> Interval:
    """Arbitrary ends, brought into line with the invariants."""
    huge = _huge(lo)
    return Interval(jnp.where(lo > -INF, _min(lo, huge), -INF), jnp.where(hi < INF, _max(hi, -huge), INF))


def negate(a: Interval) -> Interval:
    return Interval(-a.hi, -a.lo)


def _pick(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(jnp.where(condition, a.lo, b.lo), jnp.where(condition, a.hi, b.hi))


def add(signs: Sequence[Any], a: Interval, b: Interval) -> Interval:
    """`+-a +- b`. One rounding only, so the pad is relative to the result however much cancels."""
    a, b = _pick(signs[0] > 0, a, negate(a)), _pick(signs[1] > 0, b, negate(b))
    return Interval(down(a.lo + b.lo, 1, a.lo >= -b.lo), up(a.hi + b.hi, 1, a.hi <= -b.hi))


def combine(weights: Sequence[Any], *terms: Interval) -> Interval:
    """`weights[0] + sum(weights[k] * terms[k - 1])`, where each weight may have been rounded once."""

    def lowest(constant: Any, ends: list[Array]) -> Array:
        products = [_min(_huge(end), jnp.abs(weight) * end) for weight, end in zip(weights[1:], ends)]
        constant = _min(_huge(constant), constant)
        size = sum(map(jnp.abs, products), jnp.abs(constant))
        value = sum(products, constant) - pad(size, 2 + len(terms) / 2)
        nonnegative = functools.reduce(jnp.logical_and, [end >= 0 for end in ends], constant >= 0)
        return jnp.where(nonnegative & (value < 0), 0, value)

    signed = [_pick(weight > 0, term, negate(term)) for weight, term in zip(weights[1:], terms)]
    return Interval(lowest(weights[0], [s.lo for s in signed]), -lowest(-weights[0], [-s.hi for s in signed]))


def summands(count: int, weights: Array, terms: Interval) -> Any:
    """`combine` for a sum of so many terms that are added in any order: the arrays that `from_totals` needs added."""

    def below(ends: Array) -> tuple[Array, Array, Array]:
        products = _min(_huge(ends) / count, jnp.abs(weights) * ends)
        return products, jnp.abs(products), _min(ends, 0)

    signed = _pick(weights > 0, terms, negate(terms))
    return below(signed.lo), below(-signed.hi)


def from_totals(count: int, additions: int, constant: Array, totals: Any) -> Interval:
    """No term passed through more than that many `additions`. Each may have underflowed."""

    def lowest(constant: Array, products: Array, size: Array, negative: Array) -> Array:
        constant = _min(_huge(constant), constant)
        value = products + constant - count * pad(size + jnp.abs(constant), (2 + additions / 2) / count)
        return jnp.where((negative >= 0) & (constant >= 0) & (value < 0), 0, value)

    return Interval(lowest(constant, *totals[0]), -lowest(-constant, *totals[1]))


def multiply(a: Interval, b: Interval) -> Interval:
    def lowest(a: Interval) -> Array:
        first = a.lo * b.lo
        least = jnp.where(first == first, first, 0)  # zero times infinity; later ones are passed over
        for product in (a.lo * b.hi, a.hi * b.lo, a.hi * b.hi):
            least = _min(product, least)
        return down(least, 1, ((a.lo >= 0) & (b.lo >= 0)) | ((a.hi <= 0) & (b.hi <= 0)))

    return Interval(lowest(a), -lowest(negate(a)))


def absolute(a: Interval) -> Interval:
    return Interval(_max(_max(a.lo, -a.hi), 0), _max(-a.lo, a.hi))


def square(a: Interval) -> Interval:
    a = absolute(a)
    return Interval(down(a.lo * a.lo, 1, True), up(a.hi * a.hi, 1))


def repeated_product(x: Array, exponent: Array) -> Array:
    """`x ** exponent` for a whole exponent from 1 to 31."""
    result, whole = jnp.ones_like(x), exponent.astype(jnp.int32)
    for bit in range(5):
        result, x = jnp.where((whole >> bit) & 1 == 1, result * x, result), x * x
    return result


def whole_power(exponent: Array, a: Interval) -> Interval:
    a = _pick(exponent.astype(jnp.int32) & 1 == 0, absolute(a), a)
    lo, hi = repeated_product(a.lo, exponent), repeated_product(a.hi, exponent)
    return Interval(down(lo, exponent, a.lo >= 0), up(hi, exponent, a.hi <= 0))


def reciprocal(a: Interval) -> Interval:
    positive, negative = (a.lo >= 0) & (a.hi > 0), (a.hi <= 0) & (a.lo < 0)
    lo = jnp.where(positive | (a.hi < 0), down(1 / a.hi, 3, positive), -INF)
    return Interval(lo, jnp.where(negative | (a.lo > 0), up(1 / a.lo, 3, negative), INF))


def increasing(
    function: Callable[[Array], Array],
    ulps: tuple[int, int],
    domain: tuple[float, float] = (-INF, INF),
    image: tuple[float, float] = (-INF, INF),
    root: float | None = 0,
) -> Callable[[Interval], Interval]:
    """The enclosure of an increasing function that is zero at `root`, with error `ulps` in (float64, float32)."""

    def enclosure(a: Interval) -> Interval:
        budget = ulps[a.lo.dtype != jnp.float64]
        lo, hi = a if domain == (-INF, INF) else (_min(_max(end, domain[0]), domain[1]) for end in a)
        signs = (None, None) if root is None else (lo >= root, hi <= root)
        # The image's ends come second, so they also replace a NaN.
        return Interval(
            _max(down(function(lo), budget, signs[0]), image[0]), _min(up(function(hi), budget, signs[1]), image[1])
        )

    return enclosure


exp = increasing(jnp.exp, (EXP_ULPS, EXP_ULPS), image=(0, INF), root=None)
log = increasing(jnp.log, (LOG_ULPS, LOG_ULPS), domain=(0, INF), root=1)
logistic = increasing(expit, (16, 16), image=(0, 1), root=None)


def real_power(exponent: Array, a: Interval) -> Interval:
    return exp(combine((jnp.zeros_like(exponent), exponent), log(a)))


def general_power(shift: Array, a: Interval, b: Interval) -> Interval:
    """`a ** (b - shift)` for a whole `shift`. A negative base counts wherever the exponent can be whole."""
    exponent = add((1, -1), b, Interval(shift, shift))
    size = exp(multiply(exponent, log(absolute(a))))
    whole = (b.lo == b.hi) & (jnp.floor(b.lo) == b.lo)
    odd = (b.lo % 2 == 1) != (shift % 2 == 1)
    positive_part = exp(multiply(exponent, log(a)))
    negative_part = exp(multiply(exponent, log(negate(a))))
    signed = _pick(a.hi < 0, negate(negative_part), Interval(-negative_part.hi, positive_part.hi))
    either = Interval(-size.hi, size.hi)
    mixed = _pick(whole, _pick(odd, signed, size), _pick(jnp.ceil(b.lo) <= b.hi, either, positive_part))
    result = _pick(a.lo >= 0, positive_part, mixed)
    # 0 ** 0 is 1.
    return _pick((a.lo <= 0) & (a.hi >= 0) & (b.lo <= shift) & (b.hi >= shift), hull(result, _constant(a, 1)), result)


def _constant(like: Interval, value: float) -> Interval:
    return Interval(jnp.full_like(like.lo, value), jnp.full_like(like.lo, value))


_SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def sin_pi(turns: Array) -> Array:
    """`sin(pi * turns)` to a few ulps. XLA calls a scalar library for `sin`; this polynomial vectorises."""
    nearest = jnp.floor(turns + 0.5)
    rest = turns - nearest
    # Two interleaved chains, since one long one would leave the processor waiting.
    square = rest * rest
    even, odd = (
        functools.reduce(lambda tail, c: tail * (square * square) + c, _SINE_SERIES[k::2][::-1]) for k in (0, 1)
    )
    series = even + square * odd
    return jnp.where(2 * jnp.floor(nearest / 2) == nearest, rest, -rest) * series


def _half_turns(a: Interval, phase: Any) -> Interval:
    lo, hi = a.lo * (1 / math.pi), a.hi * (1 / math.pi)
    return Interval(lo + phase - pad(jnp.abs(lo) + phase, 3), hi + phase + pad(jnp.abs(hi) + phase, 3))


def wave(phase: Array, a: Interval) -> Interval:
    """`sin(a + pi * phase)`."""
    (lo, hi), (left, right) = on_both(sin_pi, *_half_turns(a, phase))
    wide = ~(hi - lo < 2)
    peak = wide | (2 * jnp.ceil((lo - 0.5) / 2) + 0.5 <= hi)
    trough = wide | (2 * jnp.ceil((lo + 0.5) / 2) - 0.5 <= hi)
    return Interval(
        jnp.where(trough, -1, _max(down(_min(left, right), 8), -1)),
        jnp.where(peak, 1, _min(up(_max(left, right), 8), 1)),
    )


def tangent(a: Interval) -> Interval:
    lo, hi = _half_turns(a, 0.5)
    pole = ~(jnp.ceil(lo) > hi)
    return Interval(jnp.where(pole, -INF, down(jnp.tan(a.lo), 32)), jnp.where(pole, INF, up(jnp.tan(a.hi), 32)))


def x_log_x(a: Interval) -> Interval:
    lo, hi = _max(a.lo, 0), _max(a.hi, 0)
    left, right = (jnp.where(end > 0, end * jnp.log(end), 0) for end in (lo, hi))
    # The minimum is flat, so the rounding of its position is far inside the pad.
    least = jnp.where((lo <= 1 / math.e) & (hi >= 1 / math.e), -1 / math.e, _min(left, right))
    return Interval(down(least, LOG_ULPS + 2), up(_max(left, right), LOG_ULPS + 2, hi <= 1))


def x_log_abs(a: Interval) -> Interval:
    """`a * log(abs(a))`."""
    positive, negative = x_log_x(a), negate(x_log_x(negate(a)))
    return _pick(a.lo >= 0, positive, _pick(a.hi <= 0, negative, hull(positive, negative)))


def log_add_exp(a: Interval, b: Interval) -> Interval:
    def parts(x: Array, y: Array) -> tuple[Array, Array, Array]:
        top, distance = _max(x, y), _min(jnp.abs(x - y), 1e3)
        extra = jnp.log1p(jnp.exp(-distance))
        return top, extra, pad(extra, (512 if x.dtype == jnp.float64 else 32) + distance)

    (top_lo, extra_lo, error_lo), (top_hi, extra_hi, error_hi) = parts(a.lo, b.lo), parts(a.hi, b.hi)
    return Interval(_max(down(top_lo + (extra_lo - error_lo)), top_lo), up(top_hi + (extra_hi + error_hi)))


def maximum(a: Interval, b: Interval) -> Interval:
    return Interval(_max(a.lo, b.lo), _max(a.hi, b.hi))


def minimum(a: Interval, b: Interval) -> Interval:
    return Interval(_min(a.lo, b.lo), _min(a.hi, b.hi))


def floor(a: Interval) -> Interval:
    return Interval(jnp.floor(a.lo), jnp.floor(a.hi))


def nearest(to_even: Array, x: Array) -> Array:
    return jnp.where(to_even > 0.5, lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN), lax.round(x))


def wrapped(least: Array, beyond: Array, a: Interval) -> Interval:
    """A whole number in a type that holds `least <= n < beyond`, and wraps around outside that."""
    lo, hi = jnp.ceil(a.lo), jnp.floor(a.hi)
    fits = (lo >= least) & (hi < beyond) & (lo <= hi)
    return Interval(jnp.where(fits, lo, least), jnp.where(fits, hi, beyond))


def rounded(a: Interval, changed: Interval) -> Interval:
    return _pick(changed.hi > 0.5, Interval(down(a.lo, 1), up(a.hi, 1)), a)


def single_precision(_: Array, a: Interval) -> Interval:
    """Whatever rounding to float32 can make of `a`, short of overflow."""
    info = jnp.finfo(jnp.float32)
    error = (0.51 * float(info.eps)) * absolute(a).hi + float(info.tiny)
    return Interval(a.lo - error, a.hi + error)


def angle(signed_y: Array, signed_x: Array, y: Interval, x: Interval) -> Interval:
    """`arctan2(y, x)`. The flags say whether a zero of each may be -0, which puts a point across the branch cut."""
    ends = [[jnp.where(jnp.abs(end) > 0, end, 0) for end in side] for side in (y, x)]
    corners = [jnp.arctan2(a, b) for a in ends[0] for b in ends[1]]
    meets_axis = (y.lo <= 0) & (y.hi >= 0)
    crosses = (x.lo < 0) & ((y.lo < 0) | (signed_y > 0.5))
    whole_turn = meets_axis & (crosses | ((x.lo <= 0) & (x.hi >= 0) & (signed_x > 0.5)))
    lo = jnp.where(whole_turn, -math.pi, functools.reduce(_min, corners))
    hi = jnp.where(whole_turn, math.pi, functools.reduce(_max, corners))
    return Interval(down(lo, 32, (y.lo >= 0) & ~whole_turn), up(hi, 32))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(_min(a.lo, b.lo), _max(a.hi, b.hi))


def _truth(like: Interval, surely: Array, possibly: Array) -> Interval:
    return Interval(surely.astype(like.lo.dtype), possibly.astype(like.lo.dtype))


def less(a: Interval, b: Interval) -> Interval:
    return _truth(a, a.hi < b.lo, a.lo < b.hi)


def above(a: Interval, b: Interval) -> Interval:
    """`a > b` on a neighbourhood: a tie leaves it open, as the derivative at a kink must be."""
    return _truth(a, a.lo > b.hi, a.hi >= b.lo)


def touch(a: Interval, b: Interval) -> Interval:
    meeting = (a.lo <= b.hi) & (b.lo <= a.hi)
    return _truth(a, meeting & (a.lo == a.hi) & (b.lo == b.hi), meeting)


def is_whole(a: Interval) -> Interval:
    possibly = jnp.ceil(a.lo) <= a.hi
    return _truth(a, possibly & (a.lo == a.hi), possibly)


def is_unbounded(a: Interval) -> Interval:
    """Never surely true, since infinity cannot be told from a number that overflows."""
    possibly = (a.lo == -INF) | (a.hi == INF)
    return _truth(a, jnp.zeros_like(possibly), possibly)


def anything_if(condition: Interval) -> Interval:
    reach = jnp.where(condition.hi > 0.5, INF, jnp.zeros_like(condition.hi))
    return Interval(-reach, reach)


def select(condition: Interval, a: Interval, b: Interval) -> Interval:
    return _pick(condition.lo > 0.5, a, _pick(condition.hi < 0.5, b, hull(a, b)))


def meet(a: Interval, b: Interval) -> Interval:
    """The intersection. Its ends cross if it is empty, and whatever is computed from it then is void."""
    return Interval(_max(b.lo, a.lo), _min(b.hi, a.hi))


def quotient(product: Interval, factor: Interval) -> Interval:
    """All x with `x * factor` in `product`."""
    anything = (product.lo <= 0) & (product.hi >= 0) & (factor.lo <= 0) & (factor.hi >= 0)
    result = multiply(product, reciprocal(factor))
    return Interval(jnp.where(anything, -INF, result.lo), jnp.where(anything, INF, result.hi))


def with_size(a: Interval, size: Interval) -> Interval:
    """The hull of the members of `a` whose absolute value is in `size`."""
    return Interval(
        jnp.where(a.lo <= -size.lo, _max(a.lo, -size.hi), _max(a.lo, size.lo)),
        jnp.where(a.hi >= size.lo, _min(a.hi, size.hi), _min(a.hi, -size.lo)),
    )


def odd_root(exponent: Array, a: Interval) -> Interval:
    """`sign(a) * abs(a) ** exponent`."""

    def lowest(x: Array) -> Array:
        size = real_power(exponent, Interval(jnp.abs(x), jnp.abs(x)))
        return jnp.where(x >= 0, size.lo, -size.hi)

    return Interval(lowest(a.lo), -lowest(-a.hi))


def to_float(number: Any) -> float:
    """Of a float or a fraction."""
    return float(number) if not abs(number) > 1.7e308 else (np.inf if number > 0 else -np.inf)


def narrow(values: np.ndarray, dtype: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(dtype)


def of_literal(number: Any, dtype: Any) -> tuple[float, float]:
    if number != number:
        return -np.inf, np.inf
    info, nearest = np.finfo(dtype), narrow(np.array(to_float(number)), dtype)
    lo = nearest if float(nearest) <= number else np.nextafter(nearest, -info.max)
    hi = nearest if float(nearest) >= number else np.nextafter(nearest, info.max)
    if 0 < abs(number) < float(info.tiny):  # XLA would flush it
        lo, hi = -info.tiny * (number < 0), info.tiny * (number > 0)
    return min(float(lo), float(info.max) / 8), max(float(hi), -float(info.max) / 8)
