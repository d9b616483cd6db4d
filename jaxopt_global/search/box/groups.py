"""Expands a box for a whole group of instances, by enclosures over the box and the range of their data.

Monotonicity, concavity and Newton's contraction then hold for each instance.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import fused, stored
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph import points
from jaxopt_global.enclosure.graph.in_data import InData, for_ranges, in_data
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, down
from jaxopt_global.numerics.linalg import every, times, total
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, centred_forms
from jaxopt_global.search.box.bounding import Bounded, Enclosed, Known
from jaxopt_global.search.box.narrowing import narrow
from jaxopt_global.search.groups import value_test
from jaxopt_global.search.groups.protocol import Sifted
from jaxopt_global.search.part_data import PartData

_BLUR = 4  # a box is cut while it blurs the gradient so many times more than the data do


class Outputs(NamedTuple):
    enclosed: Enclosed
    on_box: InData
    at_centre: InData
    judged: Any  # at the centre


class Ranges(NamedTuple):
    root: Interval  # holds the box of every instance
    core: Interval  # lies in all of them
    data: Interval
    middle: Array


@with_tables
class BoxGroups:
    """Searches boxes for groups. Its data and cells are those of `BoxExpander`."""

    def __init__(self, objective: Node, variables: Sequence[Node], data: Sequence[Node]) -> None:
        (objective,) = for_ranges([objective], data)
        self._prepare(objective, variables, data, points.watched([objective]).undefined)

    def _prepare(
        self, function: Node, variables: Sequence[Node], data: Sequence[Node], judged: Any, *more_inputs: Sequence[Node]
    ) -> None:
        graph, self._size, self.record_size = function.graph, len(variables), value_test.record_size(len(data))
        self.usual_roots = 4 * 2 ** min(len(variables), 3)
        centre, middle = [graph.variable() for _ in variables], [graph.datum() for _ in data]
        on_box = in_data(function, data, middle)
        leaves, tree = jax.tree.flatten((on_box, judged))
        at_centre = jax.tree.unflatten(tree, graph.substitute(leaves, dict(zip(variables, centre))))
        outputs = Outputs(bounding.enclosed(function, variables, centre), on_box, *at_centre)
        self._tape = Tape([variables, centre, data, middle, *more_inputs], outputs)

    @property
    def width(self) -> int:
        return self._tape.width(True)

    def joins(self, data: Array) -> Array:
        return every(jnp.isfinite(PartData.read(data.T, self._size).values)) & every(data == data, 1)

    def root(self, hull: Interval) -> Array:
        root = self._ranges(hull).root
        return jnp.concatenate([*root, bisect.cut_points(root)])

    def within(self, cells: Array, roots: Array) -> tuple[Array, Array]:
        (lo, hi, _), (lower, upper, _) = jnp.split(cells, 3), jnp.split(roots, 3)
        return jnp.clip(cells, jnp.tile(lower, (3, 1)), jnp.tile(upper, (3, 1))), every((lo <= upper) & (hi >= lower))

    def first_point(self, roots: Array) -> Array:
        return jnp.tile(jnp.split(roots, 3)[2], (3, 1))

    def evaluate(self, cells: Array, hull: Interval) -> tuple[Any, Array]:
        return fused(self._evaluate)(cells, hull)

    def sift(self, cells: Array, hull: Interval, table: Any, best: Array, may_cut: Array, tol: Tolerances) -> Sifted:
        return fused(self._sift)(cells, hull, table, fused(self._fall)(cells, table), best, may_cut, tol)

    def _ranges(self, hull: Interval) -> Ranges:
        n = self._size
        lower, upper, data = map(Interval, *(jnp.split(end, [n, 2 * n]) for end in hull))
        return Ranges(Interval(lower.lo, upper.hi), Interval(lower.hi, upper.lo), data, value_test.middle_of(data))

    def _evaluate(self, cells: Array, hull: Interval) -> tuple[Array, Array]:
        (lo, hi, centre), ranges = jnp.split(cells, 3), self._ranges(hull)
        table = self._tape.table(Interval(lo, hi), centre, ranges.data, ranges.middle)
        found = self._tape.read(table)
        value, shared = found.enclosed.centre_value, every((centre >= ranges.core.lo) & (centre <= ranges.core.hi))
        feasible = shared & (found.judged.hi < 0.5) & (value.lo > -jnp.inf)
        return table, jnp.where(feasible, value_test.record(value, found.at_centre), jnp.inf)

    def _fall(self, cells: Array, table: Array) -> Bounded:
        """Its bound is on how far the function falls below its value at the centre, for the same data."""
        t, known = bounding.read(cells, self._tape.read(table).enclosed)
        zero, natural = jnp.zeros_like(t.value.lo), iv.add((1, -1), known.natural, t.value)
        return bounding.bound(t._replace(value=Interval(zero, zero)), known._replace(natural=natural))

    def _sift(
        self, cells: Array, hull: Interval, table: Array, fall: Bounded, best: Array, may_cut: Array, tol: Tolerances
    ) -> Sifted:
        found, ranges = self._tape.read(table), self._ranges(hull)
        t, known = bounding.read(cells, found.enclosed)
        floor = jnp.maximum(known.natural.lo, down(t.value.lo + fall.bound, 1))
        coarse = stored(is_coarse(t, known, fall) & (-fall.bound > tol.allowed_gap(t.value.hi)))
        children, remains, cut, shrunk = narrow(t, known, fall, ranges.root, ranges.core, may_cut & coarse)
        remains &= ~value_test.is_beaten(floor, found.on_box, found.at_centre, fall.bound, ranges.data, best)
        return Sifted(children, jnp.stack([remains, remains & cut]), floor, cut | (shrunk & coarse))


def is_coarse(t: centred_forms.Taylor, known: Known, bounded: Bounded) -> Array:
    """Whether the box, and not the data, is what keeps the enclosures wide. Without slopes, values must tell."""
    width = t.box.hi - t.box.lo
    blur, by_data = (
        jnp.where(known.lipschitz, total(times(width, slope.hi - slope.lo)), value.hi - value.lo)
        for slope, value in ((bounded.gradient, known.natural), (t.slope, t.value))
    )
    return ~(blur <= (1 + _BLUR) * by_data)
