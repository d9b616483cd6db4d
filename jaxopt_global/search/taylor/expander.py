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
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.points import Verdict, rounding_floor
from jaxopt_global.enclosure.interval import Interval, between, down, pad, up
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.form import Form
from jaxopt_global.enclosure.taylor.model import Model, Polynomial, constant, padded
from jaxopt_global.enclosure.taylor.modelled import Modelled, model_of, tangent_points, verdict_on, with_planes
from jaxopt_global.enclosure.taylor.substitution import Planes
from jaxopt_global.jaxpr.hoisting import hoisted
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import if_needed
from jaxopt_global.search import bisect
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.part_data import PartData
from jaxopt_global.search.quadratic import cube
from jaxopt_global.search.quadratic.cube import Quadratic
from jaxopt_global.search.taylor import branching, lagrangian
from jaxopt_global.search.taylor.planes import lowest as lowest_plane

_ENOUGH_CONTRACTION = 0.5  # a box whose sides all shrank to this share is bounded again before it is cut
_NARROW = 2.0**-6  # of the root; on a wider box a large remainder is seldom rounding
_FEASIBLE_SHARE = 0.1  # of the tolerance; a point that used all of it would be better than any that the polish finds


class _Natural(NamedTuple):
    """Holds a block's boxes, with what the ranges of the functions say of them."""

    box: Interval
    root: Interval
    reach: Interval  # of the objective, the inequalities and the equalities
    void: Any
    ceiling: Array  # a point above it is of no use

    def is_empty(self, inequalities: int) -> Array:
        (lo, hi), row = self.reach, np.arange(len(self.void))[:, None]
        return la.some(self.void | ((row > 0) & (lo > 0)) | ((row > inequalities) & (hi < 0)))


class _Bounded(NamedTuple):
    bound: Array
    empty: Array  # no point is feasible
    kept: Interval  # the part of the box that may beat the incumbent
    point: Array
    is_telling: Array  # that point may beat the incumbent, or show that rounding is all that is left
    scores: Array  # of the sides of `kept`, for the next cut


class TaylorExpander:
    """Reads a part's data as `PartData`, whose values are the slack of each row if there are integers.

    `shared` is what the functions compute from their own data alone.
    """

    branches = 2
    round_length = 8
    patience = 2048

    def __init__(self, modelled: Modelled, like: Array, width: int) -> None:
        functions, form = modelled
        self.width, self._basis = width, Basis(len(like), form.degree, like.dtype)
        self._inequalities = functions[1].size
        points: Any = jax.ShapeDtypeStruct((len(like), width), like.dtype)
        for_boxes, self._models = hoisted(functools.partial(_searched, form), functions, Interval(points, points))
        for_points, self._judge = hoisted(verdict_on, functions, points)
        self.shared = for_boxes, for_points

    def cell_around(self, x: Array, data: Array) -> Array:
        return jnp.tile(x, 2)

    def __call__(self, block: Block) -> Expansion:
        """A search that has ended still pops its nodes, in blocks with nothing to expand."""
        return if_needed(block.live.any(), lambda: self._expanded(block), lambda: _idle(block))

    def _expanded(self, block: Block) -> Expansion:
        root, slacks = PartData.read(block.data, self._basis.variables)
        box = inward(Interval(*jnp.split(block.cells, 2)), block.integers)
        model, invalid, planes = self._models(block.shared[0], box)
        reach, ceiling = model.range, block.tol.ceiling(block.incumbent)
        if len(slacks):
            slacks = jnp.pad(slacks, ((1, 0), (0, 0)))
            reach = Interval(reach.lo - slacks, reach.hi + slacks)
        natural = _Natural(box, root, reach, model.void, ceiling)
        if planes is None:
            q = quadratic_part(self._basis, model.expanded)
            q = q._replace(slack=q.slack + slacks) if len(slacks) else q
            guide = lagrangian.multipliers_and_point(q, self._inequalities) if len(q.centre) > 1 else None
            bounded = fused(self._by_polynomials)(natural, q, computed_once(guide))
        else:
            bounded = fused(self._by_planes)(natural, planes, slacks, block.live)
        kept, point = inward(bounded.kept, block.integers), nearest(bounded.point, box, block.integers)
        bounded = bounded._replace(kept=kept, point=point)
        judge = functools.partial(self._judge, block.shared[1], bounded.point)
        verdict = if_needed((block.live & bounded.is_telling).any(), judge, lambda: _unjudged(bounded.point))
        found = fused(_divide)(natural, bounded, verdict, block.incumbent, block.tol)
        found = found if block.integers is None else found.unless(la.some(box.lo > box.hi))
        return found._replace(fault=jnp.broadcast_to(first_status((invalid, Status.INVALID)), self.width))

    def _by_polynomials(self, natural: _Natural, q: Quadratic, guide: tuple[Array, Array] | None) -> _Bounded:
        box, root, reach, _, ceiling = natural
        slopes, empty = la.total(jnp.abs(q.slope), 1), natural.is_empty(self._inequalities)
        if guide is None:
            q = jax.tree.map(lambda a: a[..., 0, :], q)
            found = cube.lowest(q)
            point = found.point
        else:
            y, point = guide
            q, found, refuted = lagrangian.lowest(self._basis, q, y)
            empty |= refuted
        kept, point = _part_of(box, cube.below(found, ceiling)), _point_of(box, point)
        point = jnp.where(la.some(slopes > 0) & jnp.isfinite(point), point, bisect.cut_points(box))
        influence = la.total(jnp.abs(q.hessian)) + self._basis.eps * slopes
        is_flat = (la.total(jnp.abs(q.slope)) < q.slack) & (la.largest(bisect.relative_width(box, root)) < _NARROW)
        is_telling = ~(found.bound + q.slack >= ceiling) | is_flat
        scores = branching.by_curvature(box, kept, root, influence)
        return _Bounded(jnp.maximum(reach.lo[0], found.bound), empty, kept, point, is_telling, scores)

    def _by_planes(self, natural: _Natural, planes: Planes, slacks: Array, live: Array) -> _Bounded:
        box, root, reach, _, ceiling = natural
        tangents, empty = len(tangent_points(len(box.lo))), natural.is_empty(self._inequalities)
        if len(slacks):
            slacks = jnp.concatenate([slacks, slacks[1 + self._inequalities :]])
            planes = planes._replace(level=down(planes.level - jnp.pad(slacks, ((tangents - 1, 0), (0, 0)))))
        wanted = live & ~empty & (reach.lo[0] < ceiling)
        found, refuted = lowest_plane(planes, tangents, wanted)
        kept, point = _part_of(box, cube.below(found, ceiling)), _point_of(box, found.point)
        point = jnp.where(jnp.isfinite(point), point, bisect.cut_points(box))
        scores = branching.by_blame(box, kept, root, planes.blame)
        return _Bounded(jnp.maximum(reach.lo[0], found.bound), empty | refuted, kept, point, wanted, scores)


