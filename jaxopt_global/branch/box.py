"""Expands the nodes of a problem whose only constraint is its box. A cell is (lower, upper, centre)."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxopt_global.branch import bisect, taylor
from jaxopt_global.branch.pool import Block, Expansion
from jaxopt_global.core.compat import fused, on_cpu
from jaxopt_global.core.linalg import every, largest, some, times
from jaxopt_global.enclosure import regularity
from jaxopt_global.enclosure.derivatives import Differentiator
from jaxopt_global.enclosure.enclose import lane_width
from jaxopt_global.enclosure.graph import Node
from jaxopt_global.enclosure.interval import Interval, meet
from jaxopt_global.enclosure.tape import Tape

_ENOUGH_CONTRACTION = 0.25  # a box whose every side shrank to this share is bounded again before it is cut


class BoxExpander:
    """A lane's data are its root box, then the values of `data`."""

    round_length = 256

    def __init__(self, objective: Node, variables: Sequence[Node], data: Sequence[Node]) -> None:
        graph, self.size = objective.graph, len(variables)
        calculus, centre = Differentiator(variables), [graph.variable() for _ in variables]
        gradient, undefined = calculus.gradient(objective), regularity.undefined(graph)(objective)
        flags = [undefined, regularity.rough(graph)(objective), regularity.kinked(graph)(objective)]
        at_centre = graph.substitute([objective, *gradient], dict(zip(variables, centre)))
        outputs = [*flags, objective, *at_centre, *gradient, *calculus.hessian(objective)]
        self._enclosures = Tape([*variables, *centre, *data], outputs)
        # At the edge of a domain, only plain arithmetic can tell whether the user's function has a value.
        self._values = None if undefined is graph.zero else Tape([*variables, *data], [objective, undefined])

    def block_width(self, lanes: int) -> int:
        return min(lane_width(self._enclosures.slots), 256 if lanes >= 16 else 32 if on_cpu() else 2048, 256 if on_cpu() else 2**16)

    def __call__(self, block: Block) -> Expansion:
        return fused(self._expand)(block)

    def _expand(self, block: Block) -> Expansion:
        n = self.size
        lo, hi, centre = jnp.split(block.cells, 3)
        root_lo, root_hi, data = jnp.split(block.data, [n, 2 * n])
        box, root = Interval(lo, hi), Interval(root_lo, root_hi)
        rows = self._enclosures.intervals(jnp.concatenate([lo, centre, data]), jnp.concatenate([hi, centre, data]))

        def part(start: int, *shape: int) -> Interval:
            return Interval(*(end[start : start + n ** len(shape)].reshape(*shape, -1) for end in rows))

        outside, lipschitz = rows.lo[0] > 0.5, rows.hi[1] < 0.5
        smooth = lipschitz & (rows.hi[2] < 0.5)
        t = taylor.Taylor(box, centre, part(4), part(5, n), part(5 + n, n), part(5 + 2 * n, n, n))
        coupled = taylor.coupled_slope(t)
        sharper = meet(t.gradient, taylor.second_order_gradient(t, coupled))
        t = t._replace(gradient=Interval(*(jnp.where(smooth, a, b) for a, b in zip(sharper, t.gradient))))
        convex_bound, step = taylor.convex_bound_and_step(t)
        bound = jnp.maximum(rows.lo[3], jnp.where(lipschitz, taylor.mean_value_bound(t), -jnp.inf))
        bound = jnp.where(smooth, jnp.maximum(bound, jnp.maximum(convex_bound, taylor.separable_bound(t))), bound)

        kept, two_faces = _contract(t, root, taylor.newton_range(t, coupled), lipschitz, smooth)
        children, cut, shrunk = _branch(t, kept, root, two_faces, lipschitz, jnp.where(smooth, centre + step, jnp.nan))
        noise = t.value.hi - t.value.lo
        exhausted = (lipschitz & (bound >= t.value.lo - noise) & (noise < jnp.inf)) | (bound > jnp.finfo(lo.dtype).max / 64)
        remains = ~outside & every(kept.lo <= kept.hi)
        going = remains & ~exhausted & (cut | shrunk)
        return Expansion(
            children=children,
            alive=jnp.stack([going, going & ~shrunk]),
            bound=bound,
            lost=jnp.where(remains & ~going, bound, jnp.inf),
            point=centre,
            value=self._value(centre, data, t.value),
        )

    def _value(self, centre: Array, data: Array, enclosure: Interval) -> Array:
        if self._values is None:
            return enclosure.hi
        value, undefined = self._values.points(jnp.concatenate([centre, data]))
        return jnp.where((undefined < 0.5) & (value > -jnp.inf), value, jnp.inf)


