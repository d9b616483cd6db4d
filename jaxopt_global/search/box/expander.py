"""Expands the nodes of a problem whose only constraint is its box. A cell is (lower, upper, centre)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.enclosure.graph import points, regularity
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.poles import sharpened
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.kernels.device import lane_width
from jaxopt_global.kernels.fusing import fused, stored, stores
from jaxopt_global.kernels.linalg import every, largest, some, times
from jaxopt_global.kernels.replay import traced_once
from jaxopt_global.search import bisect
from jaxopt_global.search.box import taylor
from jaxopt_global.search.forest import Block, Expansion

_ENOUGH_CONTRACTION = 0.3  # a box with a side that shrank to this share is bounded again before it is cut


class _Outputs(NamedTuple):
    """Of the tape. The first three are flags."""

    undefined: Any
    rough: Any
    kinked: Any
    natural: Any
    centre_value: Any
    centre_gradient: Any
    gradient: Any
    hessian: Any
    judged: Any  # what is `Watched` at the centre and at the middle, as far as either is needed


class _Known(NamedTuple):
    natural: Interval
    outside: Array  # the function is undefined on the whole box
    lipschitz: Array
    smooth: Array


class _Bounded(NamedTuple):
    bound: Array
    gradient: Interval  # the sharpest enclosure
    coupled: Interval
    step: Array  # Newton's, or NaN
    coarse: Array  # the box is still so wide that second-order bounds lose


class BoxExpander:
    """A lane's data are its root box, then the values of `data`."""

    branches = 2
    round_length = 1024

    def __init__(self, objective: Node, variables: Sequence[Node], data: Sequence[Node]) -> None:
        graph, self.size = objective.graph, len(variables)
        calculus, centre = Differentiator(variables), [graph.variable() for _ in variables]
        gradient, undefined = calculus.gradient(objective), regularity.undefined(graph)(objective)
        rough, kinked = regularity.rough(graph)(objective), regularity.kinked(graph)(objective)
        value, *slope = graph.substitute([objective, *gradient], dict(zip(variables, centre)))
        # A centre may lie on a jump or an edge. The middle is then a second try, and shows what rounding hides.
        middle = [graph.variable() for _ in variables] if points.has_edges(objective) else []
        nan = points.watched([objective]).undefined
        self._judged = [place for place in (centre, middle) if place and (middle or nan is not graph.zero)]
        copies = (graph.substitute([nan, objective], dict(zip(variables, place))) for place in self._judged)
        judged = tuple(points.Watched(nan, copy, []) for nan, copy in copies)
        (natural,) = sharpened([objective])
        outputs = _Outputs(
            undefined, rough, kinked, natural, value, slope, gradient, calculus.hessian(objective), judged
        )
        self._enclosures = Tape([variables, centre, middle, data], outputs)
        self.width = lane_width(self._enclosures.slots)
        self._expand = traced_once(self._in_stages)

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block.cells, block.data, block.tol.allowed_gap(block.incumbent))

    def _in_stages(self, cells: Array, data: Array, gap: Array) -> Expansion:
        # Separate routines compile side by side, and faster than one long one.
        table, point, value, hidden = fused(self._evaluate)(cells, data, gap)
        bounded = fused(lambda cells, table: _bound(*self._read(cells, table)))(cells, table)
        divide = fused(lambda cells, table, *rest: _divide(*self._read(cells, table), *rest))
        children, alive, lost = divide(cells, table, data, bounded, hidden)
        return Expansion(children, alive, bounded.bound, lost, point, value)

    def _evaluate(self, cells: Array, data: Array, gap: Array) -> tuple[Array, Array, Array, Array]:
        """The tape's table, a point with its proved value, and whether rounding hides the box."""
        (lo, hi, centre), data = jnp.split(cells, 3), data[2 * self.size :]
        places = [centre, bisect.cut_points(Interval(lo, hi))] if len(self._judged) == 2 else [centre]
        table = self._enclosures.table(Interval(lo, hi), *places, data)
        found, hidden = self._enclosures.read(table), jnp.zeros(len(gap), bool)
        if not self._judged:
            return table, centre, found.centre_value.hi, hidden
        verdicts = list(map(points.read_verdict, found.judged))
        values = [verdict.proved_value(jnp.zeros_like(gap)) for verdict in verdicts]
        if len(places) == 2:
            hidden = verdicts[1].hides(found.natural, gap)
        return table, jnp.where(values[-1] < values[0], places[-1], centre), jnp.minimum(values[0], values[-1]), hidden

    def _read(self, cells: Array, table: Array) -> tuple[taylor.Taylor, _Known]:
        (lo, hi, centre), f = jnp.split(cells, 3), self._enclosures.read(table)
        t = taylor.Taylor(Interval(lo, hi), centre, f.centre_value, f.centre_gradient, f.gradient, f.hessian)
        return t, _Known(f.natural, f.undefined.lo > 0.5, f.rough.hi < 0.5, f.rough.hi + f.kinked.hi < 0.5)


