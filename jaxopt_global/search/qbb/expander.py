"""One iteration of QBB on a block of simplices: coefficients, lower bound, upper bound, subdivision.

Nodes are on the last axis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.device import SIMPLEX_NODES
from jaxopt_global.backend.fusing import computed_once, fused, stored, stores
from jaxopt_global.backend.records import choose
from jaxopt_global.backend.replay import traced_once
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.interval import Interval, down
from jaxopt_global.local.polish import Start, newton_on_tape
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import each_column
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.part_data import PartData
from jaxopt_global.search.qbb import simplices
from jaxopt_global.search.qbb.terms import AtPoint, OverBox, Terms
from jaxopt_global.search.qbb.underestimator import (
    Underestimators,
    bound_without_solving,
    maximum_separation,
    newton_on_relaxation,
)
from jaxopt_global.search.repair import Repair, Repaired

_SMALLEST = 16  # a simplex no wider than this many times its blur is not divided


class _Simplex(NamedTuple):
    vertices: Array
    blur: Array  # how far rounded splits may have moved its faces

    @property
    def box(self) -> Interval:
        return Interval(
            down(la.smallest(self.vertices) - self.blur, 1), -down(-la.largest(self.vertices) - self.blur, 1)
        )

    def point(self, weights: Array) -> Array:
        inside = la.total(weights[:, None] * self.vertices)
        return jnp.clip(inside, la.smallest(self.vertices), la.largest(self.vertices))


class _Fit(NamedTuple):
    """How each function is underestimated on a simplex."""

    a: Array
    kept: Array  # its general terms are convex there, and are kept as they are
    bending: Array  # the Hessian of all the terms that are kept
    drift: Array  # how much the blur can change it


class SimplexExpander:
    """A cell is the vertices, then the blur. A part's data are read as `PartData`."""

    branches = 2
    round_length = 64
    width = SIMPLEX_NODES

    def __init__(self, lowered: Lowered, rule: Any, split: float, inner_steps: int, local_steps: int) -> None:
        self._rule, self._split, self._inner_steps, self._local_steps = rule, split, inner_steps, local_steps
        self._size = len(lowered.variables)
        self._terms, self._repair = Terms(lowered), Repair(lowered)
        self._expansion = TapedExpansion(lowered) if local_steps else None
        self._expand = traced_once(self._in_stages)

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block)

    def _in_stages(self, block: Block) -> Expansion:
        n = self._size
        simplex = _Simplex(block.cells[:-1].reshape(n + 1, n, -1), block.cells[-1])
        (root, data), box = PartData.read(block.data, n), simplex.box
        known = self._terms.over(box, data)
        live = block.live & ~la.some(known.undefined.lo > 0.5) & la.every((box.lo <= root.hi) & (box.hi >= root.lo))

        fit = _choose_coefficients(known, simplex, self._rule)
        point, bound = fused(self._lower_bound)(simplex, fit, root, data, live, block.tol.cutoff(block.incumbent))
        remains = live & (bound < jnp.inf)
        found = self._upper_bound(jnp.clip(point, *root), box, root, data, remains, block)
        children, divisible = _subdivide(simplex, self._split)

        going = remains & divisible & (bound < found.hidden_above)
        lost = jnp.where(remains & ~going, bound, jnp.inf)
        return Expansion(children, jnp.stack([going, going]), bound, lost, found.x, found.value)

    def _lower_bound(
        self, simplex: _Simplex, fit: _Fit, root: Interval, data: Array, live: Array, cutoff: Array
    ) -> tuple[Array, Array]:
        """The relaxation's minimiser, and its bound. The sides of the root box are its last rows."""
        interpolated, walls = _interpolate(self._terms.least_at(simplex.vertices, data), fit), _walls(simplex, root)
        a = jnp.pad(fit.a, ((0, len(walls)), (0, 0), (0, 0)))
        separation = maximum_separation(simplex.vertices, fit.a)

        def newton_step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            weights, y, best = carry
            x = computed_once(simplex.point(weights))
            values = stored(down(interpolated + _tangent_of_kept_terms(self._terms.at(x, data), fit, simplex, x), 1))
            best = jnp.maximum(best, bound_without_solving(values, separation))
            model = Underestimators(simplex.vertices, jnp.concatenate([values, walls]), a)
            bending = la.total(la.times(y[: len(values), None, None], fit.bending))
            wanted, model, bending = stored((live & (best < cutoff), model, bending))
            weights, y, bound = each_column(newton_on_relaxation, wanted, (model, bending, weights, y), carry)
            return weights, y, jnp.maximum(best, bound)

        centroid = jnp.full((self._size + 1, len(live)), 1 / (self._size + 1), a.dtype)
        y = jnp.broadcast_to(la.one_hot(0, len(a))[:, None], (len(a), len(live))).astype(a.dtype)
        weights, _, bound = la.repeat(self._inner_steps, newton_step, (centroid, y, jnp.full_like(cutoff, -jnp.inf)))
        return simplex.point(weights), bound

    def _upper_bound(
        self, point: Array, box: Interval, root: Interval, data: Array, wanted: Array, block: Block
    ) -> Repaired:
        """The relaxed minimiser, made feasible. If that is a new incumbent, the local search goes on from it."""

        def attempt(point: Array, wanted: Array) -> Repaired:
            return fused(self._repair)(point, point, root, data, wanted, block.incumbent, block.tol)._replace(
                middle=None
            )

        def search(found: Repaired, promising: Array) -> Array:
            near = Interval(
                jnp.minimum(jnp.maximum(box.lo, root.lo), found.x), jnp.maximum(jnp.minimum(box.hi, root.hi), found.x)
            )
            return fused(self._local_search)(found.x, near, data, promising, block.tol)

        if not self._local_steps:
            return attempt(point, wanted)

        # As a loop of at most two passes, this compiles the repair just once.
        def next_pass(carry: tuple[Repaired, Array, Array, Array]) -> tuple[Repaired, Array, Array, Array]:
            best, point, wanted, first = carry
            found = attempt(point, wanted)
            better = first | (found.value < best.value)
            x, value = choose(better, (found.x, found.value), (best.x, best.value))
            best = choose(first, found, best)._replace(x=x, value=value)
            promising = first & wanted & (found.value < block.tol.cutoff(block.incumbent))
            return (
                best,
                lax.cond(promising.any(), lambda: search(found, promising), lambda: point),
                promising,
                first & False,
            )

        nothing = jnp.full_like(block.incumbent, jnp.inf)
        start = Repaired(point, nothing, nothing, point[:0]), point, wanted, jnp.bool(True)
        return lax.while_loop(lambda carry: carry[2].any(), next_pass, start)[0]

    def _local_search(self, x: Array, box: Interval, data: Array, wanted: Array, tol: Tolerances) -> Array:
        def descend(x: Array, box: Interval, data: Array, tol: Tolerances) -> Array:
            assert self._expansion is not None
            no_bound = jnp.full((), -jnp.inf, x.dtype)
            start = Start(x, *box, no_bound, jnp.int32(self._local_steps), tol)
            return newton_on_tape(self._expansion, start, data)[0].x

        return each_column(descend, wanted, (x, box, data, tol), x)


