"""Expands nodes by the Taylor models of a problem's functions. A cell is (lower, upper)."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, fused
from jaxopt_global.backend.records import choose
from jaxopt_global.core.integers import inward, nearest
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.points import Verdict, rounding_floor
from jaxopt_global.enclosure.interval import Interval, between, down, meet, pad, up
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, Polynomial, constant, padded
from jaxopt_global.enclosure.taylor.modelled import Form, Modelled, model_of, verdict_on, with_planes
from jaxopt_global.enclosure.taylor.substitution import Planes
from jaxopt_global.jaxpr.hoisting import hoisted
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import if_needed
from jaxopt_global.search import bisect
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.part_data import PartData
from jaxopt_global.search.quadratic import cube
from jaxopt_global.search.quadratic.cube import Quadratic
from jaxopt_global.search.taylor import lagrangian
from jaxopt_global.search.taylor.planes import lowest as lowest_plane

_ENOUGH_CONTRACTION = 0.5  # a box whose sides all shrank to this share is bounded again before it is cut
_CURVED = 0.5  # how much wider the most curved side counts; the remainder may well come from another
_IDLE = 1 / 16  # the same for a side that the polynomial does not depend on
_SLIVER = 2.0**-10  # of the widest side
_NARROW = 2.0**-6  # of the root; on a wider box a large remainder is seldom rounding
_FEASIBLE_SHARE = 0.1  # of the tolerance; a point that used all of it would be better than any that the polish finds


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
        self._inequalities, points = functions[1].size, jax.ShapeDtypeStruct((len(like), width), like.dtype)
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
        q = quadratic_part(self._basis, model.expanded)
        if len(slacks):
            q, model, planes = _loosened(q, model, planes, slacks, self._inequalities)
        if planes is not None and self._basis.degree == 1:
            q = None  # the planes say more
        guide = None
        if q is not None and len(q.centre) > 1:
            guide = computed_once(lagrangian.multipliers_and_point(q, self._inequalities))
        bound = fused(functools.partial(_bound, self._basis, self._inequalities))
        bounded = bound(box, root, model.range, model.void, q, guide, planes, block.live, block.tol.ceiling(block.incumbent))
        kept, point = inward(bounded.kept, block.integers), nearest(bounded.point, box, block.integers)
        bounded = bounded._replace(kept=kept, point=point)
        judge = functools.partial(self._judge, block.shared[1], bounded.point)
        verdict = if_needed((block.live & bounded.is_telling).any(), judge, lambda: _unjudged(bounded.point))
        natural = jax.tree.map(lambda end: end[0], model.range)
        found = fused(_divide)(box, root, bounded, natural, verdict, block.incumbent, block.tol)
        found = found if block.integers is None else found.unless(la.some(box.lo > box.hi))
        return found._replace(fault=jnp.broadcast_to(first_status((invalid, Status.INVALID)), self.width))


def _idle(block: Block) -> Expansion:
    nothing, (lo, _) = jnp.full_like(block.bound, jnp.inf), jnp.split(block.cells, 2)
    children, alive = jnp.stack([block.cells] * 2), jnp.zeros((2, len(nothing)), bool)
    return Expansion(children, alive, block.bound, nothing, lo, nothing, jnp.full(len(nothing), RUNNING, jnp.int32))


def _searched(form: Form, functions: Any, box: Interval) -> tuple[Model, Array, Planes | None]:
    """Only points need to be free of doubt."""
    found = with_planes(functions, box, form) if form.passes else (*model_of(functions, box, form.degree), None)
    return found[0]._replace(doubt=None), *found[1:]


def _loosened(
    q: Quadratic, model: Model, planes: Planes | None, slacks: Array, inequalities: int
) -> tuple[Quadratic, Model, Planes | None]:
    """Widens each constraint by its slack."""
    if planes is not None:
        both = jnp.concatenate([slacks, slacks[inequalities:]])
        planes = planes._replace(level=down(planes.level - jnp.pad(both, ((len(planes.level) - len(both), 0), (0, 0)))))
    slacks = jnp.pad(slacks, ((1, 0), (0, 0)))
    reach = Interval(model.range.lo - slacks, model.range.hi + slacks)
    return q._replace(slack=q.slack + slacks), model._replace(range=reach), planes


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
    q: Quadratic | None,
    guide: tuple[Array, Array] | None,
    planes: Planes | None,
    live: Array,
    incumbent: Array,
) -> _Bounded:
    """Takes the best of the natural range, the polynomials and the planes, as far as there are any."""
    row = np.arange(len(reach.lo))[:, None]
    empty = la.some(void | ((row > 0) & (reach.lo > 0)) | ((row > inequalities) & (reach.hi < 0)))
    relaxations = [] if q is None else [_by_polynomials(basis, q, guide, box, root, incumbent)]
    if planes is not None:
        relaxations.append(_by_planes(planes, box, root, live & ~empty & (reach.lo[0] < incumbent), incumbent))
    found = functools.reduce(_better, relaxations)
    return found._replace(bound=jnp.maximum(reach.lo[0], found.bound), empty=empty | found.empty)


def _better(a: _Bounded, b: _Bounded) -> _Bounded:
    """The one with the higher bound says where to look for a point, and where to cut."""
    return choose(b.bound > a.bound, b, a)._replace(empty=a.empty | b.empty, kept=meet(a.kept, b.kept))


def _by_polynomials(
    basis: Basis, q: Quadratic, guide: tuple[Array, Array] | None, box: Interval, root: Interval, incumbent: Array
) -> _Bounded:
    slopes = la.total(jnp.abs(q.slope), 1)
    if guide is None:
        q = jax.tree.map(lambda a: a[..., 0, :], q)
        found = cube.lowest(q)
        point, empty = found.point, jnp.zeros_like(incumbent, bool)
    else:
        y, point = guide
        q, found, empty = lagrangian.lowest(basis, q, y)
    kept, point = _part_of(box, cube.below(found, incumbent)), _point_of(box, point)
    point = jnp.where(la.some(slopes > 0) & jnp.isfinite(point), point, bisect.cut_points(box))
    influence = la.total(jnp.abs(q.hessian)) + basis.eps * slopes
    is_flat = (la.total(jnp.abs(q.slope)) < q.slack) & (la.largest(bisect.relative_width(box, root)) < _NARROW)
    is_telling = ~(found.bound + q.slack >= incumbent) | is_flat
    return _Bounded(found.bound, empty, kept, point, is_telling, _by_curvature(box, kept, root, influence))


def _by_planes(planes: Planes, box: Interval, root: Interval, wanted: Array, incumbent: Array) -> _Bounded:
    tangents = len(planes.level) - planes.blame.shape[1] + 2
    found, empty = lowest_plane(planes, tangents, wanted)
    kept, point = _part_of(box, cube.below(found, incumbent)), _point_of(box, found.point)
    point = jnp.where(jnp.isfinite(point), point, bisect.cut_points(box))
    return _Bounded(found.bound, empty, kept, point, wanted, _by_blame(box, kept, root, planes.blame))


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
    side, cut = bisect.best_side(bounded.scores, bisect.can_cut(kept, cuts))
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
    lost = jnp.minimum(lost, jnp.where(trimmed, tol.ceiling(incumbent), jnp.inf))
    return Expansion(jnp.concatenate(halves, 1), jnp.stack([going, going & cut]), bound, lost, bounded.point, value)


def _by_curvature(box: Interval, kept: Interval, root: Interval, influence: Array) -> Array:
    """The widest side, with a lean to curved ones. The `influence` of a side is zero only if it has no slope either."""
    bent = la.finite_or(jnp.sqrt(influence) * (kept.hi - kept.lo) / (box.hi - box.lo), 0)
    lean = jnp.where(
        (influence == 0) & la.some(influence > 0), _IDLE, 1 + _CURVED * la.finite_or(bent / la.largest(bent), 0)
    )
    return bisect.relative_width(kept, root) * lean


def _by_blame(box: Interval, kept: Interval, root: Interval, blame: Array) -> Array:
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


def quadratic_part(basis: Basis, polynomial: Polynomial) -> Quadratic:
    """Higher terms join the slack."""
    (centre, terms, sizes, radius), n = polynomial, basis.variables
    hessian = jnp.zeros((n, n, *centre.shape), basis.dtype)
    if basis.degree > 1:
        rows = [basis.position(tuple(sorted(pair))) for pair in itertools.product(range(n), repeat=2)]
        doubled = (1 + np.eye(n, dtype=basis.dtype)).reshape(n, n, *[1] * centre.ndim)
        hessian = la.take(terms, jnp.array(rows)).reshape(hessian.shape) * doubled
    return Quadratic(centre, terms[:n], hessian, padded(basis, sum(sizes[2:], radius)))
