"""For a search that wants every solution: the boxes that each part has found, merged and in order."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import choose
from jaxopt_global.enclosure.interval import Interval, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.numerics.scatter import positions, update_in_turn
from jaxopt_global.search.bisect import cut_points

_NOTHING, _DOUBTFUL, _UNIQUE = 0, 1, 2
_MULTIPLICITY = 6  # of a root whose blur counts as one cluster


class Find(NamedTuple):
    """A box that the search will not divide further. Variables are on the leading axis."""

    box: Interval
    region: Interval  # around the box; if that is `unique`, it holds no other solution either
    x: Array
    misfit: Array  # near x; boxes that merge keep the point with the least
    key: Interval  # what the search bounds: finds are ordered by it, and then by their variables
    found: Array
    unique: Array

    def packed(self) -> Array:
        kind = jnp.where(self.found, jnp.where(self.unique, _UNIQUE, _DOUBTFUL), _NOTHING).astype(self.x.dtype)
        return jnp.concatenate([*self.box, *self.region, self.x, jnp.stack([self.misfit, *self.key, kind])])


def find_in(box: Interval, region: Interval, misfit: Array, key: Interval, found: Array, unique: Array) -> Find:
    return Find(box, region, la.finite_or(box.lo / 2 + box.hi / 2, cut_points(box)), misfit, key, found, unique)


def unpacked(numbers: Array) -> Find:
    lo, hi, outer_lo, outer_hi, x = jnp.split(numbers[:-4], 5)
    misfit, least, most, kind = numbers[-4:]
    boxes = Interval(lo, hi), Interval(outer_lo, outer_hi)
    return Find(*boxes, x, misfit, Interval(least, most), kind != _NOTHING, kind == _UNIQUE)


class Finds(NamedTuple):
    """Holds the solutions that each part has found."""

    rows: Array  # packed, one to a slot
    beyond: Array  # the least key of those that found no slot
    enough: Array  # from then on, no key above this is wanted
    doubts: Array  # how many came that were not unique


def no_finds(x: Array, slots: int) -> Finds:
    (parts, size), dtype = x.shape, x.dtype
    rows = jnp.zeros((parts, slots, 5 * size + 4), dtype)
    return Finds(rows, *jnp.full((2, parts), jnp.inf, dtype), jnp.zeros(parts, jnp.int32))  # type: ignore[call-arg]


def recorded(finds: Finds, part: Array, new: Find, ceiling: Array) -> Finds:
    """With those of a block, which are on the last axis. Any whose key is above the `ceiling` are let go."""
    return update_in_turn(_insert, finds, part, stored((new.packed().T, ceiling)), new.found & (new.key.lo <= ceiling))


def _insert(own: Finds, news: tuple[Array, Array]) -> Finds:
    (row, ceiling), old, slots = news, unpacked(own.rows.T), len(own.rows)
    is_doubtful = ~unpacked(row).unique

    def absorb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, kept, touching = carry
        k = la.argmax(touching)
        row, kept = stored(
            (_merged(unpacked(row), unpacked(la.at(own.rows, k))).packed(), kept & ~la.one_hot(k, slots))
        )
        return row, kept, kept & _touches(old, unpacked(row))

    kept = stored(old.found & (old.key.lo <= ceiling))
    touching = stored(kept & _touches(old, unpacked(row)))
    # The pieces of a cluster come in any order, so when the slots run out the nearest two may be joined.
    new = unpacked(row)
    distance = la.largest(_gaps(old.box, new.box) / (1 + jnp.abs(new.x))[:, None])
    distance = stored(jnp.where(kept & ~old.unique, distance, jnp.inf))
    is_crowded = la.every(kept) & is_doubtful & ~la.some(touching)
    touching |= is_crowded & la.one_hot(la.argmin(distance), slots) & (distance <= epsilon(row) ** (1 / _MULTIPLICITY))
    row, kept, _ = lax.while_loop(lambda carry: la.some(carry[2]), absorb, (row, kept, touching))

    (order, count), slot = positions(kept), jnp.arange(slots + 1, dtype=jnp.int32)
    place = stored(la.total((kept & _precedes(old, unpacked(row))).astype(jnp.int32)))
    others = la.take(own.rows, stored(la.take(order, jnp.minimum(slot - (slot > place), slots - 1))))
    rows = stored(jnp.where((slot == place)[:, None], row, jnp.where((slot <= count)[:, None], others, 0)))
    keys, overflows = unpacked(rows.T).key, count == slots
    beyond, enough = (jnp.where(overflows, key, jnp.inf) for key in (keys.lo[-1], up(la.largest(keys.hi))))
    return Finds(rows[:-1], jnp.minimum(own.beyond, beyond), jnp.minimum(own.enough, enough), own.doubts + is_doubtful)


def _gaps(old: Interval, new: Interval) -> Array:
    return jnp.maximum(old.lo - new.hi[:, None], new.lo[:, None] - old.hi)


def _touches(old: Find, new: Find) -> Array:
    """Rounding frays the edge of a cluster, so doubtful boxes need only come close."""
    size = la.finite_or(jnp.maximum(old.box.hi - old.box.lo, (new.box.hi - new.box.lo)[:, None]), 0)
    return la.every(_gaps(old.box, new.box) <= jnp.where(old.unique | new.unique, 0, size / 2))


def _precedes(old: Find, new: Find) -> Array:
    """By the first coordinate in which they are apart, so that rounding never decides."""
    lo, hi, new_lo, new_hi = (
        jnp.concatenate([key[None], box]) for find in (old, new) for key, box in zip(find.key, find.box)
    )
    coordinate = jnp.arange(len(lo), dtype=lo.dtype)[:, None]
    below, above = (
        la.smallest(jnp.where(f, coordinate, jnp.inf)) for f in (hi < new_lo[:, None], new_hi[:, None] < lo)
    )
    return below <= above


def _merged(a: Find, b: Find) -> Find:
    def covers(find: Find, other: Find) -> Array:
        return find.unique & la.every((find.region.lo <= other.box.lo) & (other.box.hi <= find.region.hi))

    hull = Interval(jnp.minimum(a.box.lo, b.box.lo), jnp.maximum(a.box.hi, b.box.hi))
    key, better = Interval(*map(jnp.minimum, a.key, b.key)), choose(a.misfit < b.misfit, a, b)
    both = better._replace(box=hull, region=hull, key=key, unique=jnp.bool(False))
    return choose(covers(b, a), b, choose(covers(a, b), a, both))
