"""Evaluates a graph on many boxes or points at once: a CPU from a table, an accelerator as straight-line code."""

import copy
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.batch import in_blocks, map_chunks
from jaxopt_global.backend.device import tape_columns, walks_tables
from jaxopt_global.backend.fusing import fused, stored
from jaxopt_global.backend.mapping import OverInstances
from jaxopt_global.backend.padding import Padding
from jaxopt_global.backend.records import with_tables
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.instructions import instructions
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.repertoire import is_usual, repertoire
from jaxopt_global.enclosure.graph.schedule import Schedule, schedule
from jaxopt_global.enclosure.graph.straight import Arithmetic, run_straight
from jaxopt_global.enclosure.graph.table import ARITY, Table, with_room
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.rules import RULES

T = TypeVar("T")
_LONGEST_SUM = 4096  # in a schedule


@with_tables
class Tape:
    """Computes named outputs from groups of inputs. Arrays have one row a node and one column a column.

    `named` is a pytree, such as a `NamedTuple`, whose leaves are nodes or nested lists of them. Results come back in
    the same tree, each leaf with its own shape and then the columns. A call takes one operand for each group.
    For a caller of `run`, `kind` gives a node's operation, its numbers of operands and constants, and any details.
    A tape that `propagates` ranges backward is padded with the operations for that.
    """

    def __init__(
        self,
        groups: Sequence[Sequence[Node]],
        named: Any,
        kind: Callable[[Node], Any] | None = None,
        propagates: bool = False,
    ) -> None:
        self._propagates, self._is_padded = propagates, False
        leaves, self._tree = jax.tree.flatten(named, is_leaf=lambda leaf: isinstance(leaf, list))
        leaves = [np.array(leaf, object) for leaf in leaves]
        self._shapes = tuple(leaf.shape for leaf in leaves)
        inputs = [node for group in groups for node in group]
        outputs = [node for leaf in leaves for node in leaf.flat]
        self._group_ends = tuple(itertools.accumulate(map(len, groups)))
        self._schedule: Schedule | None = None
        if not walks_tables():
            steps = instructions(inputs, outputs, ARITY if kind else _LONGEST_SUM, kind)
            self._schedule = schedule(groups, steps)
        if self._schedule is None:
            steps = instructions(inputs, outputs, ARITY, kind)
            self._table = Table(inputs, steps, has_zero_rows=kind is None)
        numbers = [node.consts[0] for node in steps.literals]
        self._literals = {"nearest": np.reshape(list(map(iv.to_float, numbers)), (-1, 1))}
        for dtype in ("float32", "float64"):
            self._literals[dtype] = np.reshape([iv.of_literal(number, dtype) for number in numbers], (-1, 2, 1))

    @property
    def slots(self) -> int:
        return self._group_ends[-1] if self._schedule else self._table.slots

    @property
    def output_count(self) -> int:
        return sum(map(math.prod, self._shapes))

    def width(self, is_busy: bool) -> int:
        """Of a block on a CPU. A padded tape is always wide, which is cheap beside a call outside `jit`."""
        return tape_columns(self.slots, is_busy or self._is_padded)

    @property
    def is_usual(self) -> bool:
        return is_usual(self._table.kinds, self._propagates)

    def padded(self, padding: Padding, usual: bool, dtype: Any) -> "Tape":
        """In one of a few shapes, which hold nothing of the graph but its rare operations."""
        wide, kinds = copy.copy(self), repertoire(usual, self._propagates)
        wide._is_padded = True
        wide._table = self._table.padded(kinds, padding.temporaries, dtype)
        wide._literals = {name: with_room(iv.narrow(self._literals[name], dtype)) for name in ("nearest", dtype.name)}
        return wide

    def intervals(self, *operands: Interval | Array) -> Any:
        """An `Interval` for each output. An operand that is an array stands for single points."""
        return self.read(self.table(*operands))

    def table(self, *operands: Interval | Array) -> Array:
        """The same as one array for `read`, which passes between routines without a copy."""
        lo, hi = _joined(operands)
        literals = self.literals(lo.dtype)
        if self._schedule:  # with the ends apart, since XLA fuses nothing across a stack
            given = map(iv.between, self._by_group(lo), self._by_group(hi))
            return jnp.stack(run_straight(self._schedule, [*given, Interval(*literals.swapaxes(0, 1))], _INTERVALS), 1)
        inputs = stored(jnp.stack(iv.between(*stored((lo, hi))), 1))
        return self._table.walk(inputs, literals, lambda *instruction: jnp.stack(on_intervals(*instruction)))

    def literals(self, dtype: Any) -> np.ndarray:
        """The two ends of each."""
        return iv.narrow(self._literals[np.dtype(dtype).name], dtype)

    def read(self, table: Array) -> Any:
        return jax.tree.unflatten(self._tree, map(Interval, self._parts(table[:, 0]), self._parts(table[:, 1])))

    def on_one_box(self, *operands: Interval | Array) -> Any:
        """Does what `intervals` does, without the axis of columns. A `vmap` around this becomes that axis."""

        def run(box: Interval) -> Array:
            return jnp.moveaxis(self.table(Interval(box.lo.T, box.hi.T)), -1, 0)

        box = Interval(*(end[None] for end in _joined(operands)))
        return self.read(in_blocks(fused(run), self.width(True))(box)[0])

    def points(self, *operands: Array) -> Any:
        """Plain floating point, with NaN outside a domain. This finds candidates; it proves nothing."""
        return self.outputs(self._at_points(jnp.concatenate(operands)))

    def at_one_point(self, *operands: Array) -> Any:
        """Does what `points` does, without the axis of columns. A `vmap` around this becomes that axis."""
        inputs, width = jnp.concatenate(operands), self.width(True)

        def run(tape: Tape, rows: Array) -> Array:
            return fused(lambda rows: tape._at_points(rows.T).T)(rows)

        def many(arguments: Callable[..., Any], rows: Any) -> Array:
            return map_chunks(lambda block: run(*arguments(block)), rows, width)

        if not self._is_padded:
            return self.outputs(in_blocks(functools.partial(run, self), width)(inputs[None])[0])
        # Traced tables must be operands, since a `vmap` around a loop comes after the trace that they belong to.
        return self.outputs(OverInstances(lambda tape, row: run(tape, row[None])[0], many)(self, inputs))

    def _at_points(self, values: Array) -> Array:
        return stored(self.run(values, iv.narrow(self._literals["nearest"], values.dtype), _POINTS))

    def outputs(self, rows: Array) -> Any:
        """Those of `run`, in their tree."""
        return jax.tree.unflatten(self._tree, self._parts(rows))

    def _parts(self, rows: Array) -> list[Array]:
        ends = np.cumsum([0, *map(math.prod, self._shapes)])
        return [rows[a:b].reshape(shape + rows.shape[1:]) for a, b, shape in zip(ends, ends[1:], self._shapes)]

    def run(self, inputs: Array, literals: Any, arithmetic: Arithmetic) -> Array:
        """The outputs' rows."""
        if self._schedule:
            return run_straight(self._schedule, [*self._by_group(inputs), literals], arithmetic)
        return self._table.walk(inputs, literals, arithmetic.step)

    def _by_group(self, inputs: Array) -> list[Array]:
        return jnp.split(inputs, self._group_ends[:-1])


