"""Expands the nodes of a quadratic on a box that has many variables, all of which may be coupled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import each_column
from jaxopt_global.kernels.fusing import fused, settled, stored
from jaxopt_global.kernels.precision import epsilon, underflow
from jaxopt_global.kernels.records import with_tables
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, narrowing, taylor
from jaxopt_global.search.box.bounding import Bounded, Known
from jaxopt_global.search.box.expander import BoxExpander, outcome
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.quadratic import cube, semidefinite

FEWEST_VARIABLES = 10  # with fewer, the plain bounds are faster


class _Relaxed(NamedTuple):
    bound: Array
    box: Interval  # holds a minimiser, if the node holds one below the cutoff
    error: Array  # of the relaxation, by variable
    point: Array


@with_tables
class QuadraticExpander(BoxExpander):
    """It adds the semidefinite bound. A variable along which the function is concave or linear is set to each end."""

    round_length = 32
    patience = 256

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block)

    def _in_stages(self, block: Block) -> Expansion:
        cells, cutoff = block.cells, block.tol.cutoff(block.incumbent)
        root = Interval(*jnp.split(block.data[: 2 * self.size], 2))
        table, point, value, hidden = fused(self._evaluate)(cells, block.data, block.tol.allowed_gap(block.incumbent))
        bounded = fused(lambda cells, table: bounding.bound(*self._read(cells, table), rarely_convex=True))(
            cells, table
        )
        relax = fused(lambda cells, table, *rest: _relax(*self._read(cells, table), *rest))
        relaxed = relax(cells, table, bounded, root, block.live, cutoff)
        divide = fused(lambda cells, table, *rest: _divide(*self._read(cells, table), *rest))
        children, alive, lost = divide(cells, table, bounded, root, relaxed, hidden)
        # Whatever was cut away for being no better than the cutoff is bounded by it.
        return Expansion(children, alive, relaxed.bound, jnp.minimum(lost, cutoff), point, value)


def _relax(t: taylor.Taylor, known: Known, bounded: Bounded, root: Interval, live: Array, cutoff: Array) -> _Relaxed:
    box, _ = narrowing.contracted(t, known, bounded, root, root)
    wanted = stored(
        live & known.smooth & (bounded.bound < cutoff) & la.every((box.lo <= box.hi) & (box.hi - box.lo < 1e15))
    )
    middle = box.lo / 2 + box.hi / 2
    radius = jnp.where(box.hi > box.lo, up(jnp.maximum(box.hi - middle, middle - box.lo), 1), 0)
    middle, radius = settled((jnp.where(box.hi > box.lo, middle, box.lo), radius))
    q = settled(_on_cube(t, middle, radius))
    nothing = jnp.full_like(middle, jnp.nan)
    skipped = cube.Convexified(nothing, nothing, nothing), nothing
    convex, good = settled(each_column(semidefinite.convexified, wanted, (q.slope, q.hessian), skipped))
    found = stored(cube.certified(q, convex))
    is_known = found.bound > -jnp.inf
    lo, hi = cube.below(found, cutoff)
    blur = 4 * epsilon(lo) * (jnp.abs(middle) + radius) + underflow(lo, 4)
    lo = jnp.where(is_known & (lo > -1), jnp.maximum(middle + radius * lo - blur, box.lo), box.lo)
    hi = jnp.where(is_known & (hi < 1), jnp.minimum(middle + radius * hi + blur, box.hi), box.hi)
    is_flat = _is_flat(t, known, box)
    kept = Interval(jnp.where(is_flat & (lo > box.lo), box.hi, lo), jnp.where(is_flat & (hi < box.hi), box.lo, hi))
    error = convex.shift * jnp.maximum(1 - convex.point**2, 0.01)
    point = jnp.where(good >= 1, box.hi, jnp.where(good <= -1, box.lo, middle + radius * good))
    return _Relaxed(jnp.maximum(bounded.bound, found.bound), kept, jnp.where(is_known, error, jnp.nan), point)


def _is_flat(t: taylor.Taylor, known: Known, box: Interval) -> Array:
    """The sides on which one of the two ends is as good as any point between."""
    return known.smooth & (taylor.diagonal_range(t.hessian).hi <= 0) & (box.hi - box.lo < jnp.inf)


def _on_cube(t: taylor.Taylor, middle: Array, radius: Array) -> cube.Quadratic:
    """A quadratic in u that is at most its slack above the function at `middle + radius * u`, within the node's box."""
    slope, hessian = stored([part.lo / 2 + part.hi / 2 for part in (t.slope, t.hessian)])
    offset = stored(middle - t.centre)
    turn, reach = stored((la.total(hessian * offset[:, None]), up(jnp.abs(offset) + radius, 2)))

    def doubt(part: Interval, middle: Array) -> Array:
        return part.hi - part.lo + 2 * (t.ulps + 4) * epsilon(middle) * jnp.abs(middle) + underflow(middle, t.ulps)

    per_step = doubt(t.slope, slope) + la.total(doubt(t.hessian, hessian) * reach[:, None]) + underflow(slope, t.ulps)
    slack = la.total(per_step * reach + underflow(slope, 4 * t.ulps) * (1 + reach))
    centre = down(t.value.lo + la.total((slope + turn / 2) * offset), 1)
    # The matrix must be exactly symmetric.
    upper = jnp.arange(len(slope))[:, None, None] < jnp.arange(len(slope))[:, None]
    first, second = jnp.where(upper, radius[:, None], radius), jnp.where(upper, radius, radius[:, None])
    return cube.Quadratic(centre, (slope + turn) * radius, stored(hessian * first) * second, up(slack, 2 * t.ulps))


def _divide(
    t: taylor.Taylor, known: Known, bounded: Bounded, root: Interval, relaxed: _Relaxed, hidden: Array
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
