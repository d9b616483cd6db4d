"""Expands the nodes of a search for all the local minimisers below a ceiling.

Where the constraints' gradients are independent, each minimiser is a stationary point of the Lagrangian for
multipliers that can be enclosed. Elsewhere only propagation and the objective's bound can discard a box.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import computed_once, fused, stored
from jaxopt_global.backend.records import choose
from jaxopt_global.enclosure.graph import points, regularity
from jaxopt_global.enclosure.graph.backward import Contractor, up_to
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lagrangian import lagrangian
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.nan import from_infinite_data
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, meet, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.points import balls, dividing
from jaxopt_global.points.balls import Ball
from jaxopt_global.points.constraints import Constraints, Place, Restraint, unrestrained
from jaxopt_global.points.curvature import curvature
from jaxopt_global.points.krawczyk import Image, krawczyk
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, centred_forms
from jaxopt_global.search.box.bounding import Bounded, Known
from jaxopt_global.search.box.expander import TapedExpander
from jaxopt_global.search.finds import find_in
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.part_data import PartData


class _Enclosed(NamedTuple):
    lagrangian: bounding.Enclosed  # over the multipliers' ranges
    residual: Any  # its gradient at the centres of the variables and the multipliers
    judged: Any
    undefined: Any
    may_be_nan: Any
    narrowed: Any  # the variables
    functions: Any  # the ranges that are wanted of them


class _Given(NamedTuple):
    root: Interval
    within: Array
    atol: Array
    rtol: Array
    data: Array


class MinimiserExpander(TapedExpander):
    """A part's data are its root box, `within`, `atol`, `rtol`, then the values of `data`."""

    def __init__(self, lowered: Lowered) -> None:
        functions, self._inequalities, variables, data = lowered[:4]
        graph, self.size = variables[0].graph, len(variables)
        self._constraints = Constraints(lowered) if len(functions) > 1 else None
        weighted, y = lagrangian(functions)
        centre, y_centre = ([graph.variable() for _ in group] for group in (variables, y))
        centred = dict(zip([*variables, *y], [*centre, *y_centre]))
        contractor = Contractor(functions, self._inequalities)
        outputs = _Enclosed(
            bounding.enclosed(weighted, variables, centre),
            graph.substitute(Differentiator(variables).gradient(weighted), centred),
            points.watched_at(centre, functions, variables),
            regularity.undefined(graph)(*functions),
            from_infinite_data(functions),
            contractor(variables),
            contractor(functions),
        )
        self._enclosures = Tape([variables, centre, y, y_centre, [contractor.ceiling], data], outputs, propagates=True)

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block.cells, block.data, block.incumbent, block.doubts)

    def _read(self, cells: Array, data: Array) -> tuple[dividing.Cell, _Given]:
        root, values = PartData.read(data, self.size)
        (within, atol, rtol), values = jnp.split(values, [3])
        return dividing.read(cells, self.size), _Given(root, within, atol, rtol, values)

    def _in_stages(self, cells: Array, data: Array, ceiling: Array, doubts: Array) -> Expansion:
        cell, given = fused(self._read)(cells, data)
        place = fused(_place)(cell, given.root)
        if self._constraints:
            held = fused(self._constraints)(place, given.root, cell.margin[self.size :], given.data)
        else:
            held = unrestrained(place.centre)
        table = fused(self._evaluate)(place, held, ceiling, given.data)
        bounded = fused(lambda *args: bounding.bound(*self._taylor(*args)))(place, table)
        image = fused(self._test)(place, held, table)
        return fused(self._divide)(cell, given, place, held, table, bounded, image, doubts)

    def _evaluate(self, place: Place, held: Restraint, ceiling: Array, data: Array) -> Array:
        return self._enclosures.table(place.region, place.centre, held.y, held.y_centre, up_to(ceiling), data)

    def _taylor(self, place: Place, table: Array) -> tuple[centred_forms.Taylor, Known]:
        found = self._enclosures.read(table)
        expansion, known = bounding.read(jnp.concatenate([*place.region, place.centre]), found.lagrangian)
        has_values = found.may_be_nan.hi < 0.5
        return expansion, known._replace(lipschitz=known.lipschitz & has_values, smooth=known.smooth & has_values)

    def _test(self, place: Place, held: Restraint, table: Array) -> Image:
        """Of the optimality conditions, as equations in the free variables and the binding constraints' multipliers."""
        (t, known), (region, centre, free) = self._taylor(place, table), place
        gradient, hessian = balls.around(self._enclosures.read(table).residual), balls.around(t.hessian)
        box, middle, residual, unknown = jax.tree.map(
            lambda *parts: jnp.concatenate(parts),
            (region, centre, gradient, free),
            (held.y, held.y_centre, held.at_centre, held.binds),
        )
        matrix = stored(Ball(*map(_bordered, hessian, held.jacobian)))
        image = krawczyk(box, middle, residual, matrix, known.smooth & held.is_regular, unknown)
        is_square = la.every(free | (region.lo == region.hi)) & la.every(held.binds | ~held.may_bind)
        return image._replace(is_inside=image.is_inside & is_square, is_converged=image.is_converged & is_square)

    def _divide(
        self,
        cell: dividing.Cell,
        given: _Given,
        place: Place,
        held: Restraint,
        table: Array,
        bounded: Bounded,
        image: Image,
        doubts: Array,
    ) -> Expansion:
        found, (t, known), n = self._enclosures.read(table), self._taylor(place, table), self.size
        known = known._replace(lipschitz=known.lipschitz & held.is_regular, smooth=known.smooth & held.is_regular)
        bends = stored(curvature(balls.around(t.hessian), place.free, held.normal))
        stationary = _stationary_part(t, known, bounded, given.root, ~la.some(held.may_bind))
        tight = stored(meet(meet(place.region, stationary), Interval(image.box.lo[:n], image.box.hi[:n])))
        kept = computed_once(meet(meet(cell.box, found.narrowed), tight))
        is_empty = la.some(found.functions.lo > found.functions.hi) | (found.undefined.lo > 0.5) | held.is_refuted
        remains = la.every(kept.lo <= kept.hi) & ~is_empty & ~(known.smooth & bends.is_negative)

        # A quadratic converges in one step, but its value and its walls are judged on the whole box.
        is_tiny = la.every(cell.box.hi - cell.box.lo <= image.margin[:n])
        slopes = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), bounded.gradient, held.jacobian.ends)
        children, alive, is_final = dividing.divide(cell, kept, remains, given.root, slopes, image, doubts, is_tiny)
        unique = image.is_inside & bends.is_positive & _is_pressed(place, bounded.gradient, given.root)
        verdict = points.read_verdict(found.judged, self._inequalities)
        value = jnp.minimum(verdict.proved_value(jnp.zeros_like(given.atol)), held.nearby(verdict.value.hi))
        value = jnp.minimum(value, jnp.where(unique, known.natural.hi, jnp.inf))
        value = jnp.where(found.may_be_nan.hi < 0.5, value, jnp.inf)
        bound = computed_once(jnp.maximum(bounded.bound, found.functions.lo[0]))

        box, misfit = choose(unique, tight, kept), verdict.value.hi + verdict.violation * epsilon(value) ** -0.5
        key = Interval(bound, jnp.maximum(bound, jnp.where(value < jnp.inf, value, verdict.value.hi)))
        find = find_in(box, place.region, misfit, key, is_final, unique)
        ceiling = ceiling_over(value, given.within, given.atol, given.rtol)
        return Expansion(children, alive, bound, jnp.full_like(bound, jnp.inf), place.centre, ceiling, find=find)


