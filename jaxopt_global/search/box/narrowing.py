"""Contracts a box to where a minimiser can be, and cuts what is left. Nodes are on the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored, stores
from jaxopt_global.core.integers import inward
from jaxopt_global.enclosure.interval import Interval, meet
from jaxopt_global.numerics.linalg import every, largest, some, times
from jaxopt_global.search import bisect
from jaxopt_global.search.box import centred_forms
from jaxopt_global.search.box.bounding import Bounded, Known

_ENOUGH_CONTRACTION = 0.3  # a box with a side that shrank to this share is bounded again before it is cut


class Narrowed(NamedTuple):
    children: Array  # two cells
    remains: Array  # some of the box can hold a minimiser
    cut: Array  # the children are its halves; otherwise the first is all of it
    shrunk: Array  # enough to be worth another look without a cut


def narrow(
    t: centred_forms.Taylor,
    known: Known,
    bounded: Bounded,
    root: Interval,
    core: Interval,
    may_cut: Array | bool = True,
    within: Interval | None = None,
) -> Narrowed:
    """The walls of each instance lie between those of `root` and `core`, which for one instance are the same.

    Only the part `within` another box is kept.
    """
    t = t._replace(gradient=bounded.gradient)
    kept, two_faces = contracted(t, known, bounded, root, core)
    kept = kept if within is None else stored(inward(meet(kept, within), known.integers))
    halves, cut, shrunk = _halves(t, kept, root, two_faces, known.lipschitz, may_cut)
    children = jnp.concatenate([*halves, centres(halves, bounded, t.centre + bounded.step)], 1)
    return Narrowed(children, ~known.outside & every(kept.lo <= kept.hi), cut, shrunk)


@stores
def contracted(
    t: centred_forms.Taylor, known: Known, bounded: Bounded, root: Interval, core: Interval
) -> tuple[Interval, Array]:
    """The part of each box that can hold a global minimiser, and the sides on which only the two ends can.

    A point from which the function falls is no minimiser unless a wall of the root stops the fall. On an infinite
    box a minimiser need not exist, so there every face counts as a wall. So it does for an integer variable, whose
    fall also ends at the last whole number.
    """
    (lo, hi), finite = t.box, every(t.box.hi - t.box.lo < jnp.inf)
    newton, (least, most) = centred_forms.newton_range(t, bounded.coupled), bounded.gradient
    lipschitz, smooth = known.lipschitz, known.smooth
    wall_lo, wall_hi = (lo <= core.lo) | ~finite, (hi >= core.hi) | ~finite
    if (integers := known.integers) is not None:
        wall_lo, wall_hi = wall_lo | integers, wall_hi | integers
    rises, falls = lipschitz & (least >= 0) & (lo > -jnp.inf), lipschitz & (most <= 0) & (hi < jnp.inf)
    top = jnp.where(rises, jnp.where(least > 0, -jnp.inf, lo), jnp.where(smooth, newton.hi, jnp.inf))
    bottom = jnp.where(falls & ~rises, jnp.where(most < 0, jnp.inf, hi), jnp.where(smooth, newton.lo, -jnp.inf))
    concave = smooth & finite & (centred_forms.diagonal_range(t.hessian).hi < 0)
    top, bottom = jnp.where(concave & ~wall_hi, -jnp.inf, top), jnp.where(concave & ~wall_lo, jnp.inf, bottom)
    if integers is not None:
        top, bottom = jnp.where(integers, jnp.ceil(top), top), jnp.where(integers, jnp.floor(bottom), bottom)
    kept = Interval(
        jnp.maximum(lo, jnp.where(wall_hi, jnp.minimum(bottom, jnp.minimum(hi, core.hi)), bottom)),
        jnp.minimum(hi, jnp.where(wall_lo, jnp.maximum(top, jnp.maximum(lo, core.lo)), top)),
    )
    return kept, concave & (kept.lo < kept.hi) & (root.lo == core.lo) & (root.hi == core.hi)


@stores
def _halves(
    t: centred_forms.Taylor, box: Interval, root: Interval, two_faces: Array, lipschitz: Array, may_cut: Array | bool
) -> tuple[Interval, Array, Array]:
    """Both children of each contracted box, whether it was cut, and whether it shrank enough to go without."""
    cuts, width, before = bisect.cut_points(box), box.hi - box.lo, t.box.hi - t.box.lo
    side, cut = bisect.best_side(smear(t, box, root, lipschitz), bisect.can_cut(box, cuts) | two_faces)
    shrunk = some(width < jnp.where(cut, _ENOUGH_CONTRACTION, 1) * before)
    return *bisect.halves(box, side & cut & ~shrunk & may_cut, cuts, two_faces), shrunk


def smear(t: centred_forms.Taylor, box: Interval, root: Interval, lipschitz: Array) -> Array:
    """How far the function can move along each side. Without slopes, the sides' relative widths."""
    change = times(box.hi - box.lo, jnp.maximum(-t.gradient.lo, t.gradient.hi))
    return jnp.where(lipschitz & (largest(change) < jnp.inf), change, bisect.relative_width(box, root))


def centres(halves: Interval, bounded: Bounded, newton_point: Array) -> Array:
    """Newton's point if it is inside, which polishes the incumbent as the search goes.

    Otherwise the middle, or on a coarse box Baumann's (1988) centre, which leans downhill. On a monotone side
    that is the end itself, which also reaches a minimum on the edge of a domain.
    """
    middle, (least, most) = bisect.cut_points(halves), bounded.gradient
    lean = stored(jnp.where(bounded.coarse & (most - least < jnp.inf), 0.5 - most / (most - least), 0))
    leaning = middle + times(lean, halves.hi - halves.lo)
    downhill = jnp.where(least >= 0, halves.lo, jnp.where(most <= 0, halves.hi, leaning))
    near = every((newton_point >= halves.lo) & (newton_point <= halves.hi) | (halves.lo == halves.hi), 1)
    centre = jnp.where(near[:, None], newton_point, downhill)
    return jnp.where(jnp.isfinite(centre), jnp.clip(centre, *halves), middle)
