"""Expands nodes by the Taylor models of a problem's functions. A cell is (lower, upper)."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, fused
from jaxopt_global.core.integers import inward, nearest
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.points import Verdict, rounding_floor
from jaxopt_global.enclosure.interval import Interval, between, down, pad, up
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, Polynomial, constant, padded
from jaxopt_global.enclosure.taylor.modelled import Modelled, model_of, verdict_on
from jaxopt_global.jaxpr.hoisting import hoisted
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import if_needed
from jaxopt_global.search import bisect
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.part_data import PartData
from jaxopt_global.search.quadratic import cube
from jaxopt_global.search.quadratic.cube import Quadratic
from jaxopt_global.search.taylor import lagrangian

_ENOUGH_CONTRACTION = 0.5  # a box whose sides all shrank to this share is bounded again before it is cut
_CURVED = 0.5  # how much wider the most curved side counts; the remainder may well come from another
_IDLE = 1 / 16  # the same for a side that the polynomial does not depend on
_NARROW = 2.0**-6  # of the root; on a wider box a large remainder is seldom rounding
_FEASIBLE_SHARE = 0.1  # of the tolerance; a point that used all of it would be better than any that the polish finds


class _Bounded(NamedTuple):
    bound: Array
    empty: Array  # no point is feasible
    kept: Interval  # the part of the box that may beat the incumbent
    point: Array
    is_telling: Array  # that point may beat the incumbent, or show that rounding is all that is left
    influence: Array  # each variable's part in the curvature; zero only if it has no slope either


class TaylorExpander:
    """Reads a part's data as `PartData`, whose values are the slack of each row if there are integers.

    `shared` is what the functions compute from their own data alone.
    """

    branches = 2
    round_length = 8
    patience = 2048

    def __init__(self, modelled: Modelled, like: Array, width: int) -> None:
        functions, degree = modelled
        self.width, self._basis, self._inequalities = width, Basis(len(like), degree, like.dtype), functions[1].size
        points: Any = jax.ShapeDtypeStruct((len(like), width), like.dtype)
        for_boxes, self._models = hoisted(
            lambda fs, box: _searched(*model_of(fs, box, degree)), functions, Interval(points, points)
        )
        for_points, self._judge = hoisted(verdict_on, functions, points)
        self.shared = for_boxes, for_points

    def cell_around(self, x: Array, data: Array) -> Array:
        return jnp.tile(x, 2)

    def __call__(self, block: Block) -> Expansion:
        root, slacks = PartData.read(block.data, self._basis.variables)
        box = inward(Interval(*jnp.split(block.cells, 2)), block.integers)
        model, invalid = self._models(block.shared[0], box)
        q = quadratic_part(self._basis, model.expanded)
        if len(slacks):
            slacks = jnp.pad(slacks, ((1, 0), (0, 0)))
            q = q._replace(slack=q.slack + slacks)
            model = model._replace(range=Interval(model.range.lo - slacks, model.range.hi + slacks))
        guide = computed_once(lagrangian.multipliers_and_point(q, self._inequalities)) if len(q.centre) > 1 else None
        bound = fused(functools.partial(_bound, self._basis, self._inequalities))
        bounded = bound(box, root, model.range, model.void, q, guide, block.incumbent)
        kept, point = inward(bounded.kept, block.integers), nearest(bounded.point, box, block.integers)
        bounded = bounded._replace(kept=kept, point=point)
        judge = functools.partial(self._judge, block.shared[1], bounded.point)
        verdict = if_needed((block.live & bounded.is_telling).any(), judge, lambda: _unjudged(bounded.point))
        natural = jax.tree.map(lambda end: end[0], model.range)
        found = fused(_divide)(box, root, bounded, natural, verdict, block.incumbent, block.tol)
        found = found if block.integers is None else found.unless(la.some(box.lo > box.hi))
        return found._replace(fault=jnp.broadcast_to(first_status((invalid, Status.INVALID)), self.width))


def _searched(model: Model, invalid: Array) -> tuple[Model, Array]:
    """Only points need to be free of doubt."""
    return model._replace(doubt=None), invalid


def _unjudged(points: Array) -> Verdict:
    endless = jnp.full_like(points[0], jnp.inf)
    return Verdict(Interval(-endless, endless), endless, Interval(jnp.zeros_like(endless), jnp.ones_like(endless)))


def _bound(
    basis: Basis,
    inequalities: int,
    box: Interval,
    root: Interval,
    reach: Interval,
    void: Array,
    q: Quadratic,
    guide: tuple[Array, Array] | None,
    incumbent: Array,
) -> _Bounded:
    row = np.arange(len(reach.lo))[:, None]
    empty = la.some(void | ((row > 0) & (reach.lo > 0)) | ((row > inequalities) & (reach.hi < 0)))
    slopes = la.total(jnp.abs(q.slope), 1)
    if guide is None:
        q = jax.tree.map(lambda a: a[..., 0, :], q)
        found = cube.lowest(q)
        point = found.point
    else:
        y, point = guide
        q, found, refuted = lagrangian.lowest(basis, q, y)
        empty |= refuted
    kept, point = _part_of(box, cube.below(found, incumbent)), _point_of(box, point)
    point = jnp.where(la.some(slopes > 0) & jnp.isfinite(point), point, bisect.cut_points(box))
    influence = la.total(jnp.abs(q.hessian)) + basis.eps * slopes
    is_flat = (la.total(jnp.abs(q.slope)) < q.slack) & (la.largest(bisect.relative_width(box, root)) < _NARROW)
    is_telling = ~(found.bound + q.slack >= incumbent) | is_flat
    return _Bounded(jnp.maximum(reach.lo[0], found.bound), empty, kept, point, is_telling, influence)


def _part_of(box: Interval, part: Interval) -> Interval:
    """What stands for that part of the cube, rounded outward."""
    middle, _, _, half = constant(between(*box))
    error = pad(jnp.abs(middle) + half, 2)
    lo, hi = down(middle + half * part.lo - error), up(middle + half * part.hi + error)
    return Interval(jnp.where(lo > box.lo, lo, box.lo), jnp.where(hi < box.hi, hi, box.hi))


def _point_of(box: Interval, u: Array) -> Array:
    """A face of the cube gives that of the box exactly. An infinite side gives NaN."""
    middle, _, _, half = constant(between(*box))
    point = jnp.where(jnp.abs(u) < 1, jnp.clip(middle + half * u, *box), jnp.where(u > 0, box.hi, box.lo))
    return jnp.where(half < jnp.inf, point, jnp.nan)


def _divide(
    box: Interval,
    root: Interval,
    bounded: _Bounded,
    natural: Interval,
    verdict: Verdict,
    incumbent: Array,
    tol: Tolerances,
) -> Expansion:
    bound, kept = bounded.bound, bounded.kept
    cuts, width, before = bisect.cut_points(kept), kept.hi - kept.lo, box.hi - box.lo
    side, cut = bisect.best_side(_scores(kept, root, bounded.influence, width / before), bisect.can_cut(kept, cuts))
    shrunk = la.every(width <= _ENOUGH_CONTRACTION * before) & la.some(width < before)
    halves, cut = bisect.halves(kept, side & cut & ~shrunk, cuts)

    value, gap = verdict.proved_value(_FEASIBLE_SHARE * tol.feas_tol), tol.allowed_gap(incumbent)
    widths = jnp.where(verdict.value.hi - verdict.value.lo > gap, 4, 1)  # a model rounds more than a point does
    blurred = (value < jnp.inf) & (bound >= rounding_floor(verdict.value, widths))
    exhausted = blurred | verdict.hides(natural, gap) | bisect.overflowed(bound)
    remains = ~bounded.empty & la.every(kept.lo <= kept.hi)
    going = computed_once(remains & ~exhausted & (cut | shrunk))
    trimmed = la.some((kept.lo > box.lo) | (kept.hi < box.hi)) & ~bounded.empty
    lost = jnp.where(remains & ~going, bound, jnp.inf)
    lost = jnp.minimum(lost, jnp.where(trimmed, incumbent, jnp.inf))
    return Expansion(jnp.concatenate(halves, 1), jnp.stack([going, going & cut]), bound, lost, bounded.point, value)


def _scores(box: Interval, root: Interval, influence: Array, left: Array) -> Array:
    """The widest side, with a lean to curved ones. `left` is the share of each side that contraction left."""
    bent = la.finite_or(jnp.sqrt(influence) * left, 0)
    lean = jnp.where(
        (influence == 0) & la.some(influence > 0), _IDLE, 1 + _CURVED * la.finite_or(bent / la.largest(bent), 0)
    )
    return bisect.relative_width(box, root) * lean


def quadratic_part(basis: Basis, polynomial: Polynomial) -> Quadratic:
    """Higher terms join the slack."""
    (centre, terms, sizes, radius), n = polynomial, basis.variables
    hessian = jnp.zeros((n, n, *centre.shape), basis.dtype)
    if basis.degree > 1:
        rows = [basis.position(tuple(sorted(pair))) for pair in itertools.product(range(n), repeat=2)]
        doubled = (1 + np.eye(n, dtype=basis.dtype)).reshape(n, n, *[1] * centre.ndim)
        hessian = la.take(terms, jnp.array(rows)).reshape(hessian.shape) * doubled
    return Quadratic(centre, terms[:n], hessian, padded(basis, sum(sizes[2:], radius)))
