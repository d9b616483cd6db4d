"""Whether a box is worse than a group's best point for every instance. Nodes are on the last axis.

The two ranges of values would be far too wide to compare, so their difference is bounded as a whole, by the mean-value
theorem in the data. The test is strict and so never drops the last minimiser, and no instance needs to know the point.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored, stores
from jaxopt_global.enclosure.graph.in_data import InData
from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.numerics.linalg import times, total


def middle_of(data: Interval) -> Array:
    return stored(jnp.clip(data.lo / 2 + data.hi / 2, *data))


def record_size(data: int) -> int:
    return 2 + 2 * data


def record(value: Interval, f: InData, rise: Array | float = 0.0) -> Array:
    """Of a point whose value is at most `rise` above `f`: the most for any data, that for the middle, and the slopes.

    The second entry ranks the points. Infinite entries stand for no point.
    """
    return jnp.concatenate([up(value.hi + rise, 1)[None], up(f.middle.hi + rise, 1)[None], *_slopes(f)])


@stores
def is_beaten(floor: Array, on_box: InData, at_centre: InData, fall: Array, data: Interval, best: Array) -> Array:
    """For the same data, the function is nowhere in the box more than `-fall` below its value at the centre."""
    middle = middle_of(data)
    radius = stored(jnp.where(data.hi > data.lo, up(jnp.maximum(data.hi - middle, middle - data.lo), 1), 0))
    from_centre = (at_centre.rough.hi < 0.5) & (_excess(at_centre, radius, best) > -fall)
    return (floor > best[0]) | (_excess(on_box, radius, best) > 0) | from_centre


def _slopes(f: InData) -> Interval:
    return Interval(*(jnp.where(f.rough.hi < 0.5, end, far) for end, far in zip(f.slopes, (-jnp.inf, jnp.inf))))


@stores
def _excess(f: InData, radius: Array, best: Array) -> Array:
    """`f` is above the best point's value by at least this much. NaN says nothing."""
    slopes, (least, most) = _slopes(f), jnp.split(best[2:], 2)
    apart = jnp.maximum(up(slopes.hi - least, 1), up(most - slopes.lo, 1))
    return down(down(f.middle.lo - best[1], 1) - up(total(times(radius, apart)), len(radius) + 4), 1)
