"""Instructions as a table that one compiled loop walks, each acting on a whole row of lanes.

XLA sees one branch for each kind of operation, so compile time does not grow with the graph.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.instructions import Instructions
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.kernels.linalg import at, repeat
from jaxopt_global.kernels.loops import switch

ARITY = 4


class Table:
    def __init__(self, inputs: Sequence[Node], instructions: Instructions) -> None:
        literals, kinds, outputs = instructions
        given = [*inputs, *literals]
        slot, self.slots = _allocate(given, list(kinds), outputs)
        self._kinds = sorted(set(kinds.values()))
        number = {kind: k for k, kind in enumerate(self._kinds)}
        self._code = np.array(
            [_filled([number[kinds[n]], slot[n], *(slot[arg] for arg in n.args)], 2 + ARITY) for n in kinds], np.int32
        )
        self._consts = np.array([_filled(list(map(iv.to_float, n.consts)), 1 + ARITY) for n in kinds])
        self._outputs = slice(len(given), len(given) + len(outputs))

    def walk(self, inputs: Array, literals: Any, evaluate: Callable[..., Array]) -> Array:
        row = inputs.shape[1:]
        rows = jnp.zeros((self.slots, *row), inputs.dtype)  # `lax.empty` would join every `vmap` around it
        for start, block in ((0, inputs), (len(inputs), jnp.broadcast_to(literals, (len(literals), *row)))):
            rows = lax.dynamic_update_slice_in_dim(rows, block, start, 0)
        code, consts = jnp.asarray(self._code), jnp.asarray(iv.narrow(self._consts, inputs.dtype))

        def branch(kind: Any, rows: Array, k: Array) -> Array:
            op, arity, count, *detail = kind
            operands = [at(rows, at(code, k)[2 + j]) for j in range(arity)]
            return evaluate(op, [at(consts, k)[j] for j in range(count)], operands, *detail)

        def execute(k: Array, rows: Array) -> Array:
            branches = [functools.partial(branch, kind) for kind in self._kinds]
            result = switch(at(code, k)[0], branches, rows, k)
            return lax.dynamic_update_index_in_dim(rows, result, at(code, k)[1], 0, allow_negative_indices=False)

        rows = repeat(len(self._code), execute, rows)
        return rows[self._outputs]


def _allocate(given: list[Node], program: list[Node], outputs: Sequence[Node]) -> tuple[dict[Node, int], int]:
    """A row for each node, the given ones and the outputs first. The other rows are reused, to stay in cache."""
    last_reader: dict[Node, Node | None] = {arg: node for node in program for arg in node.args}
    last_reader |= dict.fromkeys(outputs)
    slot, count = {node: k for k, node in enumerate([*given, *outputs])}, len(given) + len(outputs)
    free: list[int] = []
    for node in program:
        free.extend(slot[arg] for arg in dict.fromkeys(node.args) if last_reader[arg] is node)
        if node not in slot:
            slot[node], count = (free.pop(), count) if free else (count, count + 1)
    return slot, count


def _filled(values: list[Any], length: int) -> list[Any]:
    return values + [0] * (length - len(values))
