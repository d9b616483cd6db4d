"""Linear maps with fixed data. They act on the coefficients, so terms of both signs cancel as they should."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import as_routine
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import INF
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, constant, either, in_each_column, padded, tightened, widened
from jaxopt_global.numerics import linalg as la

Map = Callable[[Array], Array]  # on the entries of one column
_FFT_ULPS = 32  # for each doubling of the length, of the sum of the absolute entries


def _on_rows(function: Map, stack: Array) -> Array:
    """The rows of a stack join the columns, so that one matrix product serves them all."""
    results = in_each_column(function)(jnp.moveaxis(stack, 0, -2).reshape(*stack.shape[1:-1], -1))
    return jnp.moveaxis(results.reshape(*results.shape[:-1], len(stack), -1), -2, 0)


def _flagged(basis: Basis, result: Model, operand: Model, reaches: Map, keeps_void: bool) -> Model:
    """`reaches` is positive in the entries that a NaN can spread to. Opposite infinities make new ones."""

    def spread(flag: Array | None) -> Array | None:
        return None if flag is None else in_each_column(reaches)(flag.astype(basis.dtype)) > 0

    doubt = either(spread(operand.doubt), (result.range.lo == -INF) & (result.range.hi == INF))
    return result._replace(doubt=doubt, void=spread(operand.void) if keeps_void else None)


def summed(basis: Basis, model: Model, add_up: Map, length: int) -> Model:
    """A map that adds at most `length` entries for each of its results. The model must be `filled`."""
    setting, terms = (basis, length), None if model.polynomial is None else model.polynomial.terms
    rows = _on_rows(add_up, _summands(setting, model._replace(doubt=None, void=None)))
    result = _sums(setting, rows, None if terms is None else jax.vmap(in_each_column(add_up))(terms))
    return _flagged(basis, result, model, add_up, True)


@as_routine
def _summands(setting: tuple[Basis, int], model: Model) -> Array:
    """The ends are padded by relative amounts alone, so that a sum of squares stays nonnegative."""
    (basis, length), (lo, hi), p = setting, model.range, model.polynomial
    rounding, flushed = (length / 2 + 1) * basis.eps, padded(basis, jnp.zeros((), basis.dtype))
    most = float(np.finfo(basis.dtype).max) / (2 * length)  # no partial sum of lower ends may overflow
    ends = [
        jnp.where(end < 0, end * (1 + 2 * rounding) - flushed, jnp.minimum(end * (1 - 2 * rounding), most))
        for end in (lo, -hi)
    ]
    return jnp.stack(ends if p is None else [*ends, p.centre, p.radius + rounding * p.size])


@as_routine
def _sums(setting: tuple[Basis, int], rows: Array, terms: Array | None) -> Model:
    basis, length = setting
    reach = iv.between(rows[0], -rows[1])
    if terms is None:
        return Model(reach)
    return tightened(basis, reach, rows[2], terms, padded(basis, rows[3], 2 * length + 8))


def mapped(basis: Basis, model: Model, apply: Map, magnify: Map, ulps: float) -> Model:
    """Any linear map, without flags. `magnify` applies absolute values at least those of its matrix.

    Rounding changes a result by at most `ulps` of the magnified operand.
    """
    centres, radii = _centres_and_radii((basis, ulps), model._replace(doubt=None, void=None))
    return _images((basis, ulps), _on_rows(apply, centres), _on_rows(magnify, radii))


@as_routine
def _centres_and_radii(setting: tuple[Basis, float], model: Model) -> tuple[Array, Array]:
    """First those of the range, then those of the polynomial, and then its terms."""
    basis, ulps = setting
    parts = [constant(model.range), *([] if model.polynomial is None else [model.polynomial])]
    terms = [part.terms for part in parts[1:]]
    radii = [padded(basis, part.radius + ulps * basis.eps * part.size) for part in parts]
    return jnp.concatenate([*(part.centre[None] for part in parts), *terms]), jnp.stack(radii)


@as_routine
def _images(setting: tuple[Basis, float], centres: Array, radii: Array) -> Model:
    basis, ulps = setting
    radii = padded(basis, radii, 2 * math.ceil(ulps) + 8) + (0 if ulps * basis.eps < 0.25 else INF)
    spread = radii[0] + iv.pad(jnp.abs(centres[0]), 1)
    reach = iv.between(centres[0] - spread, centres[0] + spread)
    return Model(reach) if len(radii) == 1 else tightened(basis, reach, centres[1], centres[2:], radii[1])


def with_weights(
    basis: Basis, model: Model, bilinear: Callable[[Array, Array], Array], weights: Any, length: int, dense: bool
) -> Model:
    """`bilinear(weights, model)`, with sums of `length` products. If `dense`, it reads every entry that it reaches."""
    maps = weighted_maps(basis, bilinear, weights)
    result = mapped(basis, model, *maps, length / 2 + 2)
    return _flagged(basis, result, model, lambda a: bilinear(jnp.ones(jnp.shape(weights), basis.dtype), a), dense)


def weighted_maps(basis: Basis, bilinear: Callable[[Array, Array], Array], weights: Any) -> tuple[Map, Map]:
    """Returns the map with those weights, and the one with their absolute values."""
    weights, info = jnp.asarray(weights, basis.dtype), np.finfo(basis.dtype)
    sizes = jnp.abs(weights) + float(info.tiny / info.eps)  # covers a weight that was flushed to zero
    return functools.partial(bilinear, weights), functools.partial(bilinear, sizes)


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
    result = widened(basis, result, padded(basis, share * largest))
    return result._replace(doubt=either(result.doubt, ~(share < INF)))


def _matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
