"""A smooth function of one Taylor model, by interpolation at the Chebyshev points of the model's range."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.arithmetic import beyond_degree, truncated_product
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, padded, tightened, with_rank, with_rows

_LEBESGUE = 2  # an interpolant moves by at most this many times the error of its values, up to degree 4


@functools.cache
def _chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in [-1, 1], and the matrix that turns values there into coefficients."""
    points = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    return points, np.linalg.inv(np.vander(points, increasing=True))


def compose(
    basis: Basis, reach: Interval, inner: Model, at: Callable[[Array], Interval], steepest: Array, bend: Array
) -> Model:
    """`at` encloses the function at points, and `reach` on the whole range of `inner`.

    There `steepest` bounds its slope, and `bend` its derivative of the first order beyond the degree.
    """
    k, eps, (lo, hi), a = basis.degree, basis.eps, inner.range, inner.expanded
    middle, half = lo / 2 + hi / 2, hi / 2 - lo / 2
    points, inverse = _chebyshev(k)
    rank = max(lo.ndim, reach.lo.ndim)
    values = at(jnp.clip(middle + half * points.astype(basis.dtype).reshape(-1, *[1] * rank), lo, hi))
    blur = padded(basis, 2 * eps * (jnp.abs(middle) + half))  # of any point that is computed from those two

    # The interpolant is `level + sum(coefficients[j] * t**j)`, with t = (a - middle) / half.
    level, *others = values.lo / 2 + values.hi / 2
    rises = stored([other - level for other in others])
    coefficients = [sum(weight * rise for weight, rise in zip(row[1:].tolist(), rises)) for row in inverse]
    noise = functools.reduce(jnp.maximum, values.hi - values.lo) / 2 + eps * jnp.abs(level)
    error = _scaled(bend, half, k + 1) / (2**k * math.factorial(k + 1)) + _LEBESGUE * (noise + steepest * blur)

    scale = stored(1 / half)
    offset, sizes, stray = (a.centre - middle) * scale, [size * scale for size in a.sizes], (a.radius + blur) * scale
    extent = jnp.maximum(sum(sizes, jnp.abs(offset) + stray), 1)
    error += (8 * 4**k * eps) * sum(map(jnp.abs, rises)) * extent**k
    error += padded(basis, jnp.zeros_like(error)) * (1 + a.size) ** k  # a weight below may be flushed to zero
    constant, *slopes = stored(_shifted(coefficients, offset))
    error += sum(jnp.abs(slope) * excess for slope, excess in zip(slopes, _excesses(basis, sizes, stray)))

    weights = stored([_scaled(slope, scale, j) for j, slope in enumerate(slopes, 1)])
    error += padded(basis, jnp.zeros_like(error)) * sum(map(jnp.abs, weights))  # and so may a product of terms
    a = a._replace(terms=with_rank(a.terms, max(weights[0].ndim, a.terms.ndim - 1)))
    terms = with_rows(weights[0] * a.terms, basis.count(k))
    for j, weight in enumerate(weights[1:], 2):
        terms += weight * with_rows(truncated_product(basis, [a] * j), basis.count(k))
    return tightened(basis, reach, level + constant, terms, padded(basis, error + eps * jnp.abs(level), 16))


def _scaled(value: Array, factor: Array, times: int) -> Array:
    """One factor at a time, since their power alone may underflow."""
    return functools.reduce(jnp.multiply, [factor] * times, value)


def _shifted(coefficients: Sequence[Any], offset: Array) -> list[Array]:
    """Those of `p(offset + t)`, by Horner's scheme."""
    shifted = list(coefficients)
    for first in range(len(shifted) - 1):
        for j in reversed(range(first, len(shifted) - 1)):
            shifted[j] = shifted[j] + offset * shifted[j + 1]
    return shifted


def _excesses(basis: Basis, sizes: Sequence[Array], stray: Array) -> list[Array]:
    """For each power of a polynomial with an error of `stray`, a bound on what its truncated terms leave out."""
    whole, excesses = sum(sizes, stray), [stray]
    power: list[Any] = list(sizes)  # the sizes of the last truncated power
    for _ in range(basis.degree - 1):
        excesses.append(excesses[-1] * whole + sum(power) * stray + beyond_degree(basis, power, sizes))
        pairs = [(i + j, u * v) for i, u in enumerate(power, 1) for j, v in enumerate(sizes, 1)]
        power = [sum(size for order, size in pairs if order == degree) for degree in range(1, basis.degree + 1)]
    return excesses