def ceiling_over(best: Array, within: Array, atol: Array, rtol: Array) -> Array:
    """Returns the highest value that is wanted. A best value of `-inf` is a pole or an overflow, and sets no limit."""
    ceiling = up(best + within + jnp.maximum(atol, la.times(rtol, jnp.abs(best))), 4)
    return jnp.where(jnp.isfinite(best), ceiling, jnp.inf)


def _place(cell: dividing.Cell, root: Interval) -> Place:
    (lo, hi), wide = cell.box, dividing.widened(cell.box, cell.margin[: len(root.lo)])
    is_pinned = (lo == hi) & ((lo == root.lo) | (hi == root.hi))
    region = computed_once(choose(is_pinned, cell.box, meet(wide, root)))
    return Place(region, computed_once(bisect.cut_points(region)), (region.lo > root.lo) & (region.hi < root.hi))


def _bordered(hessian: Array, rows: Array) -> Array:
    above = jnp.concatenate([hessian, rows.swapaxes(0, 1)], 1)
    return jnp.concatenate([above, jnp.pad(rows, ((0, 0), (0, len(rows)), (0, 0)))])


def _stationary_part(
    t: centred_forms.Taylor, known: Known, bounded: Bounded, root: Interval, is_unbound: Array
) -> Interval:
    """Where the slope is not zero, or the function is concave, only a wall can hold a minimiser."""
    (lo, hi), (least, most), newton = t.box, bounded.gradient, centred_forms.newton_range(t, bounded.coupled)
    wall_lo, wall_hi = (lo <= root.lo) & (lo > -jnp.inf), (hi >= root.hi) & (hi < jnp.inf)
    concave = known.smooth & is_unbound & (centred_forms.diagonal_range(t.hessian).hi < 0)
    rises, falls = known.lipschitz & (least > 0), known.lipschitz & (most < 0)
    top = jnp.where(rises | (concave & ~wall_hi), -jnp.inf, jnp.where(known.smooth, newton.hi, jnp.inf))
    bottom = jnp.where(falls | (concave & ~wall_lo), jnp.inf, jnp.where(known.smooth, newton.lo, -jnp.inf))
    bottom, top = jnp.where(wall_hi, jnp.minimum(bottom, hi), bottom), jnp.where(wall_lo, jnp.maximum(top, lo), top)
    is_void = (top == -jnp.inf) | (bottom == jnp.inf)
    return Interval(jnp.where(is_void, jnp.inf, bottom), jnp.where(is_void, -jnp.inf, top))


def _is_pressed(place: Place, gradient: Interval, root: Interval) -> Array:
    """Whether the slope holds each variable that is not free against its wall."""
    at_lower, at_upper = place.region.hi == root.lo, place.region.lo == root.hi
    return la.every(place.free | (at_lower & (at_upper | (gradient.lo > 0))) | (at_upper & (gradient.hi < 0)))
