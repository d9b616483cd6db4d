"""The arithmetic on the weights of a pass of back substitution.

Each row of weights is a sum of entries that is to be bounded from below. Weights start with an axis of columns and one
of rows, since either may be too short to fill a vector. The arrays of models and lines end with their columns.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import as_routine, computed_once, stored
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.lines import Lines
from jaxopt_global.enclosure.taylor.model import Polynomial, with_rank
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon

_LONG_SUM = 16  # entries, from which a matrix product is faster


def _widened(weights: Array, rank: int) -> Array:
    """Returns the weights with so many axes of entries. The lines of a reduction have one more than its result."""
    return weights.reshape(*weights.shape[:2], *[1] * (rank + 2 - weights.ndim), *weights.shape[2:])


def _laid_out(rank: int, array: Any) -> Array:
    """Returns an array of a model in the layout of weights."""
    return stored(_widened(jnp.moveaxis(jnp.atleast_1d(array), -1, 0)[:, None], rank))


def _over_entries(array: Array, first: int = 2) -> Array:
    return la.total(array.reshape(*array.shape[:first], -1), first)


def gathered(shape: tuple[int, ...], parts: Sequence[Array]) -> Array:
    """Returns the weights of an array of that shape, from those of all its readers, which may have broadcast it."""
    return parts[0] if len(parts) == 1 and parts[0].shape[2:] == shape else _gathered(shape, parts)


@as_routine
def _gathered(shape: tuple[int, ...], parts: Sequence[Array]) -> Array:
    def summed(weights: Array) -> Array:
        own = (1,) * (weights.ndim - 2 - len(shape)) + shape
        for axis in [k for k, length in enumerate(own, 2) if length < weights.shape[k]]:
            weights = jnp.expand_dims(la.total(weights, axis), axis)
        return weights.reshape(*weights.shape[:2], *shape)

    return computed_once(functools.reduce(jnp.add, map(summed, parts)))


def along(lines: Lines, points: Array | None, weights: Array) -> list[Array]:
    """Returns the weights of the operands. Where there are `points`, each row takes the tangents that suit its own."""
    if lines.is_exact:
        return [weights if slope == 1 else _scaled(slope, weights) for slope in lines.lower]
    kink, slopes = None if points is None else lines.kink, list(zip(lines.lower, lines.upper))
    return _along(max(weights.ndim - 2, lines.size.ndim - 1), weights, slopes, kink, kink and points)


@as_routine
def _scaled(slope: float, weights: Array) -> Array:
    """As a routine, so that XLA cannot merge the slope with the next one into a number that underflows."""
    return computed_once(weights * slope)


@as_routine
def _along(rank: int, weights: Array, slopes: Any, kink: Any, points: Any) -> list[Array]:
    """A positive weight takes the lower line."""
    weights, laid_out = _widened(weights, rank), functools.partial(_laid_out, rank)
    slopes = jax.tree.map(laid_out, slopes)
    if kink is not None:
        rises = (laid_out(slope) * _widened(u[None], rank) for slope, u in zip(kink.slopes, points.T))
        slopes = kink.tangents(sum(rises, laid_out(kink.heights)), slopes, laid_out)
    return [weights * jnp.where(weights > 0, lower, upper) for lower, upper in slopes]


@as_routine
def level(additions: int, weights: Array, offsets: Sequence[tuple[Interval, Array]]) -> Array:
    """Returns the least weighted sum of those offsets, each widened by what rounding can do to products of its size.

    Besides the sums over its own entries, no number passes through more than so many `additions`.
    """
    shape = jnp.broadcast_shapes(weights.shape[2:], *(size.shape[:-1] for _, size in offsets))
    share = 0.55 * (math.prod(shape) + additions + 8) * epsilon(weights)
    share = share if share < 0.1 else INF
    lo, hi = (
        _laid_out(len(shape), sum(ends[side] + sign * share * (size + jnp.abs(ends[side])) for ends, size in offsets))
        for side, sign in enumerate((-1, 1))
    )
    weights = _widened(weights, len(shape))
    return _over_entries(weights * jnp.where(weights > 0, lo, jnp.where(weights < 0, hi, 0)))


def sums_of_terms(weights: Array, terms: Array) -> Array:
    """Returns the weighted sums of terms that have a leading axis of monomials. A term without a weight is not read."""
    if math.prod(weights.shape[2:]) < _LONG_SUM or terms.shape[1:-1] != weights.shape[2:]:
        return _short_sums(None, weights, terms)
    # An infinite term comes with an infinite offset.
    columns = max(len(weights), terms.shape[-1])
    weights = jnp.broadcast_to(weights, (columns, *weights.shape[1:])).reshape(columns, weights.shape[1], -1)
    terms = jnp.broadcast_to(la.finite_or(terms, 0), (*terms.shape[:-1], columns)).reshape(len(terms), -1, columns)
    return jnp.moveaxis(la.matmul(weights, terms.T), -1, 0)


@as_routine
def _short_sums(_: None, weights: Array, terms: Array) -> Array:
    return _weighted(weights, terms)


def _weighted(weights: Array, terms: Array) -> Array:
    terms = jnp.moveaxis(with_rank(terms, weights.ndim - 1), -1, 1)[:, :, None]
    return _over_entries(jnp.where(weights == 0, 0, weights * stored(terms)), 3)


@as_routine
def blame(
    setting: tuple[Basis, int], weights: Array, offset: Interval, reach: Interval, operands: Sequence[Polynomial]
) -> Array:
    """Divides the gaps between two lines among the variables, as the ranges of the operands are divided.

    Returns:
        The weighted share of each variable, and then that of the operands' remainders, in so many of the last rows.
        One more row weights each gap by the inverse of its entry's range, and so tells how bent the step is.
    """
    (basis, count), gaps = setting, la.finite_or(offset.hi - offset.lo, 0)
    rank = max(weights.ndim - 2, gaps.ndim - 1)
    shares = [_shares(basis, p) for p in operands] or [jnp.eye(basis.variables + 1, 1, -basis.variables, basis.dtype)]
    gaps = stored(gaps * sum(with_rank(share, rank + 1) for share in shares) / len(shares))
    inverse = _laid_out(rank, la.finite_or(1 / (reach.hi - reach.lo), 0) / math.prod(gaps.shape[1:-1]))
    sums = [_weighted(own, gaps) for own in (jnp.abs(_widened(weights[:, -count:], rank)), inverse)]
    columns = max(part.shape[1] for part in sums)
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), columns, part.shape[2])) for part in sums], 2)


def _shares(basis: Basis, p: Polynomial) -> Array:
    parts = jnp.stack(jnp.broadcast_arrays(*jnp.abs(p.terms[: basis.variables]), sum(p.sizes[1:], p.radius)))
    return la.finite_or(parts / stored(la.total(parts)), 0)
