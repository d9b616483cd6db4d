"""Expands the nodes of a quadratic on a box that has many variables, all of which may be coupled."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import fused
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.integers import inward
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, centred_forms, narrowing
from jaxopt_global.search.box.bounding import Bounded, Known
from jaxopt_global.search.box.expander import BoxExpander, outcome
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.part_data import PartData
from jaxopt_global.search.quadratic import on_box
from jaxopt_global.search.quadratic.on_box import Relaxation

FEWEST_VARIABLES = 10  # with fewer, the plain bounds are faster


@with_tables
class QuadraticExpander(BoxExpander):
    """It adds the semidefinite bound. A variable along which the function is concave or linear is set to each end."""

    round_length = 32
    patience = 256
    propagates_from = jnp.inf

    def _in_stages(self, block: Block) -> Expansion:
        cutoff, root = block.tol.cutoff(block.incumbent), PartData.read(block.data, self.size).root
        table, point, value, hidden = fused(self._evaluate)(block)

        def on_table(step: Callable[..., Any], *rest: Any) -> Any:
            return fused(lambda block, table, *rest: step(*self._read(block, table), *rest))(block, table, *rest)

        bounded = on_table(functools.partial(bounding.bound, rarely_convex=True))
        relaxed = on_table(_relax, bounded, root, block.live, cutoff)
        children, alive, lost = on_table(_divide, bounded, root, relaxed, hidden)
        # Whatever was cut away for being no better than the cutoff is bounded by it.
        return Expansion(children, alive, relaxed.bound, jnp.minimum(lost, cutoff), point, value)


def _relax(
    t: centred_forms.Taylor, known: Known, bounded: Bounded, root: Interval, live: Array, cutoff: Array
) -> Relaxation:
    box, _ = narrowing.contracted(t, known, bounded, root, root)
    frame, wanted = on_box.frame_of(box), live & known.smooth & (bounded.bound < cutoff)
    bound, (lo, hi), *rest = on_box.relaxed(on_box.on_cube(t, frame), frame, t.centre, wanted, cutoff)
    is_flat = _is_flat(t, known, box)
    kept = Interval(jnp.where(is_flat & (lo > box.lo), box.hi, lo), jnp.where(is_flat & (hi < box.hi), box.lo, hi))
    return Relaxation(jnp.maximum(bounded.bound, bound), inward(kept, known.integers), *rest)


def _is_flat(t: centred_forms.Taylor, known: Known, box: Interval) -> Array:
    """The sides on which one of the two ends is as good as any point between."""
    return known.smooth & (centred_forms.diagonal_range(t.hessian).hi <= 0) & (box.hi - box.lo < jnp.inf)


def _divide(
    t: centred_forms.Taylor, known: Known, bounded: Bounded, root: Interval, relaxed: Relaxation, hidden: Array
) -> tuple[Array, Array, Array]:
    box, t = relaxed.box, t._replace(gradient=bounded.gradient)
    cuts, two_faces = bisect.cut_points(box), _is_flat(t, known, box) & (box.lo < box.hi)
    score = jnp.where(relaxed.error == relaxed.error, relaxed.error, narrowing.smear(t, box, root, known.lipschitz))
    side, can_cut = bisect.best_side(score, bisect.can_cut(box, cuts) | two_faces)
    halves, cut = bisect.halves(box, side & can_cut, cuts, two_faces)
    newton_point = t.centre + bounded.step
    is_newton = la.every((newton_point >= box.lo) & (newton_point <= box.hi) | (box.lo == box.hi))
    guess = jnp.clip(jnp.where(is_newton, newton_point, relaxed.point), *halves)
    children = jnp.concatenate([*halves, narrowing.centres(halves, bounded, guess)], 1)
    remains, shrunk = ~known.outside & la.every(box.lo <= box.hi), la.some(box.hi - box.lo < t.box.hi - t.box.lo)
    return outcome(t, known, narrowing.Narrowed(children, remains, cut, shrunk), relaxed.bound, hidden)
