"""Expands the nodes of a problem whose only constraint is its box."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.enclosure.graph import points
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.kernels.fusing import fused, settled
from jaxopt_global.kernels.records import with_tables
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, taylor
from jaxopt_global.search.box.bounding import Bounded, Known
from jaxopt_global.search.box.narrowing import Narrowed, narrow
from jaxopt_global.search.forest import Block, Expansion, StagedExpander


class TapedExpander(StagedExpander):
    """Its blocks are as wide as suits the tape of its enclosures."""

    round_length = 1024
    _enclosures: Tape

    @property
    def width(self) -> int:
        return self._enclosures.width(False)

    @property
    def busy_width(self) -> int:
        return self._enclosures.width(True)


@with_tables
class BoxExpander(TapedExpander):
    """A lane's data are its root box, then the values of `data`."""

    patience = 8192

    def __init__(self, objective: Node, variables: Sequence[Node], data: Sequence[Node]) -> None:
        graph, self.size = objective.graph, len(variables)
        centre, middle = ([graph.variable() for _ in variables] for _ in range(2))
        enclosed = bounding.enclosed(objective, variables, centre)
        # A centre may lie on a jump or an edge. The middle is then a second try, and shows what rounding hides.
        judged = points.watched_at(centre, [objective], variables), points.on_edges(middle, [objective], variables)
        self._is_judged = np.bool(points.has_edges(objective) or judged[0].undefined is not graph.zero)
        self._enclosures = Tape([variables, centre, middle, data], (enclosed, judged))

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block)

    def cell_around(self, x: Array, data: Array) -> Array:
        return jnp.tile(x, 3)

    def _in_stages(self, block: Block) -> Expansion:
        cells, data, gap = block.cells, block.data, block.tol.allowed_gap(block.incumbent)
        # Separate routines compile side by side, and faster than one long one.
        table, point, value, hidden = fused(self._evaluate)(cells, data, gap)
        bounded = fused(lambda cells, table: bounding.bound(*self._read(cells, table)))(cells, table)
        divide = fused(lambda cells, table, *rest: _divide(*self._read(cells, table), *rest))
        children, alive, lost = divide(cells, table, data, bounded, hidden)
        return Expansion(children, alive, bounded.bound, lost, point, value)

    def _evaluate(self, cells: Array, data: Array, gap: Array) -> tuple[Array, Array, Array, Array]:
        """The tape's table, a point with its proved value, and whether rounding hides the box."""
        (lo, hi, centre), data = jnp.split(cells, 3), data[2 * self.size :]
        middle = bisect.cut_points(Interval(lo, hi))
        table = self._enclosures.table(Interval(lo, hi), centre, middle, data)
        found, judged = self._enclosures.read(table)
        verdicts = list(map(points.read_verdict, judged))
        first, second = (verdict.proved_value(jnp.zeros_like(gap)) for verdict in verdicts)
        first = jnp.where(self._is_judged, first, found.centre_value.hi)
        hidden = verdicts[1].hides(found.natural, gap)
        return table, jnp.where(second < first, middle, centre), jnp.minimum(first, second), hidden

    def _read(self, cells: Array, table: Array) -> tuple[taylor.Taylor, Known]:
        return bounding.read(cells, self._enclosures.read(table)[0])


def _divide(t: taylor.Taylor, known: Known, data: Array, bounded: Bounded, hidden: Array) -> tuple[Array, Array, Array]:
    root = Interval(*jnp.split(data[: 2 * len(t.centre)], 2))
    return outcome(t, known, narrow(t, known, bounded, root, root), bounded.bound, hidden)


def outcome(t: taylor.Taylor, known: Known, found: Narrowed, bound: Array, hidden: Array) -> tuple[Array, Array, Array]:
    """The children, which of them are alive, and the bound of a node that is given up."""
    children, remains, cut, shrunk = found
    # Cutting cannot lift a bound that only rounding keeps below the value, or one that has overflowed.
    noise = t.value.hi - t.value.lo
    exhausted = (known.lipschitz & (bound >= t.value.lo - noise) & (noise < jnp.inf)) | bisect.overflowed(bound)
    going = settled(remains & ~exhausted & ~hidden & (cut | shrunk))
    return children, jnp.stack([going, going & cut]), jnp.where(remains & ~going, bound, jnp.inf)
