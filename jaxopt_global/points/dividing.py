"""Whether a contracted box is cut, looked at again, or reported. A cell is (lower, upper, margin).

The tests run on the box widened by its margin, so that they can also prove a solution that lies on its edge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored, stores
from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.points.krawczyk import Image, least_margin
from jaxopt_global.search import bisect

_ENOUGH_CONTRACTION = 0.5
_FINEST = 16  # ulps of a side that is not cut
_DOUBTS_A_DOUBLING = 256  # of the finest side, so that a continuum is covered by a bounded number of boxes


class Cell(NamedTuple):
    box: Interval
    margin: Array  # it may have further rows, for unknowns that are never cut


class Division(NamedTuple):
    children: Array
    alive: Array
    is_final: Array


def read(cells: Array, size: int) -> Cell:
    return Cell(Interval(cells[:size], cells[size : 2 * size]), cells[2 * size :])


@stores
def widened(box: Interval, margin: Array) -> Interval:
    margin += least_margin(margin)
    return Interval(down(box.lo - margin, 4), up(box.hi + margin, 4))


def divide(
    cell: Cell,
    kept: Interval,
    remains: Array,
    root: Interval,
    jacobian: Interval,
    image: Image,
    doubts: Array,
    is_enough: Array | bool = True,
) -> Division:
    """Only the part `kept` of the box can hold a solution. The `jacobian` weighs the sides, if it is finite.

    A converged image inside the box ends the work, if that `is_enough`.
    """
    width, cuts, slopes = kept.hi - kept.lo, bisect.cut_points(kept), _weights(jacobian, cell.box)
    is_weighed = la.every(slopes * (cell.box.hi - cell.box.lo) < jnp.inf) & la.some(slopes > 0)

    def scores(box: Interval) -> Array:
        return jnp.where(is_weighed, slopes * (box.hi - box.lo), bisect.relative_width(box, root))

    eps, margin = epsilon(width), cell.margin[: len(width)]
    is_wide = width > margin + eps * (_FINEST * jnp.abs(cuts) + eps**0.5 * jnp.minimum(root.hi - root.lo, 1))
    is_coarse = bisect.relative_width(kept, root) >= eps * (
        jnp.exp2(doubts.astype(width.dtype) / _DOUBTS_A_DOUBLING) - 1
    )
    side, cut = bisect.best_side(scores(kept), bisect.can_cut(kept, cuts) & is_wide & is_coarse & ~image.is_converged)
    shrunk = la.largest(scores(kept)) < _ENOUGH_CONTRACTION * la.largest(scores(cell.box))
    halves, cut = bisect.halves(kept, side & cut & ~shrunk, cuts)

    lacks_margin = image.is_converged & la.some(image.margin > 2 * cell.margin)
    going = computed_once(remains & ~(image.is_inside & image.is_converged & is_enough) & (cut | shrunk | lacks_margin))
    children = jnp.concatenate([*halves, jnp.broadcast_to(image.margin, (2, *image.margin.shape))], 1)
    return Division(children, jnp.stack([going, going & cut]), remains & ~going)


def _weights(jacobian: Interval, box: Interval) -> Array:
    """Each equation has the same say in where to cut, whatever its scale (Trombettoni and others, 2011)."""
    steepest = stored(jnp.maximum(-jacobian.lo, jacobian.hi))
    change = stored(la.total(steepest * (box.hi - box.lo), 1))
    return stored(la.total(la.ratio(steepest, change[:, None], change[:, None] != 0, 0)))
