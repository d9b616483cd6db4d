"""Expands the nodes of a constrained problem: propagate, relax, reduce, look for a feasible point, branch.

A cell is the lower ends, then the upper ends, of the columns of the lifted problem.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.device import LP_NODES, nodes_in_block
from jaxopt_global.backend.fusing import computed_once, fused
from jaxopt_global.backend.records import choose, with_tables
from jaxopt_global.core.integers import inward, nearest, pinned
from jaxopt_global.enclosure.graph.backward import Contractor, up_to
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.regularity import undefined
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import each_column
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.search import bisect
from jaxopt_global.search.forest import Block, Expansion, StagedExpander
from jaxopt_global.search.part_data import PartData
from jaxopt_global.search.quadratic.on_box import Relaxation
from jaxopt_global.search.relaxation import envelopes
from jaxopt_global.search.relaxation.branching import Branching
from jaxopt_global.search.relaxation.lifting import Lifting, is_curve
from jaxopt_global.search.relaxation.loosening import loosened
from jaxopt_global.search.relaxation.relax import NodeData, RelaxationData, Relaxed, relax
from jaxopt_global.search.relaxation.second_order import SecondOrder, pays
from jaxopt_global.search.repair import Repair

_PROPAGATION_ROUNDS = 3
_FIRST_NODES = 64


class _Narrowed(NamedTuple):
    """The ranges after one round of propagation."""

    columns: Any
    operands: Any
    objective: Any
    constraints: Any
    undefined: Any


@with_tables
class ConstrainedExpander(StagedExpander):
    """Propagates a box, and bounds it by a linear relaxation. It reads a part's data as `RelaxationData`."""

    round_length = 32
    patience = 1024

    def __init__(self, lowered: Lowered, lifting: Lifting) -> None:
        functions, inequalities, variables, data = (loose := loosened(lowered))[:4]
        graph = variables[0].graph
        self.size, self._inequalities, self._table = len(variables), np.int32(inequalities), lifting.table.T.copy()
        self._operations, self._coefficients = len(lifting.operations), len(lifting.coefficients)
        self._is_curve = np.array(list(map(is_curve, lifting.paired)), bool)[:, None]
        known = [graph.variable() for _ in lifting.operations]
        limits = [pair for pair in zip(lifting.operations, known) if pair[0] is not graph.zero]
        contractor = Contractor(functions, inequalities, limits)
        groups = [*variables, *lifting.operations], lifting.operands, functions
        columns, operands, (objective, *rows) = map(contractor, groups)
        outputs = _Narrowed(columns, operands, objective, rows, undefined(graph)(*functions))
        self._propagation = Tape([[*variables, *known], [contractor.ceiling], data], outputs, propagates=True)
        may_curve = any(node.op != "mul" for node in lifting.paired)  # or else another function's may
        self._curves = envelopes.CurveEnvelopes(lifting.paired, data) if may_curve else None
        mean_values = functools.partial(envelopes.MeanValueEnvelopes, lifting, variables, data, lowered.has_integers)
        self._opaque = mean_values() if lifting.opaque else None
        self._repair = Repair(lowered, lifting.operations)
        self._branching = Branching(lifting)
        self._second_order = SecondOrder(loose) if pays(len(variables), len(lifting.operations)) else None
        pivots, entries = self.size + self._operations, len(lifting.table) * (self.size + self._operations)
        self.width = nodes_in_block(LP_NODES, pivots * entries + 4 * self.size * (self.size + len(rows)) ** 2)

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block)

    def cell_around(self, x: Array, data: Array) -> Array:
        """Wide enough to hold a point that is exactly feasible."""
        root, reach = PartData.read(data, self.size).root, by_precision(x, 1e-5, 1e-3) * (1 + jnp.abs(x))
        anything = jnp.full(self._operations, jnp.inf, x.dtype)
        return jnp.concatenate([jnp.maximum(x - reach, root.lo), -anything, jnp.minimum(x + reach, root.hi), anything])

    def _in_stages(self, block: Block) -> Expansion:
        n, integers = self.size, block.integers
        lo, hi = jnp.split(block.cells, 2)
        whole_columns = None if integers is None else jnp.pad(integers, ((0, self._operations), (0, 0)))
        root, coefficients, data = RelaxationData.read(block.data, n, self._coefficients)
        cutoff = block.tol.cutoff(block.incumbent)
        box, operands, natural, empty = fused(self._propagate)(Interval(lo, hi), cutoff, data, whole_columns)
        node = fused(self._enclose)(box, operands, coefficients, cutoff, data, integers)
        relaxed = fused(self._relax)(node, block.live & ~empty)
        bound = jnp.maximum(natural.lo, relaxed.bound)
        start, curved, truth = relaxed.point[:n], None, None
        if self._second_order or integers is not None:  # the repair then starts elsewhere
            truth = fused(self._repair.watched_at)(start, data)
        if self._second_order:
            curved, relaxed = self._sharpened(relaxed._replace(bound=bound), truth, block, block.live & ~empty, data)
            start, bound, empty = curved.point, relaxed.bound, empty | la.some(curved.box.lo > curved.box.hi)
        near, walls = Interval(box.lo[:n], box.hi[:n]), root
        if integers is not None:
            relaxed, start = relaxed._replace(box=inward(relaxed.box, whole_columns)), nearest(start, near, integers)
            empty, walls = empty | la.some(relaxed.box.lo > relaxed.box.hi), pinned(root, start, integers)
        remains = block.live & ~empty & (bound < cutoff) & (bound < jnp.inf)
        middle = fused(bisect.cut_points)(near)
        point, value, hidden_above, at_start, at_middle = fused(self._repair)(
            start, middle, walls, data, remains, block.incumbent, block.tol
        )
        truth = at_start if truth is None else truth
        children, alive = fused(self._branching)(Interval(lo, hi), relaxed, truth, curved, root, integers)
        # Cutting cannot lift a bound that only rounding keeps below the value, or one that has overflowed.
        exhausted = (
            (value - bound <= 2 * relaxed.rounding)
            & (relaxed.rounding < 1e3 * epsilon(lo) * (1 + jnp.abs(value)))
            & (value < jnp.inf)
        ) | bisect.overflowed(bound)
        exhausted |= (bound >= hidden_above) | at_middle.hides(natural, block.tol.allowed_gap(block.incumbent))
        alive = computed_once(alive & remains & ~exhausted)
        # Whatever was cut away for being no better than the cutoff is bounded by it.
        return Expansion(children, alive, bound, jnp.where(remains & ~alive[0], bound, cutoff), point, value)

    def _sharpened(
        self, relaxed: Relaxed, truth: Array | None, block: Block, is_open: Array, data: Array
    ) -> tuple[Relaxation, Relaxed]:
        """The second-order bound, whose errors are zero where it is the weaker one, and the two together."""
        assert self._second_order
        n, cutoff = self.size, block.tol.cutoff(block.incumbent)
        wanted = is_open & (relaxed.bound < cutoff) & fused(self._needs_more)(relaxed, truth, block.steps)
        box = Interval(*(end[:n] for end in relaxed.box))
        curved = self._second_order(box, relaxed.point[:n], data, wanted, cutoff)
        error = jnp.where(curved.bound > relaxed.bound, curved.error, 0 * curved.error)
        box = Interval(*(jnp.concatenate([new, old[n:]]) for new, old in zip(curved.box, relaxed.box)))
        return curved._replace(error=error), relaxed._replace(bound=jnp.maximum(relaxed.bound, curved.bound), box=box)

    def _needs_more(self, relaxed: Relaxed, truth: Array, steps: Array) -> Array:
        """Many searches end soon with LPs alone, unless those lack tangents."""
        of_cuts, of_tangents = map(la.total, self._branching.effects(relaxed, truth))
        return (steps >= _FIRST_NODES) | (of_tangents > of_cuts)

    def _propagate(
        self, box: Interval, cutoff: Array, data: Array, integers: Array | None
    ) -> tuple[Interval, Interval, Interval, Array]:
        """The ranges of the columns, of the operands and of the objective, and whether the box is empty."""

        def narrow(_: Array, carry: Any) -> Any:
            columns, *_ranges, empty = carry
            table = self._propagation.table(columns, up_to(cutoff), data)
            found = self._propagation.read(table)
            empty |= la.some(table[:, 0] > table[:, 1]) | (found.undefined.lo > 0.5)
            columns = inward(found.columns, integers)
            return columns, found.operands, found.objective, empty | la.some(columns.lo > columns.hi)

        box = inward(box, integers)
        unset = Interval(*jnp.zeros((2, 2 * len(self._is_curve), len(cutoff)), cutoff.dtype))
        return la.unrolled(
            _PROPAGATION_ROUNDS,
            narrow,
            (box, unset, Interval(*(end[0] for end in up_to(cutoff))), la.some(box.lo > box.hi)),
        )

    def _enclose(
        self, box: Interval, operands: Interval, coefficients: Interval, cutoff: Array, data: Array, integers: Any
    ) -> NodeData:
        n, nodes = self.size, len(cutoff)
        u, v = map(Interval, *(jnp.split(end, 2) for end in operands))
        facets = envelopes.mccormick(u, v)
        if self._curves is not None:
            facets = choose(self._is_curve, self._curves(u, bisect.cut_points(u), data), facets)
        slopes, offsets = jnp.zeros((0, n, nodes), cutoff.dtype), Interval(*jnp.zeros((2, 0, nodes), cutoff.dtype))
        if self._opaque is not None:
            slopes, offsets = self._opaque(Interval(box.lo[:n], box.hi[:n]), data, integers)
        return NodeData(box, coefficients, facets, slopes, offsets, cutoff)

    def _relax(self, node: NodeData, wanted: Array) -> Relaxed:
        nothing = jnp.full_like(node.cutoff, -jnp.inf)
        skipped = Relaxed(
            nothing, node.box, jnp.zeros_like(node.box.lo), jnp.zeros_like(node.box.lo[self.size :]), nothing
        )
        return each_column(functools.partial(relax, self._table, self._inequalities), wanted, (node,), skipped)
