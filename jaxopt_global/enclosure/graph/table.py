"""Instructions as a table that one compiled loop walks, each acting on a whole row of columns.

XLA sees one branch for each kind of operation, so compile time does not grow with the graph. A `padded` table has a
branch for all the usual kinds, and can be an argument of a program that was compiled for another graph.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.padding import doubled_until
from jaxopt_global.backend.records import with_tables
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.instructions import Instructions
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.numerics.linalg import at, repeat
from jaxopt_global.numerics.loops import switch

ARITY = 4
_LITERAL = ("literal", 0, 0)
_SHORTEST_CODE = 2**12


@with_tables
class Table:
    """The rows are the inputs, the outputs, then those for intermediate results. They all start as zero."""

    def __init__(self, inputs: Sequence[Node], instructions: Instructions, has_zero_rows: bool) -> None:
        literals, kinds, outputs = instructions
        blank = {node for node in outputs if has_zero_rows and node.op == "held" and node.args[0].number == 0}
        program = list(_with_literals(node for node in kinds if node not in blank))
        slot, self.slots = _allocate([*inputs, *outputs], program, outputs)
        self.kinds = tuple(sorted({kinds.get(node, _LITERAL) for node in program}))
        number, place = ({item: k for k, item in enumerate(items)} for items in (self.kinds, literals))

        def encoded(node: Node) -> list[int]:
            operands = [slot[arg] for arg in node.args] or [place[node]]
            return _filled([number[kinds.get(node, _LITERAL)], slot[node], *operands], 2 + ARITY)

        consts = [_filled(list(map(iv.to_float, node.consts)), 1 + ARITY) for node in program]
        self._code = np.array(list(map(encoded, program)), np.int32).reshape(-1, 2 + ARITY)
        self._consts, self._length = np.reshape(consts, (-1, 1 + ARITY)), np.int32(len(program))
        self._outputs = len(inputs), len(inputs) + len(outputs)

    def padded(self, kinds: Iterable[Any], spare_rows: int, dtype: Any) -> "Table":
        """With branches for these `kinds` too, and at least so many rows for intermediate results."""
        wide = copy.copy(self)
        wide.kinds = tuple(sorted({*self.kinds, *kinds, _LITERAL}))
        wide.slots = self._outputs[1] + doubled_until(spare_rows, self.slots - self._outputs[1])
        wide._code, wide._consts = with_room(self._code), with_room(iv.narrow(self._consts, dtype))
        wide._code[: self._length, 0] = np.array(list(map(wide.kinds.index, self.kinds)), int)[self._code[:, 0]]
        return wide

    def walk(self, inputs: Array, literals: Any, evaluate: Callable[..., Array]) -> Array:
        row = inputs.shape[1:]
        rows = jnp.zeros((self.slots, *row), inputs.dtype)  # `lax.empty` would join every `vmap` around it
        rows = lax.dynamic_update_slice_in_dim(rows, inputs, 0, 0)
        code, consts = jnp.asarray(self._code), jnp.asarray(iv.narrow(self._consts, inputs.dtype))

        def branch(kind: Any, rows: Array, k: Array) -> Array:
            op, arity, count, *detail = kind
            if kind == _LITERAL:
                return jnp.broadcast_to(at(jnp.asarray(literals), _entry(code, k, 2)), row)
            operands = [at(rows, _entry(code, k, 2 + j)) for j in range(arity)]
            return evaluate(op, [_entry(consts, k, j) for j in range(count)], operands, *detail)

        def execute(k: Array, rows: Array) -> Array:
            result = switch(_entry(code, k, 0), [functools.partial(branch, kind) for kind in self.kinds], rows, k)
            return lax.dynamic_update_index_in_dim(rows, result, _entry(code, k, 1), 0, allow_negative_indices=False)

        return (repeat(self._length, execute, rows) if self.kinds else rows)[slice(*self._outputs)]


def with_room(rows: np.ndarray) -> np.ndarray:
    """Padded to one of very few lengths, since rows that are never read take no time."""
    length = next(length for k in itertools.count() if (length := _SHORTEST_CODE * 8**k) >= len(rows))
    return np.pad(rows, [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def _entry(table: Array, row: Array, column: int) -> Array:
    return lax.dynamic_slice(table, (row, np.int32(column)), (1, 1), allow_negative_indices=False).reshape(())


def _with_literals(steps: Iterable[Node]) -> Iterable[Node]:
    """Each literal is written just before its first reader."""
    return dict.fromkeys(n for step in steps for n in (*(arg for arg in step.args if arg.op == "const"), step))


def _allocate(fixed: list[Node], program: list[Node], outputs: Sequence[Node]) -> tuple[dict[Node, int], int]:
    """A row for each node, the `fixed` ones first. Rows are reused, to stay in cache."""
    last_reader: dict[Node, Node | None] = {arg: node for node in program for arg in node.args}
    last_reader |= dict.fromkeys(outputs)
    slot, count = {node: k for k, node in enumerate(fixed)}, len(fixed)
    free: list[int] = []
    for node in program:
        free.extend(slot[arg] for arg in dict.fromkeys(node.args) if last_reader[arg] is node)
        if node not in slot:
            slot[node], count = (free.pop(), count) if free else (count, count + 1)
    return slot, count


def _filled(values: list[Any], length: int) -> list[Any]:
    return values + [0] * (length - len(values))