def with_padded_tapes(tree: T, padding: Padding, dtype: Any) -> T:
    """All get the same repertoire, which makes for fewer programs."""
    parts, structure = jax.tree.flatten(tree, is_leaf=lambda part: isinstance(part, Tape))
    usual = all(part.is_usual for part in parts if isinstance(part, Tape))
    return jax.tree.unflatten(structure, [p.padded(padding, usual, dtype) if isinstance(p, Tape) else p for p in parts])


def _joined(operands: Sequence[Interval | Array]) -> Interval:
    boxes = [operand if isinstance(operand, Interval) else Interval(operand, operand) for operand in operands]
    # With an empty part, XLA's GPU compiler fuses the steps of a fit worse, and they write twice as much.
    boxes = [box for box in boxes if len(box.lo)] or boxes
    return Interval(*map(jnp.concatenate, zip(*boxes)))


def on_intervals(op: str, consts: list[Array], rows: Sequence[Any]) -> Interval:
    operands = [Interval(row[0], row[1]) for row in rows]
    if op in ("add", "sum"):
        return iv.add(consts[1:], *operands) if op == "add" else iv.combine(consts, *operands)
    return RULES[op].interval(*consts, *operands)


def _on_points(op: str, consts: list[Array], rows: list[Array]) -> Array:
    if op in ("add", "sum"):
        return functools.reduce(operator.add, map(operator.mul, consts[1:], rows), consts[0])
    return RULES[op].point(*consts, *rows)


_INTERVALS = Arithmetic(on_intervals, iv.summands, iv.from_totals)
_POINTS = Arithmetic(
    _on_points, lambda _, weights, terms: weights * terms, lambda _, __, constant, total: constant + total
)
