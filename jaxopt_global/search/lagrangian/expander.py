"""Expands the nodes of a small constrained problem without an LP. Data and cells are those of `BoxExpander`.

On the feasible set the objective is at least its Lagrangian, which is bounded as a function on a box is. With the
multipliers of each box's own centre, that bound is of second order.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, fused, stored
from jaxopt_global.backend.records import with_tables
from jaxopt_global.enclosure.graph import points
from jaxopt_global.enclosure.graph.lagrangian import lagrangian
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics.linalg import largest
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, centred_forms
from jaxopt_global.search.box.bounding import Bounded
from jaxopt_global.search.box.expander import TapedExpander
from jaxopt_global.search.box.narrowing import narrow
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.lagrangian.centres import Centring
from jaxopt_global.search.lagrangian.feasible import Feasible, Propagation
from jaxopt_global.search.part_data import PartData


@with_tables
class LagrangianExpander(TapedExpander):
    def __init__(self, lowered: Lowered) -> None:
        functions, inequalities, variables, data = lowered[:4]
        graph, self.size, self._inequalities = functions[0].graph, len(variables), np.int32(inequalities)
        self._propagation, self._centring = Propagation(lowered), Centring(lowered)
        centre, (weighted, y) = [graph.variable() for _ in variables], lagrangian(functions)
        judged = points.watched_at(centre, functions, variables)
        self._enclosures = Tape([variables, centre, y, data], (bounding.enclosed(weighted, variables, centre), judged))

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block.cells, block.data, block.tol.cutoff(block.incumbent), block.tol.feas_tol)

    def _in_stages(self, cells: Array, data: Array, cutoff: Array, feas_tol: Array) -> Expansion:
        feasible = fused(self._propagate)(cells, data, cutoff)
        cells, table = fused(self._evaluate)(cells, data, feasible)
        bounded = fused(self._bound)(cells, table)
        return fused(self._divide)(cells, table, data, feasible, bounded, cutoff, feas_tol)

    def _propagate(self, cells: Array, data: Array, cutoff: Array) -> Feasible:
        return self._propagation(cells, PartData.read(data, self.size).values, cutoff)

    def _evaluate(self, cells: Array, data: Array, feasible: Feasible) -> tuple[Array, Array]:
        data, (_, _, start) = PartData.read(data, self.size).values, jnp.split(cells, 3)
        centre = self._centring(feasible, start, data)
        table = self._enclosures.table(feasible.box, centre.x, centre.y, data)
        return jnp.concatenate([*feasible.box, centre.x]), table

    def _bound(self, cells: Array, table: Array) -> Bounded:
        t, known = bounding.read(cells, self._enclosures.read(table)[0])
        return bounding.bound(_on_its_face(t, known), known)

    def _divide(
        self,
        cells: Array,
        table: Array,
        data: Array,
        feasible: Feasible,
        bounded: Bounded,
        cutoff: Array,
        feas_tol: Array,
    ) -> Expansion:
        (enclosed, judged), root = self._enclosures.read(table), PartData.read(data, self.size).root
        (t, known), bound = bounding.read(cells, enclosed), jnp.maximum(feasible.floor, bounded.bound)
        on_whole_box = bounded._replace(gradient=t.gradient, coupled=centred_forms.coupled_slope(t))
        children, remains, cut, shrunk = narrow(t, feasible.for_narrowing(known), on_whole_box, root, root)
        going = computed_once(remains & (cut | shrunk) & ~bisect.overflowed(bound))
        verdict = points.read_verdict(judged, self._inequalities)
        # Well inside the tolerance, so that the value is close to that of an exactly feasible point.
        allowed = jnp.clip(2 * largest(judged.residuals.hi - judged.residuals.lo), feas_tol / 100, feas_tol / 2)
        value = jnp.where(
            (verdict.violation <= allowed) & (feasible.floor < jnp.inf), verdict.proved_value(feas_tol), jnp.inf
        )
        # Whatever was cut away for being no better than the cutoff is bounded by it.
        lost = jnp.where(remains & ~going, jnp.minimum(bound, cutoff), cutoff)
        return Expansion(children, jnp.stack([going, going & cut]), bound, lost, t.centre, value)


def _on_its_face(t: centred_forms.Taylor, known: bounding.Known) -> centred_forms.Taylor:
    """A function that rises from the face that holds the centre has its minimum there, whatever its curvature."""
    (lo, hi), (least, most) = t.box, t.gradient
    at_lo, at_hi = known.lipschitz & (least >= 0) & (t.centre == lo), known.lipschitz & (most <= 0) & (t.centre == hi)
    return t._replace(box=stored(Interval(jnp.where(at_hi, hi, lo), jnp.where(at_lo, lo, hi))))
