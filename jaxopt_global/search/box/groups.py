"""Expands a box for a whole group of instances, by enclosures over the box and the range of their data.

Monotonicity, concavity and Newton's contraction then hold for each instance. The ranges of the values would be far too
wide to compare, so the value test bounds the difference from the group's best point as a whole.
"""

import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph import points
from jaxopt_global.enclosure.graph.in_data import InData, in_data
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.kernels.device import lane_width
from jaxopt_global.kernels.fusing import fused, stored, stores
from jaxopt_global.kernels.linalg import every, times, total
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, taylor
from jaxopt_global.search.box.bounding import Bounded, Enclosed, Known
from jaxopt_global.search.box.narrowing import narrow
from jaxopt_global.search.groups.protocol import Sifted

_MOST_DATA = 256  # more seldom lie close together, and their slopes take long to trace
_BLUR = float(os.environ.get("BL", 4))  # a box is cut while it blurs the gradient so many times more than the data do


class _Outputs(NamedTuple):
    enclosed: Enclosed
    on_box: InData
    at_centre: InData
    centre_undefined: Any


class _Ranges(NamedTuple):
    root: Interval  # holds the box of every instance
    core: Interval  # lies in all of them
    data: Interval
    middle: Array


class BoxGroups:
    """A point's record is the upper end of its values and of its middle value, then both ends of its slopes."""

    def __init__(self, objective: Node, variables: Sequence[Node], data: Sequence[Node]) -> None:
        self._objective, self._variables, self._data = objective, variables, data
        self.suits_groups, self.record_size = len(data) <= _MOST_DATA, 2 + 2 * len(data)

    @functools.cached_property
    def _tape(self) -> Tape:
        """Only a large batch needs it."""
        objective, variables, graph = self._objective, self._variables, self._objective.graph
        centre, middle = [graph.variable() for _ in variables], [graph.datum() for _ in self._data]
        on_box = in_data(objective, self._data, middle)
        leaves, tree = jax.tree.flatten((on_box, points.watched([objective]).undefined))
        at_centre = tree.unflatten(graph.substitute(leaves, dict(zip(variables, centre))))
        outputs = _Outputs(bounding.enclosed(objective, variables, centre), on_box, *at_centre)
        return Tape([variables, centre, self._data, middle], outputs)

    @property
    def width(self) -> int:
        return lane_width(self._tape.slots)

    def joins(self, data: Array) -> Array:
        return every(jnp.isfinite(data[:, 2 * len(self._variables) :]), 1) & every(data == data, 1)

    def root(self, hull: Interval) -> Array:
        root = self._ranges(hull).root
        return jnp.concatenate([*root, bisect.cut_points(root)])

    def within(self, cells: Array, roots: Array) -> tuple[Array, Array]:
        (lo, hi, centre), (lower, upper, _) = jnp.split(cells, 3), jnp.split(roots, 3)
        return jnp.concatenate([jnp.clip(a, lower, upper) for a in (lo, hi, centre)]), every((lo <= upper) & (hi >= lower))

    def first_point(self, roots: Array) -> Array:
        return jnp.tile(jnp.split(roots, 3)[2], (3, 1))

    def evaluate(self, cells: Array, hull: Interval) -> tuple[Array, Array, Array]:
        return fused(self._evaluate)(cells, hull)

    def sift(self, cells: Array, hull: Interval, table: Array, best: Array, may_cut: Array, tol: Tolerances) -> Sifted:
        bounded = fused(self._fall)(cells, table)
        return fused(self._sift)(cells, hull, table, bounded, best, may_cut, tol)

    def _ranges(self, hull: Interval) -> _Ranges:
        n = len(self._variables)
        lower, upper, data = map(Interval, *(jnp.split(end, [n, 2 * n]) for end in hull))
        middle = stored(jnp.clip(data.lo / 2 + data.hi / 2, *data))
        return _Ranges(Interval(lower.lo, upper.hi), Interval(lower.hi, upper.lo), data, middle)

    def _evaluate(self, cells: Array, hull: Interval) -> tuple[Array, Array, Array]:
        (lo, hi, centre), ranges = jnp.split(cells, 3), self._ranges(hull)
        table = self._tape.table(Interval(lo, hi), centre, ranges.data, ranges.middle)
        found = self._tape.read(table)
        value, at = found.enclosed.centre_value, found.at_centre
        feasible = every((centre >= ranges.core.lo) & (centre <= ranges.core.hi))
        feasible &= (found.centre_undefined.hi < 0.5) & (value.lo > -jnp.inf)
        record = jnp.concatenate([value.hi[None], at.middle.hi[None], *_slopes(at)])
        return table, jnp.where(feasible, at.middle.hi, jnp.inf), record

    def _fall(self, cells: Array, table: Array) -> Bounded:
        """Its bound is on how far the function falls below its value at the centre, for the same data."""
        t, known = bounding.read(cells, self._tape.read(table).enclosed)
        zero = jnp.zeros_like(t.value.lo)
        natural = iv.add((1, -1), known.natural, t.value)
        return bounding.bound(t._replace(value=Interval(zero, zero)), known._replace(natural=natural))

    def _sift(
        self, cells: Array, hull: Interval, table: Array, fall: Bounded, best: Array, may_cut: Array, tol: Tolerances
    ) -> Sifted:
        found, ranges = self._tape.read(table), self._ranges(hull)
        t, known = bounding.read(cells, found.enclosed)
        floor = jnp.maximum(known.natural.lo, down(t.value.lo + fall.bound, 1))
        (least, most), middle = ranges.data, ranges.middle
        radius = stored(jnp.where(most > least, up(jnp.maximum(most - middle, middle - least), 1), 0))
        # A strict test never drops the best point itself, so that no instance needs to be told of it.
        beaten = (floor > best[0]) | (_excess(found.on_box, radius, best) > 0)
        beaten |= _excess(found.at_centre, radius, best) > -fall.bound
        coarse = _is_coarse(t, known, fall) & (-fall.bound > tol.allowed_gap(t.value.hi))
        children, remains, cut, shrunk = narrow(t, known, fall, ranges.root, ranges.core, stored(may_cut & coarse))
        remains &= ~beaten
        return Sifted(children, jnp.stack([remains, remains & cut]), floor, cut | (shrunk & coarse))


def _slopes(f: InData) -> Interval:
    return Interval(*(jnp.where(f.rough.hi < 0.5, end, far) for end, far in zip(f.slopes, (-jnp.inf, jnp.inf))))


@stores
def _excess(f: InData, radius: Array, best: Array) -> Array:
    """For each instance, `f` is above the best point's value by at least this much. NaN says nothing."""
    slopes, (least, most) = _slopes(f), jnp.split(best[2:], 2)
    apart = jnp.maximum(up(slopes.hi - least, 1), up(most - slopes.lo, 1))
    drift = up(total(times(radius, apart)), len(radius) + 4)
    return down(down(f.middle.lo - best[1], 1) - drift, 1)


def _is_coarse(t: taylor.Taylor, known: Known, bounded: Bounded) -> Array:
    """Whether the box, and not the data, is what keeps the enclosures wide. Without slopes, values must tell."""
    width = t.box.hi - t.box.lo
    blur, by_data = (total(times(width, slope.hi - slope.lo)) for slope in (bounded.gradient, t.slope))
    blur, by_data = (
        jnp.where(known.lipschitz, a, value.hi - value.lo) for a, value in ((blur, known.natural), (by_data, t.value))
    )
    return ~(blur <= (1 + _BLUR) * by_data)