def _bound(t: taylor.Taylor, known: _Known) -> _Bounded:
    coupled = taylor.coupled_slope(t)
    t = t._replace(gradient=taylor.sharpest_gradient(t, coupled, known.smooth))
    convex, step = taylor.convex_bound_and_step(t)
    first = jnp.maximum(known.natural.lo, jnp.where(known.lipschitz, taylor.mean_value_bound(t), -jnp.inf))
    second = jnp.where(known.smooth, jnp.maximum(convex, taylor.separable_bound(t)), -jnp.inf)
    first, second = stored((first, second))
    return _Bounded(
        jnp.maximum(first, second), t.gradient, coupled, jnp.where(known.smooth, step, jnp.nan), first > second
    )


def _divide(
    t: taylor.Taylor, known: _Known, data: Array, bounded: _Bounded, hidden: Array
) -> tuple[Array, Array, Array]:
    bound = bounded.bound
    t, root = t._replace(gradient=bounded.gradient), Interval(*jnp.split(data[: 2 * len(t.centre)], 2))
    kept, two_faces = _contract(t, root, bounded.coupled, known.lipschitz, known.smooth)
    halves, cut, shrunk = _halves(t, kept, root, two_faces, known.lipschitz)
    children = jnp.concatenate([*halves, _centres(halves, bounded, t.centre + bounded.step)], 1)
    # Cutting cannot lift a bound that only rounding keeps below the value, or one that has overflowed.
    noise = t.value.hi - t.value.lo
    exhausted = (known.lipschitz & (bound >= t.value.lo - noise) & (noise < jnp.inf)) | bisect.overflowed(bound)
    remains = ~known.outside & every(kept.lo <= kept.hi)
    going = remains & ~exhausted & ~hidden & (cut | shrunk)
    return children, jnp.stack([going, going & ~shrunk]), jnp.where(remains & ~going, bound, jnp.inf)


@stores
def _contract(
    t: taylor.Taylor, root: Interval, coupled: Interval, lipschitz: Array, smooth: Array
) -> tuple[Interval, Array]:
    """The part of each box that can hold a global minimiser, and the sides on which only the two ends can.

    A point from which the function falls is no minimiser unless a wall of the root stops the fall. On an infinite
    box a minimiser need not exist, so there every face counts as a wall.
    """
    (lo, hi), finite = t.box, every(t.box.hi - t.box.lo < jnp.inf)
    newton = taylor.newton_range(t, coupled)
    wall_lo, wall_hi = (lo == root.lo) | ~finite, (hi == root.hi) | ~finite
    rises, falls = (
        (lipschitz & (t.gradient.lo >= 0)) & (lo > -jnp.inf),
        (lipschitz & (t.gradient.hi <= 0)) & (hi < jnp.inf),
    )
    top = jnp.where(rises, jnp.where(t.gradient.lo > 0, -jnp.inf, lo), jnp.where(smooth, newton.hi, jnp.inf))
    bottom = jnp.where(
        falls & ~rises, jnp.where(t.gradient.hi < 0, jnp.inf, hi), jnp.where(smooth, newton.lo, -jnp.inf)
    )
    concave = smooth & finite & (taylor.diagonal_range(t.hessian).hi < 0)
    top, bottom = jnp.where(concave & ~wall_hi, -jnp.inf, top), jnp.where(concave & ~wall_lo, jnp.inf, bottom)
    kept = Interval(
        jnp.maximum(lo, jnp.where(wall_hi, jnp.minimum(bottom, hi), bottom)),
        jnp.minimum(hi, jnp.where(wall_lo, jnp.maximum(top, lo), top)),
    )
    return kept, concave & (kept.lo < kept.hi)


@stores
def _halves(
    t: taylor.Taylor, box: Interval, root: Interval, two_faces: Array, lipschitz: Array
) -> tuple[Interval, Array, Array]:
    """Both children of each contracted box, whether it can be cut, and whether the first child is all of it."""
    cuts, width, before = bisect.cut_points(box), box.hi - box.lo, t.box.hi - t.box.lo
    smear = times(width, jnp.maximum(-t.gradient.lo, t.gradient.hi))
    score = jnp.where(lipschitz & (largest(smear) < jnp.inf), smear, bisect.relative_width(box, root))
    side, cut = bisect.best_side(score, bisect.can_cut(box, cuts) | two_faces)
    shrunk = some(width < jnp.where(cut, _ENOUGH_CONTRACTION, 1) * before)
    ends = Interval(jnp.where(two_faces, box.hi, cuts), jnp.where(two_faces, box.lo, cuts))
    return bisect.halves(box, stored(side & ~shrunk), ends), cut, shrunk


def _centres(halves: Interval, bounded: _Bounded, newton_point: Array) -> Array:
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
