"""Where to cut a box in two. Variables are on the leading axis and nodes on the last."""

import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.linalg import argmax, largest
from jaxopt_global.enclosure.interval import Interval

# Slightly off centre: minimisers at round numbers would otherwise lie on the cuts, and so in many boxes.
_FRACTION = 0.4921875
_WIDE = 1e6


def cut_points(box: Interval) -> Array:
    """A point of each side: near the middle, or by order of magnitude on a huge or infinite side."""
    lo, hi = box

    def outward(near: Array, far: Array) -> Array:
        start = jnp.maximum(near, 0) + 2
        return jnp.minimum(start * start, jnp.sqrt(start) * jnp.sqrt(far))

    near = jnp.maximum(jnp.maximum(lo, -hi), 0)
    by_magnitude = jnp.where(hi >= -lo, outward(lo, hi), -outward(-hi, -lo))
    point = jnp.where(jnp.maximum(-lo, hi) > _WIDE * (near + 2), by_magnitude, lo * (1 - _FRACTION) + hi * _FRACTION)
    return jnp.clip(jnp.where(jnp.isfinite(point), point, jnp.where(hi >= -lo, lo, hi)), lo, hi)


def can_cut(box: Interval, points: Array) -> Array:
    return (box.lo < points) & (points < box.hi) & (box.hi - box.lo > 1e4 * jnp.finfo(points.dtype).tiny)


def relative_width(box: Interval, root: Interval) -> Array:
    """Each side as a share of the root's. On a huge root side the scale is the side's own distance from zero."""
    full, near = root.hi - root.lo, jnp.maximum(jnp.maximum(box.lo, -box.hi), 0)
    return jnp.where(box.hi > box.lo, (box.hi - box.lo) / jnp.where(full < 10 * _WIDE, full, near + 10), 0)


def best_side(score: Array, possible: Array) -> tuple[Array, Array]:
    """A mask of the side with the highest score among the `possible` ones, and whether there is one."""
    score = jnp.where(possible, jnp.where(score > 0, score, 0), -1)
    return jnp.arange(len(score))[:, None] == argmax(score), largest(score) >= 0
