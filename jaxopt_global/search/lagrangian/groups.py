"""Expands a box of a small constrained problem for a whole group of instances.

The value test compares Lagrangians: the box's, which is below the objective wherever that is feasible, and that of the
best centre, which is close to the objective at a feasible point of each instance.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import fused, stored
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.in_data import for_ranges
from jaxopt_global.enclosure.graph.lagrangian import lagrangian
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.interval import Interval, down
from jaxopt_global.numerics import linalg as la
from jaxopt_global.search.box import bounding
from jaxopt_global.search.box.bounding import Bounded
from jaxopt_global.search.box.groups import BoxGroups, is_coarse
from jaxopt_global.search.box.narrowing import narrow
from jaxopt_global.search.groups import value_test
from jaxopt_global.search.groups.protocol import Sifted
from jaxopt_global.search.lagrangian.centres import Centred, Centring
from jaxopt_global.search.lagrangian.feasible import Feasible, Propagation
from jaxopt_global.search.lagrangian.witness import Witness

_BANDS = 2  # a box is cut while an active row varies so many times more over it than over the data


@with_tables
class LagrangianGroups(BoxGroups):
    def __init__(self, lowered: Lowered) -> None:
        lowered = lowered._replace(functions=for_ranges(lowered.functions, lowered.data))
        weighted, y = lagrangian(lowered.functions)
        self._prepare(weighted, lowered.variables, lowered.data, lowered.functions[1:], y)
        self._propagation, self._centring = Propagation(lowered), Centring(lowered)
        self._witness = Witness(lowered, weighted, y)

    def evaluate(self, cells: Array, hull: Interval) -> tuple[Any, Array]:
        feasible, centre = fused(self._centre)(cells, hull)
        table, record = fused(self._enclose)(feasible.box, centre, hull)
        return (feasible, centre, table), record

    def sift(self, cells: Array, hull: Interval, table: Any, best: Array, may_cut: Array, tol: Tolerances) -> Sifted:
        feasible, centre, table = table
        cells = jnp.concatenate([*feasible.box, centre.x])
        fall = fused(self._fall)(cells, table)
        return fused(self._divide)(cells, hull, table, feasible, centre, fall, best, may_cut, tol)

    def _centre(self, cells: Array, hull: Interval) -> tuple[Feasible, Centred]:
        ranges = self._ranges(hull)
        feasible = stored(self._propagation(cells, ranges.data, jnp.full_like(cells[0], jnp.inf)))
        return feasible, self._centring(feasible, jnp.split(cells, 3)[2], ranges.middle)

    def _enclose(self, box: Interval, centre: Centred, hull: Interval) -> tuple[Array, Array]:
        ranges = self._ranges(hull)
        table = self._tape.table(box, centre.x, ranges.data, ranges.middle, centre.y)
        found = self._tape.read(table)
        rise, value = self._witness(centre, found.judged, ranges.core, ranges.data), found.enclosed.centre_value
        proved = stored((rise < jnp.inf) & (value.lo > -jnp.inf))
        return table, jnp.where(proved, value_test.record(value, found.at_centre, stored(rise)), jnp.inf)

    def _divide(
        self,
        cells: Array,
        hull: Interval,
        table: Array,
        feasible: Feasible,
        centre: Centred,
        fall: Bounded,
        best: Array,
        may_cut: Array,
        tol: Tolerances,
    ) -> Sifted:
        found, ranges = self._tape.read(table), self._ranges(hull)
        t, known = bounding.read(cells, found.enclosed)
        floor = jnp.maximum(feasible.floor, jnp.maximum(known.natural.lo, down(t.value.lo + fall.bound, 1)))
        across, band = la.total(jnp.abs(centre.jacobian) * (t.box.hi - t.box.lo), 1), found.judged.hi - found.judged.lo
        coarse = is_coarse(t, known, fall) & (-fall.bound > tol.allowed_gap(t.value.hi))
        coarse = stored(coarse & ~la.some((centre.y != 0) & (across < _BANDS * band)))
        known = feasible.for_narrowing(known)
        children, remains, cut, shrunk = narrow(t, known, fall, ranges.root, ranges.core, may_cut & coarse)
        remains &= ~value_test.is_beaten(floor, found.on_box, found.at_centre, fall.bound, ranges.data, best)
        return Sifted(children, jnp.stack([remains, remains & cut]), floor, cut | (shrunk & coarse))