def _choose_coefficients(known: OverBox, simplex: _Simplex, rule: Any) -> _Fit:
    hessian = known.general_hessian
    kept = computed_once(la.every(simplices.gerschgorin(hessian).lo >= 0, 1))  # the convexity test
    given = not isinstance(rule, str)
    a = jnp.asarray(rule, simplex.blur.dtype).reshape(-1, 1) if given else simplices.coefficients(hessian, rule)
    a = jnp.where(kept[:, None], 0, jnp.broadcast_to(a, known.gradient.lo.shape))
    of_general, of_convex = (h.lo / 2 + h.hi / 2 for h in (hessian, known.convex_hessian))
    steepness = la.total(jnp.maximum(-known.gradient.lo, known.gradient.hi), 1)
    drift = jnp.where(known.rough.hi > 0.5, jnp.inf, la.times(2 * simplex.blur, steepness))
    return _Fit(a, kept, of_convex + jnp.where(kept[:, None, None], of_general, 0), drift)


@stores
def _interpolate(at_vertices: AtPoint, fit: _Fit) -> Array:
    """The values at the vertices of the terms that are not kept."""
    values = down(at_vertices.concave + jnp.where(fit.kept[:, None], 0, at_vertices.general), 1)
    return down(values - fit.drift[:, None], 1)


def _walls(simplex: _Simplex, root: Interval) -> Array:
    """By how much each vertex lies beyond each side of the root box."""
    beyond = jnp.concatenate([root.lo - simplex.vertices, simplex.vertices - root.hi], 1).transpose(1, 0, 2)
    return down(down(beyond, 1) - simplex.blur, 1)


def _tangent_of_kept_terms(terms: AtPoint, fit: _Fit, simplex: _Simplex, x: Array) -> Array:
    """At `x`, as values at the vertices, rounded down."""
    kept, (convex, general) = fit.kept[:, None], (terms.convex_gradient, terms.general_gradient)
    value = down(terms.convex.lo + jnp.where(fit.kept, terms.general.lo, 0), 1)
    least = down(convex.lo + jnp.where(kept, general.lo, 0), 1)
    most = -down(-convex.hi - jnp.where(kept, general.hi, 0), 1)
    rises = la.times(jnp.where(simplex.vertices > x, least[:, None], most[:, None]), simplex.vertices - x)
    return down(value[:, None] + la.total(rises - (len(x) + 4) * epsilon(x) * jnp.abs(rises), 2), 1)


def _subdivide(simplex: _Simplex, split: float) -> tuple[Array, Array]:
    """The cells of both children, and whether they are still larger than their blur."""
    box, nodes = simplex.box, len(simplex.blur)
    blur = simplex.blur + 2 * epsilon(simplex.blur) * la.largest(jnp.maximum(-box.lo, box.hi))
    vertices = simplices.split_longest_edge(simplex.vertices, split).reshape(2, -1, nodes)
    cells = jnp.concatenate([vertices, jnp.broadcast_to(blur, (2, 1, nodes))], 1)
    return cells, la.largest(box.hi - box.lo) > _SMALLEST * blur
