"""Sorts instances into a balanced tree by their data, halving the widest coordinate of each group.

Groups are numbered as in a heap: the whole batch is 1, and group `g` has the halves `2g` and `2g + 1`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import fused
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la

_LEAF_BITS = 3  # the smallest groups have up to 8 instances
MOST_INSTANCES = 2**25  # a key of 31 bits must hold a place and some of a coordinate
_NARROW, _FEW_LEAVES = 0.45, 8  # a leaf's mean share of each coordinate's range; one in so many must be that narrow
_SAMPLES, _TAIL, _FAR = 64, 6, 32  # an outlier is `_FAR` times the samples' range, less `_TAIL` at each end, beyond it


class Tree(NamedTuple):
    hull: Interval  # of the data of each group, in rows; an empty group's ends cross
    leaf: Array  # the smallest group of each instance, or 0 if it is in none


def depth(instances: int) -> int:
    return max(0, (instances - 1).bit_length() - _LEAF_BITS)


def build_tree(data: Array, wanted: Array) -> Tree:
    """Of the rows that are `wanted`. Outliers are left out too, since they would widen every group above them."""
    count, levels = len(data), depth(len(data))
    size = -(-count >> levels)
    joins = jnp.pad(wanted & ~_outliers(data), (0, (size << levels) - count))
    data = jnp.pad(data, ((0, len(joins) - count), (0, 0)))
    group = jnp.arange(2 << levels, dtype=jnp.int32)

    def survey(level: Array, order: Array, hull: Interval, data: Array, joins: Array) -> tuple[Interval, Array]:
        rows, present = la.take(data, order).reshape(1 << levels, size, -1), la.take(joins, order).reshape(-1, size)
        around = _hulls(rows, present, levels - level)
        first_leaf = jnp.clip((group - (1 << level)) << (levels - level), 0, len(rows) - 1)
        is_new = (group >> level == 1)[:, None]
        hull = Interval(*(jnp.where(is_new, la.take(new, first_leaf), old) for new, old in zip(around, hull)))
        return hull, _keys(rows, present, around, hull.hi[1] - hull.lo[1], levels - level)

    def halve(level: Array, carry: tuple[Array, Interval]) -> tuple[Array, Interval]:
        hull, keys = fused(survey)(level, *carry, data, joins)
        return la.take(carry[0], _places(lax.sort(keys.ravel(), is_stable=False), size, levels - level)), hull

    nothing = jnp.full((len(group), data.shape[1]), jnp.inf, data.dtype)
    place = jnp.arange(len(joins), dtype=jnp.int32)
    order, hull = la.repeat(levels + 1, halve, (place, Interval(nothing, -nothing)))
    leaf = jnp.zeros_like(place).at[order].set((1 << levels) + place // size, unique_indices=True)
    return Tree(hull, jnp.where(joins, leaf, 0)[:count])


def has_neighbours(tree: Tree) -> Array:
    """Whether some of the smallest groups are narrow. With many independent coordinates, none is."""
    width = tree.hull.hi - tree.hull.lo
    varies, leaves = (width[1] > 0) & (width[1] < jnp.inf), width[len(width) // 2 :]
    shares = la.total(la.ratio(leaves, width[1], varies, 0), 1)
    narrow = (shares >= 0) & (shares <= _NARROW * varies.sum(dtype=shares.dtype))
    return narrow.sum(dtype=jnp.int32) * _FEW_LEAVES >= len(leaves)


def sample_of(rows: int, count: int) -> np.ndarray:
    """Steps of the golden ratio fall in step with no grid."""
    return (np.arange(count) * (5**0.5 - 1) / 2 % 1 * rows).astype(int)


def _outliers(data: Array) -> Array:
    samples = jnp.sort(data[sample_of(len(data), _SAMPLES)], 0)
    low, high = samples[_TAIL], samples[-1 - _TAIL]
    reach = jnp.where(high > low, _FAR * (high - low), jnp.inf)
    return la.some((data < low - reach) | (data > high + reach), 1)


def _hulls(rows: Array, present: Array, height: Array) -> Interval:
    """For each leaf, that of the group so many levels above it."""
    leaf = jnp.arange(len(rows), dtype=jnp.int32)
    ends = la.largest(jnp.where(present[..., None], jnp.concatenate([-rows, rows], 2), -jnp.inf), 1)
    lo, hi = jnp.split(la.repeat(height, lambda k, ends: jnp.maximum(ends, la.take(ends, leaf ^ (1 << k))), ends), 2, 1)
    return Interval(-lo, hi)


def _keys(rows: Array, present: Array, around: Interval, whole: Array, height: Array) -> Array:
    """The bits of an instance's group, its coordinate and its place in the group, since one array sorts fastest."""
    leaves, size, _ = rows.shape
    width, bits = around.hi - around.lo, 31 - _LEAF_BITS - (leaves - 1).bit_length()
    side = lax.argmax(la.finite_or(width / whole, 0), 1, jnp.int32)[:, None]
    low, width = (jnp.take_along_axis(a, side, 1, mode="promise_in_bounds") for a in (around.lo, width))
    share = (jnp.take_along_axis(rows, side[:, None], 2, mode="promise_in_bounds")[..., 0] - low) / width
    last = 2**bits - 1
    coordinate = jnp.where(present, jnp.clip((la.finite_or(share, 0) * last).astype(jnp.int32), 0, last - 1), last)
    place = (jnp.arange(leaves, dtype=jnp.int32)[:, None] << _LEAF_BITS) + jnp.arange(size, dtype=jnp.int32)
    within = height + _LEAF_BITS
    return (((place >> within << bits) + coordinate) << within) + (place & ((1 << within) - 1))


def _places(keys: Array, size: int, height: Array) -> Array:
    """Where each of the sorted keys came from."""
    within, leaf = keys & ((1 << (height + _LEAF_BITS)) - 1), jnp.arange(len(keys), dtype=jnp.int32) // size
    return ((leaf >> height << height) + (within >> _LEAF_BITS)) * size + (within & (2**_LEAF_BITS - 1))
