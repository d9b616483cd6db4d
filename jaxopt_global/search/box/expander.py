"""Expands the nodes of a problem whose only constraint is its box."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxopt_global.enclosure.graph import points
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.kernels.device import lane_width
from jaxopt_global.kernels.fusing import fused, settled
from jaxopt_global.kernels.replay import traced_once
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, taylor
from jaxopt_global.search.box.bounding import Bounded, Known
from jaxopt_global.search.box.narrowing import narrow
from jaxopt_global.search.forest import Block, Expansion


class BoxExpander:
    """A lane's data are its root box, then the values of `data`."""

    branches = 2
    round_length = 1024

    def __init__(self, objective: Node, variables: Sequence[Node], data: Sequence[Node]) -> None:
        graph, self.size = objective.graph, len(variables)
        centre = [graph.variable() for _ in variables]
        enclosed = bounding.enclosed(objective, variables, centre)
        # A centre may lie on a jump or an edge. The middle is then a second try, and shows what rounding hides.
        middle = [graph.variable() for _ in variables] if points.has_edges(objective) else []
        nan = points.watched([objective]).undefined
        self._judged = [place for place in (centre, middle) if place and (middle or nan is not graph.zero)]
        copies = (graph.substitute([nan, objective], dict(zip(variables, place))) for place in self._judged)
        judged = tuple(points.Watched(nan, copy, []) for nan, copy in copies)
        self._enclosures = Tape([variables, centre, middle, data], (enclosed, judged))
        self.width = lane_width(self._enclosures.slots)
        self._expand = traced_once(self._in_stages)

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block.cells, block.data, block.tol.allowed_gap(block.incumbent))

    def _in_stages(self, cells: Array, data: Array, gap: Array) -> Expansion:
        # Separate routines compile side by side, and faster than one long one.
        table, point, value, hidden = fused(self._evaluate)(cells, data, gap)
        bounded = fused(lambda cells, table: bounding.bound(*self._read(cells, table)))(cells, table)
        divide = fused(lambda cells, table, *rest: _divide(*self._read(cells, table), *rest))
        children, alive, lost = divide(cells, table, data, bounded, hidden)
        return Expansion(children, alive, bounded.bound, lost, point, value)

    def _evaluate(self, cells: Array, data: Array, gap: Array) -> tuple[Array, Array, Array, Array]:
        """The tape's table, a point with its proved value, and whether rounding hides the box."""
        (lo, hi, centre), data = jnp.split(cells, 3), data[2 * self.size :]
        places = [centre, bisect.cut_points(Interval(lo, hi))] if len(self._judged) == 2 else [centre]
        table = self._enclosures.table(Interval(lo, hi), *places, data)
        (found, judged), hidden = self._enclosures.read(table), jnp.zeros(len(gap), bool)
        if not self._judged:
            return table, centre, found.centre_value.hi, hidden
        verdicts = list(map(points.read_verdict, judged))
        values = [verdict.proved_value(jnp.zeros_like(gap)) for verdict in verdicts]
        if len(places) == 2:
            hidden = verdicts[1].hides(found.natural, gap)
        return table, jnp.where(values[-1] < values[0], places[-1], centre), jnp.minimum(values[0], values[-1]), hidden

    def _read(self, cells: Array, table: Array) -> tuple[taylor.Taylor, Known]:
        return bounding.read(cells, self._enclosures.read(table)[0])


def _divide(t: taylor.Taylor, known: Known, data: Array, bounded: Bounded, hidden: Array) -> tuple[Array, Array, Array]:
    bound, root = bounded.bound, Interval(*jnp.split(data[: 2 * len(t.centre)], 2))
    children, remains, cut, shrunk = narrow(t, known, bounded, root, root)
    # Cutting cannot lift a bound that only rounding keeps below the value, or one that has overflowed.
    noise = t.value.hi - t.value.lo
    exhausted = (known.lipschitz & (bound >= t.value.lo - noise) & (noise < jnp.inf)) | bisect.overflowed(bound)
    going = settled(remains & ~exhausted & ~hidden & (cut | shrunk))
    return children, jnp.stack([going, going & cut]), jnp.where(remains & ~going, bound, jnp.inf)
