"""Where to cut a box in two. Variables are on the leading axis and nodes on the last."""

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored, stores
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics.linalg import largest, some

# Slightly off centre: minimisers at round numbers would otherwise lie on the cuts, and so in many boxes.
_FRACTION = 0.4921875
_WIDE = 1e6


@stores
def cut_points(box: Interval) -> Array:
    """A point of each side: near the middle, or by order of magnitude on a huge or infinite side."""
    lo, hi = box

    start, far = jnp.maximum(jnp.maximum(lo, -hi), 0) + 2, jnp.maximum(-lo, hi)
    by_magnitude = jnp.where(hi >= -lo, 1, -1) * start * jnp.minimum(start, _WIDE / 10)
    point = jnp.where(far > _WIDE * start, by_magnitude, lo * (1 - _FRACTION) + hi * _FRACTION)
    return jnp.clip(jnp.where(jnp.isfinite(point), point, jnp.where(hi >= -lo, lo, hi)), lo, hi)


def free_sides(box: Interval, integers: Array | None) -> Array:
    """The flags of `regularity.Free`, as a tape takes them. There are none without integers."""
    return box.lo[:0] if integers is None else (~integers | (box.lo < box.hi)).astype(box.lo.dtype)


def can_cut(box: Interval, points: Array) -> Array:
    return (box.lo < points) & (points < box.hi) & (box.hi - box.lo > 1e4 * jnp.finfo(points.dtype).tiny)


def overflowed(bound: Array) -> Array:
    """Whether a bound stands for infinity, which enclosures do not reach."""
    return bound > jnp.finfo(bound.dtype).max / 64


def relative_width(box: Interval, root: Interval) -> Array:
    """Each side as a share of the root's. On a huge root side the scale is the side's own distance from zero."""
    full, near = root.hi - root.lo, jnp.maximum(jnp.maximum(box.lo, -box.hi), 0)
    return jnp.where(box.hi > box.lo, (box.hi - box.lo) / jnp.where(full < 10 * _WIDE, full, near + 10), 0)


def best_side(score: Array, possible: Array) -> tuple[Array, Array]:
    """A mask of the side with the highest score among the `possible` ones, and whether there is one."""
    score = jnp.where(possible, jnp.where(score > 0, score, 0), -1)
    score, top = stored((score, largest(score)))
    rank = jnp.arange(len(score), dtype=score.dtype)[:, None]
    return rank == largest(jnp.where(score == top, rank, -1)), top >= 0


def halves(box: Interval, side: Array, cuts: Array, two_faces: Array | None = None) -> tuple[Interval, Array]:
    """Two boxes, stacked, and whether they differ. They meet at `cuts` along `side`, or are its `two_faces`."""
    side, cuts = computed_once((side, cuts))
    starts, stops = (cuts if two_faces is None else jnp.where(two_faces, face, cuts) for face in (box.hi, box.lo))
    second = jnp.arange(2)[:, None, None] == 1
    return Interval(jnp.where(side & second, starts, box.lo), jnp.where(side & ~second, stops, box.hi)), some(side)
