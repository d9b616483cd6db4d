"""Linear maps with fixed data. They act on the coefficients, so terms of both signs cancel as they should."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import INF
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, constant, either, in_each_lane, padded, tightened, widened
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.fusing import kept

Map = Callable[[Array], Array]  # on the entries of one lane
_FFT_ULPS = 32  # for each doubling of the length, of the sum of the absolute entries


def _on_rows(function: Map, *rows: Array) -> Array:
    """Of several arrays at once. Those with one more axis than the last are stacks already."""
    stack = jnp.concatenate([row if row.ndim > rows[-1].ndim else row[None] for row in rows])
    return jax.vmap(in_each_lane(function))(stack)


def _flagged(basis: Basis, result: Model, operand: Model, reaches: Map, keeps_void: bool) -> Model:
    """`reaches` is positive in the entries that a NaN can spread to. Opposite infinities make new ones."""

    def spread(flag: Array | None) -> Array | None:
        return None if flag is None else in_each_lane(reaches)(flag.astype(basis.dtype)) > 0

    doubt = either(spread(operand.doubt), (result.range.lo == -INF) & (result.range.hi == INF))
    return result._replace(doubt=doubt, void=spread(operand.void) if keeps_void else None)


def summed(basis: Basis, model: Model, add_up: Map, length: int) -> Model:
    """A map that adds at most `length` entries for each of its results. The model must be `filled`."""
    rounding, each = (length / 2 + 1) * basis.eps, in_each_lane(add_up)

    def least(ends: Array) -> Array:  # with relative errors only, so that a sum of squares stays nonnegative
        return each(ends * jnp.where(ends > 0, 1 - 2 * rounding, 1 + 2 * rounding).astype(ends.dtype))

    lo, hi = least(model.range.lo), -least(-model.range.hi)
    flushed = padded(basis, jnp.zeros((), basis.dtype), length)
    signs = each((model.range.lo < 0).astype(basis.dtype)) == 0, each((model.range.hi > 0).astype(basis.dtype)) == 0
    reach = iv.between(jnp.where(signs[0], lo, lo - flushed), jnp.where(signs[1], hi, hi + flushed))
    result = Model(reach if rounding < 0.25 else iv.between(lo - INF, hi + INF))
    if (p := model.polynomial) is not None:
        radius = padded(basis, each(p.radius + rounding * p.size), 2 * length + 8)
        result = tightened(basis, result.range, each(p.centre), jax.vmap(each)(p.terms), radius)
    return _flagged(basis, result, model, add_up, True)


def mapped(basis: Basis, model: Model, apply: Map, magnify: Map, ulps: float) -> Model:
    """Any linear map, without flags. `magnify` applies absolute values at least those of its matrix.

    Rounding changes a result by at most `ulps` of the magnified operand.
    """
    rounding, alone, p = ulps * basis.eps, constant(model.range), model.polynomial
    parts = [alone] if p is None else [p, alone]
    centres = _on_rows(apply, *([] if p is None else [p.terms]), *(part.centre for part in parts))
    radii = _on_rows(magnify, *(padded(basis, part.radius + rounding * part.size) for part in parts))
    radii = padded(basis, radii, 2 * math.ceil(ulps) + 8) + (0 if rounding < 0.25 else INF)
    spread = radii[-1] + iv.pad(jnp.abs(centres[-1]), 1)
    reach = iv.between(centres[-1] - spread, centres[-1] + spread)
    return Model(reach) if p is None else tightened(basis, reach, centres[-2], centres[:-2], radii[0])


def with_weights(
    basis: Basis, model: Model, bilinear: Callable[[Array, Array], Array], weights: Any, length: int, dense: bool
) -> Model:
    """`bilinear(weights, model)`, with sums of `length` products. If `dense`, it reads every entry that it reaches."""
    weights, info = jnp.asarray(weights, basis.dtype), np.finfo(basis.dtype)
    sizes = jnp.abs(weights) + float(info.tiny / info.eps)  # covers a weight that was flushed to zero
    result = mapped(basis, model, lambda a: bilinear(weights, a), lambda a: bilinear(sizes, a), length / 2 + 2)
    return _flagged(basis, result, model, lambda a: bilinear(jnp.ones_like(weights), a), dense)


def fourier(basis: Basis, model: Model, transform: Map, axes: int, length: int, gain: float) -> Model:
    """A transform of the last `axes` axes, of `length` points, whose matrix has no entry beyond `gain`."""
    shape = jax.eval_shape(transform, model.range.lo[..., 0]).shape

    def magnify(a: Array) -> Array:
        return jnp.broadcast_to(gain * a.sum(range(-axes, 0), keepdims=True), shape)

    result = mapped(basis, model, transform, magnify, _FFT_ULPS * math.log2(2 * length) + length)
    return _flagged(basis, result, model, magnify, False)


def triangular_solution(basis: Basis, model: Model, matrix: Array, lower: bool) -> Model:
    """The solution of `matrix @ y = model`, through an approximate inverse R.

    With the residual E = I - R @ matrix, y = R @ model + E @ y, which bounds the error by the largest entry of y.
    """
    matrix, size = matrix.astype(basis.dtype), matrix.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=basis.dtype), matrix.shape)
    inverse = lax.linalg.triangular_solve(matrix, identity, left_side=False, lower=lower)
    residual = jnp.abs(identity - _matmul(inverse, matrix))
    residual += (size / 2 + 2) * basis.eps * _matmul(jnp.abs(inverse), jnp.abs(matrix))
    rows = padded(basis, la.total(residual, -1), 2 * size + 8)
    worst = la.largest(rows, -1)[..., None]
    share = jnp.where(worst < 0.5, rows * (1 + 2 * worst), INF)[..., None, None]
    result = with_weights(basis, model, _matmul, inverse, size, False)
    largest = jnp.expand_dims(la.largest(iv.absolute(result.range).hi, -3), -3)
    result = widened(basis, result, padded(basis, share * kept(largest)))
    return result._replace(doubt=either(result.doubt, ~(share < INF)))


def _matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