def _idle(block: Block) -> Expansion:
    nothing, (lo, _) = jnp.full_like(block.bound, jnp.inf), jnp.split(block.cells, 2)
    children, alive = jnp.stack([block.cells] * 2), jnp.zeros((2, len(nothing)), bool)
    return Expansion(children, alive, block.bound, nothing, lo, nothing, jnp.full(len(nothing), RUNNING, jnp.int32))


def _searched(form: Form, functions: Any, box: Interval) -> tuple[Model, Array, Planes | None]:
    """Only points need to be free of doubt. With a degree above 1, passes narrow the polynomials instead."""
    if form.passes and form.degree == 1:
        model, invalid, planes = with_planes(functions, box, form)
    else:
        (model, invalid), planes = model_of(functions, box, *form), None
    return model._replace(doubt=None), invalid, planes


def _unjudged(points: Array) -> Verdict:
    endless = jnp.full_like(points[0], jnp.inf)
    return Verdict(Interval(-endless, endless), endless, Interval(jnp.zeros_like(endless), jnp.ones_like(endless)))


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


def _divide(natural: _Natural, bounded: _Bounded, verdict: Verdict, incumbent: Array, tol: Tolerances) -> Expansion:
    box, bound, kept = natural.box, bounded.bound, bounded.kept
    cuts, width, before = bisect.cut_points(kept), kept.hi - kept.lo, box.hi - box.lo
    side, cut = bisect.best_side(bounded.scores, bisect.can_cut(kept, cuts))
    shrunk = la.every(width <= _ENOUGH_CONTRACTION * before) & la.some(width < before)
    halves, cut = bisect.halves(kept, side & cut & ~shrunk, cuts)

    value, gap = verdict.proved_value(_FEASIBLE_SHARE * tol.feas_tol), tol.allowed_gap(incumbent)
    widths = jnp.where(verdict.value.hi - verdict.value.lo > gap, 4, 1)  # a model rounds more than a point does
    blurred = (value < jnp.inf) & (bound >= rounding_floor(verdict.value, widths))
    exhausted = blurred | verdict.hides(Interval(*(end[0] for end in natural.reach)), gap) | bisect.overflowed(bound)
    remains = ~bounded.empty & la.every(kept.lo <= kept.hi)
    going = computed_once(remains & ~exhausted & (cut | shrunk))
    trimmed = la.some((kept.lo > box.lo) | (kept.hi < box.hi)) & ~bounded.empty
    lost = jnp.where(remains & ~going, bound, jnp.inf)
    lost = jnp.minimum(lost, jnp.where(trimmed, natural.ceiling, jnp.inf))
    return Expansion(jnp.concatenate(halves, 1), jnp.stack([going, going & cut]), bound, lost, bounded.point, value)


def quadratic_part(basis: Basis, polynomial: Polynomial) -> Quadratic:
    """Higher terms join the slack."""
    (centre, terms, sizes, radius), n = polynomial, basis.variables
    hessian = jnp.zeros((n, n, *centre.shape), basis.dtype)
    if basis.degree > 1:
        rows = [basis.position(tuple(sorted(pair))) for pair in itertools.product(range(n), repeat=2)]
        doubled = (1 + np.eye(n, dtype=basis.dtype)).reshape(n, n, *[1] * centre.ndim)
        hessian = la.take(terms, jnp.array(rows)).reshape(hessian.shape) * doubled
    return Quadratic(centre, terms[:n], hessian, padded(basis, sum(sizes[2:], radius)))