def _contract(t: taylor.Taylor, root: Interval, newton: Interval, lipschitz: Array, smooth: Array) -> tuple[Interval, Array]:
    """The part of each box that can hold a global minimiser, and the sides on which only the two ends can.

    A point from which the function falls is no minimiser unless a wall of the root stops the fall. On an infinite
    box a minimiser need not exist, so there every face counts as a wall.
    """
    (lo, hi), finite = t.box, every(t.box.hi - t.box.lo < jnp.inf)
    wall_lo, wall_hi = (lo == root.lo) | ~finite, (hi == root.hi) | ~finite
    rises, falls = (lipschitz & (t.gradient.lo >= 0)) & (lo > -jnp.inf), (lipschitz & (t.gradient.hi <= 0)) & (hi < jnp.inf)
    top = jnp.where(rises, jnp.where(t.gradient.lo > 0, -jnp.inf, lo), jnp.where(smooth, newton.hi, jnp.inf))
    bottom = jnp.where(falls & ~rises, jnp.where(t.gradient.hi < 0, jnp.inf, hi), jnp.where(smooth, newton.lo, -jnp.inf))
    concave = smooth & finite & (taylor.diagonal_range(t.hessian).hi < 0)
    top, bottom = jnp.where(concave & ~wall_hi, -jnp.inf, top), jnp.where(concave & ~wall_lo, jnp.inf, bottom)
    kept = Interval(
        jnp.maximum(lo, jnp.where(wall_hi, jnp.minimum(bottom, hi), bottom)),
        jnp.minimum(hi, jnp.where(wall_lo, jnp.maximum(top, lo), top)),
    )
    return kept, concave & (kept.lo < kept.hi)


def _branch(
    t: taylor.Taylor, box: Interval, root: Interval, two_faces: Array, lipschitz: Array, newton_point: Array
) -> tuple[Array, Array, Array]:
    """Both children of each contracted box, whether it can be cut, and whether the first child is all of it."""
    points, width, before = bisect.cut_points(box), box.hi - box.lo, t.box.hi - t.box.lo
    smear = times(width, jnp.maximum(-t.gradient.lo, t.gradient.hi))
    score = jnp.where(lipschitz & (largest(smear) < jnp.inf), smear, bisect.relative_width(box, root))
    side, cut = bisect.best_side(score, bisect.can_cut(box, points) | two_faces)
    shrunk = some(width < before) & (~cut | every((width <= _ENOUGH_CONTRACTION * before) & (width < jnp.inf)))
    side &= ~shrunk
    left = Interval(box.lo, jnp.where(side, jnp.where(two_faces, box.lo, points), box.hi))
    right = Interval(jnp.where(side, jnp.where(two_faces, box.hi, points), box.lo), box.hi)

    def cell(child: Interval) -> Array:
        # Newton's point polishes the incumbent as the search goes. Downhill ends reach minima on a domain's edge.
        middle = bisect.cut_points(child)
        downhill = jnp.where(t.gradient.lo >= 0, child.lo, jnp.where(t.gradient.hi <= 0, child.hi, middle))
        near = every((newton_point >= child.lo) & (newton_point <= child.hi) | (child.lo == child.hi))
        centre = jnp.clip(jnp.where(near, newton_point, downhill), *child)
        return jnp.concatenate([*child, jnp.where(jnp.isfinite(centre), centre, middle)])

    return jnp.stack([cell(left), cell(right)]), cut, shrunk
