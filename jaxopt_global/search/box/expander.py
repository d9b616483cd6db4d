"""Expands the nodes of a problem whose only constraint is its box."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.device import nodes_in_block
from jaxopt_global.backend.fusing import computed_once, fused
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.integers import inward, nearest
from jaxopt_global.enclosure.graph import points
from jaxopt_global.enclosure.graph.backward import Contractor, up_to
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics.linalg import some
from jaxopt_global.search import bisect
from jaxopt_global.search.box import bounding, centred_forms
from jaxopt_global.search.box.bounding import Bounded, Known
from jaxopt_global.search.box.narrowing import Narrowed, narrow
from jaxopt_global.search.forest import Block, Expansion, StagedExpander
from jaxopt_global.search.part_data import PartData


class _Outputs(NamedTuple):
    enclosed: bounding.Enclosed
    judged: Any
    promising: Any  # the ranges of the variables that can beat the incumbent; none without propagation


class TapedExpander(StagedExpander):
    """Its blocks are as wide as suits the tape of its enclosures, and the elimination in each node."""

    round_length = 1024
    size: int  # the number of variables
    _enclosures: Tape

    @property
    def width(self) -> int:
        return nodes_in_block(self._enclosures.width(False), 4 * self.size**3)

    @property
    def busy_width(self) -> int:
        return nodes_in_block(self._enclosures.width(True), 4 * self.size**3)


@with_tables
class BoxExpander(TapedExpander):
    """Bounds a box by centred forms of up to second order. It reads a part's data as `PartData`."""

    patience = 8192
    propagates_from: float = 5  # variables; with fewer, that costs more than the nodes it saves

    def __init__(
        self, objective: Node, variables: Sequence[Node], data: Sequence[Node], has_integers: bool = False
    ) -> None:
        graph, self.size = objective.graph, len(variables)
        centre, middle = ([graph.variable() for _ in variables] for _ in range(2))
        free = {variable: graph.datum() for variable in variables if has_integers}
        enclosed = bounding.enclosed(objective, variables, centre, free)
        # A centre may lie on a jump or an edge. The middle is then a second try, and shows what rounding hides.
        judged = points.watched_at(centre, [objective], variables), points.on_edges(middle, [objective], variables)
        self._is_judged = np.bool(points.has_edges(objective) or judged[0].undefined is not graph.zero)
        propagates = self.size >= self.propagates_from
        contractor = Contractor([objective if propagates else graph.zero], 0)
        outputs = _Outputs(enclosed, judged, contractor(variables if propagates else []))
        inputs = [variables, centre, middle, [contractor.ceiling], list(free.values()), data]
        self._enclosures = Tape(inputs, outputs, propagates=propagates)

    def __call__(self, block: Block) -> Expansion:
        if block.integers is None:
            return self._expand(block)
        cells, is_hollow = fused(_whole)(block.cells, block.integers)
        return self._expand(block._replace(cells=cells)).unless(is_hollow)

    def cell_around(self, x: Array, data: Array) -> Array:
        return jnp.tile(x, 3)

    def _in_stages(self, block: Block) -> Expansion:
        # Separate routines compile side by side, and faster than one long one.
        table, point, value, hidden = fused(self._evaluate)(block)
        bounded = fused(lambda block, table: bounding.bound(*self._read(block, table)))(block, table)
        children, alive, lost = fused(self._divide)(block, table, bounded, hidden)
        return Expansion(children, alive, bounded.bound, lost, point, value)

    def _evaluate(self, block: Block) -> tuple[Array, Array, Array, Array]:
        """The tape's table, a point with its proved value, and whether rounding hides the box."""
        (lo, hi, centre), data = jnp.split(block.cells, 3), PartData.read(block.data, self.size).values
        box, gap = Interval(lo, hi), block.tol.allowed_gap(block.incumbent)
        middle, free = nearest(bisect.cut_points(box), box, block.integers), bisect.free_sides(box, block.integers)
        table = self._enclosures.table(box, centre, middle, up_to(block.tol.ceiling(block.incumbent)), free, data)
        found, judged, _ = self._enclosures.read(table)
        verdicts = list(map(points.read_verdict, judged))
        first, second = (verdict.proved_value(jnp.zeros_like(gap)) for verdict in verdicts)
        first = jnp.where(self._is_judged, first, found.centre_value.hi)
        hidden = verdicts[1].hides(found.natural, gap)
        return table, jnp.where(second < first, middle, centre), jnp.minimum(first, second), hidden

    def _read(self, block: Block, table: Array) -> tuple[centred_forms.Taylor, Known]:
        return bounding.read(block.cells, self._enclosures.read(table).enclosed, block.integers)

    def _divide(self, block: Block, table: Array, bounded: Bounded, hidden: Array) -> tuple[Array, Array, Array]:
        (t, known), root = self._read(block, table), PartData.read(block.data, self.size).root
        promising = self._enclosures.read(table).promising if self.size >= self.propagates_from else None
        found = narrow(t, known, bounded, root, root, within=promising)
        children, alive, lost = outcome(t, known, found, bounded.bound, hidden)
        return children, alive, lost if promising is None else jnp.minimum(lost, block.tol.ceiling(block.incumbent))


def _whole(cells: Array, integers: Array) -> tuple[Array, Array]:
    """With whole ends and centres, and whether that leaves nothing."""
    lo, hi, centre = jnp.split(cells, 3)
    box = inward(Interval(lo, hi), integers)
    return jnp.concatenate([*box, nearest(centre, box, integers)]), some(box.lo > box.hi)


def outcome(
    t: centred_forms.Taylor, known: Known, found: Narrowed, bound: Array, hidden: Array
) -> tuple[Array, Array, Array]:
    """The children, which of them are alive, and the bound of a node that is given up."""
    children, remains, cut, shrunk = found
    exhausted = (known.lipschitz & (bound >= points.rounding_floor(t.value))) | bisect.overflowed(bound)
    going = computed_once(remains & ~exhausted & ~hidden & (cut | shrunk))
    return children, jnp.stack([going, going & cut]), jnp.where(remains & ~going, bound, jnp.inf)
