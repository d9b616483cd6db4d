"""Scores the sides of a box for the next cut. `kept` is what contraction has left of the box."""

import jax.numpy as jnp
from jax import Array

from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.search import bisect

_CURVED = 0.5  # how much wider the most curved side counts; the remainder may well come from another
_IDLE = 1 / 16  # the same for a side that the polynomial does not depend on
_SLIVER = 2.0**-10  # of the widest side


def by_curvature(box: Interval, kept: Interval, root: Interval, influence: Array) -> Array:
    """The widest side, with a lean to curved ones. The `influence` of a side is zero only if it has no slope either."""
    bent = la.finite_or(jnp.sqrt(influence) * (kept.hi - kept.lo) / (box.hi - box.lo), 0)
    lean = jnp.where(
        (influence == 0) & la.some(influence > 0), _IDLE, 1 + _CURVED * la.finite_or(bent / la.largest(bent), 0)
    )
    return bisect.relative_width(kept, root) * lean


def by_blame(box: Interval, kept: Interval, root: Interval, blame: Array) -> Array:
    """The side that accounts for most of the gaps between the lines.

    What remainders account for goes to the sides along which the program is bent, unless those are already slivers.
    Each function has the same vote. Since that does not fade with its gap, among several the widths must count too.
    """
    widths, (gaps, bends) = bisect.relative_width(kept, root), (blame[:, :-1], blame[:-1, -1])
    widths = la.finite_or(widths / la.largest(widths), 1)
    bends = la.finite_or(bends / la.total(bends), 0) * jnp.minimum(widths / _SLIVER, 1) + _SLIVER * widths
    votes = la.total(la.finite_or(gaps / la.total(gaps), 0), 1) / gaps.shape[1]
    votes = votes[:-1] + (votes[-1] + _SLIVER) * bends
    left = la.finite_or((kept.hi - kept.lo) / (box.hi - box.lo), 1)
    return votes * left if gaps.shape[1] == 1 else (votes + _IDLE) * widths
