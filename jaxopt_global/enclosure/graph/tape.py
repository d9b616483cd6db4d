"""Evaluates a graph on many boxes or points at once.

The graph becomes a table of instructions, and one compiled loop walks it, each instruction acting on a whole row
of lanes. XLA sees one branch for each kind of operation, so compile time does not grow with the graph.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.nodes import Node, fold, postorder
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.rules import RULES
from jaxopt_global.kernels.batch import folded, map_chunks
from jaxopt_global.kernels.device import lane_width
from jaxopt_global.kernels.fusing import fused, stored
from jaxopt_global.kernels.linalg import at, repeat

ARITY = 4


class Tape:
    """Computes named outputs from groups of inputs. Arrays have one row a node and one column a lane.

    `named` is a pytree, such as a `NamedTuple`, whose leaves are nodes or nested lists of them. Results come back in
    the same tree, each leaf with its own shape and then the lanes. A call takes one operand for each group.
    For a caller of `run`, `kind` gives a node's operation, its numbers of operands and constants, and any details.
    """

    def __init__(self, groups: Sequence[Sequence[Node]], named: Any, kind: Callable[[Node], Any] | None = None) -> None:
        leaves, self._tree = jax.tree.flatten(named, is_leaf=lambda leaf: isinstance(leaf, list))
        leaves = [np.array(leaf, object) for leaf in leaves]
        self._shapes = [leaf.shape for leaf in leaves]
        inputs = [node for group in groups for node in group]
        outputs = [node for leaf in leaves for node in leaf.flat]
        outputs = fold(outputs, {node: node for node in inputs}, _shorten_sums)
        outputs = _distinct(outputs)
        order = postorder(outputs, set(inputs))
        self._literals = [node for node in order if node.op == "const"]
        program = [node for node in order if node.op != "const"]
        slot, self.slots = _allocate([*inputs, *self._literals], program, outputs)
        kinds = {node: (kind or _kind)(node) for node in program}
        self._kinds = sorted(set(kinds.values()))
        number = {kind: k for k, kind in enumerate(self._kinds)}
        self._code = np.array(
            [_filled([number[kinds[n]], slot[n], *(slot[arg] for arg in n.args)], 2 + ARITY) for n in program],
            np.int32,
        )
        self._consts = np.array([_filled(list(map(iv.to_float, n.consts)), 1 + ARITY) for n in program])
        self._outputs = slice(len(inputs) + len(self._literals), len(inputs) + len(self._literals) + len(outputs))

    def __len__(self) -> int:
        return len(self._code)

    def intervals(self, *operands: Interval | Array) -> Any:
        """An `Interval` for each output. An operand that is an array stands for single points."""
        return self.read(self.table(*operands))

    def table(self, *operands: Interval | Array) -> Array:
        """The same as one array for `read`, which passes between routines without a copy."""
        lo, hi = _joined(operands)
        return self.run(stored(jnp.stack(iv.between(*stored((lo, hi))), 1)), self.literals(lo.dtype), on_intervals)

    def literals(self, dtype: Any) -> np.ndarray:
        """The two ends of each."""
        return np.array([iv.of_literal(node.consts[0], dtype) for node in self._literals], dtype).reshape(-1, 2, 1)

    def read(self, table: Array) -> Any:
        return jax.tree.unflatten(self._tree, map(Interval, self._parts(table[:, 0]), self._parts(table[:, 1])))

    def on_one_box(self, *operands: Interval | Array) -> Any:
        """As `intervals`, without the axis of lanes. A `vmap` around this becomes that axis."""

        def run(box: Interval) -> Array:
            return jnp.moveaxis(self.table(Interval(box.lo.T, box.hi.T)), -1, 0)

        in_blocks = folded(lambda boxes: map_chunks(fused(run), boxes, lane_width(self.slots)))
        return self.read(in_blocks(Interval(*(end[None] for end in _joined(operands))))[0])

    def points(self, *operands: Array) -> Any:
        """Plain floating point, with NaN outside a domain. This finds candidates; it proves nothing."""
        values = jnp.concatenate(operands)
        literals = iv.narrow(np.array([iv.to_float(node.consts[0]) for node in self._literals]), values.dtype)
        return self.outputs(stored(self.run(values, literals.reshape(-1, 1), _on_points)))

    def outputs(self, rows: Array) -> Any:
        """Those of `run`, in their tree."""
        return jax.tree.unflatten(self._tree, self._parts(rows))

    def _parts(self, rows: Array) -> list[Array]:
        ends = np.cumsum([0, *map(math.prod, self._shapes)])
        return [rows[a:b].reshape(shape + rows.shape[1:]) for a, b, shape in zip(ends, ends[1:], self._shapes)]

    def run(self, inputs: Array, literals: Any, evaluate: Callable[..., Array]) -> Array:
        """The outputs' rows. `evaluate(op, constants, operands, *details)` gives the row of one instruction."""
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
            result = lax.switch(at(code, k)[0], branches, rows, k)
            return lax.dynamic_update_index_in_dim(rows, result, at(code, k)[1], 0, allow_negative_indices=False)

        rows = repeat(len(self), execute, rows)
        return rows[self._outputs]


def _joined(operands: Sequence[Interval | Array]) -> Interval:
    boxes = [operand if isinstance(operand, Interval) else Interval(operand, operand) for operand in operands]
    return Interval(*map(jnp.concatenate, zip(*boxes)))


def on_intervals(op: str, consts: list[Array], rows: list[Array]) -> Array:
    operands = [Interval(row[0], row[1]) for row in rows]
    if op in ("add", "sum"):
        return jnp.stack(iv.add(consts[1:], *operands) if op == "add" else iv.combine(consts, *operands))
    return jnp.stack(RULES[op].interval(*consts, *operands))


def _on_points(op: str, consts: list[Array], rows: list[Array]) -> Array:
    if op in ("add", "sum"):
        return functools.reduce(operator.add, map(operator.mul, consts[1:], rows), consts[0])
    return RULES[op].point(*consts, *rows)


def _kind(node: Node) -> tuple[str, int, int]:
    plain = node.op == "sum" and node.consts[0] == 0 and [abs(weight) for weight in node.consts[1:]] == [1, 1]
    return "add" if plain else node.op, len(node.args), len(node.consts)


def _shorten_sums(node: Node, args: list[Node]) -> Node:
    """Splits a long sum into a tree of short ones, and turns `x + c` into the cheap and sharp `add`."""
    graph = node.graph
    if node.op != "sum":
        return graph.rebuild(node, args)
    constant, terms = node.consts[0], list(zip(node.consts[1:], args))
    if len(terms) == 1 and abs(terms[0][0]) == 1 and constant:
        constant, terms = 0.0, [*terms, (1.0, graph.wrap(constant))]

    def short(constant: Any, terms: Sequence[tuple[Any, Node]]) -> Node:
        weights, nodes = zip(*terms)
        return graph.node("sum", nodes, (constant, *weights))

    while len(terms) > ARITY:
        groups = [terms[k : k + ARITY] for k in range(0, len(terms), ARITY)]
        terms = [group[0] if len(group) == 1 else (1.0, short(0.0, group)) for group in groups]
    return short(constant, terms)


def _distinct(outputs: Sequence[Node]) -> list[Node]:
    """Each output is computed straight into its own row, so a leaf or a repeated one becomes a copy."""
    seen: dict[Node, None] = {}
    for node in outputs:
        seen[Node(node.graph, "held", (node,), (), node.degree) if node in seen or not node.args else node] = None
    return list(seen)


def _allocate(given: list[Node], program: list[Node], outputs: Sequence[Node]) -> tuple[dict[Node, int], int]:
    """A row for each node, the given ones and the outputs first. The other rows are reused, to stay in cache."""
    last_reader: dict[Node, Node | None] = {arg: node for node in program for arg in node.args}
    last_reader |= dict.fromkeys(outputs)
    slot, count = {node: k for k, node in enumerate([*given, *outputs])}, len(given) + len(outputs)
    free: list[int] = []
    for node in program:
        if not node.args:
            raise ValueError("the graph reads a leaf that is not among the tape's inputs")
        free.extend(slot[arg] for arg in dict.fromkeys(node.args) if last_reader[arg] is node)
        if node not in slot:
            slot[node], count = (free.pop(), count) if free else (count, count + 1)
    return slot, count


def _filled(values: list[Any], length: int) -> list[Any]:
    return values + [0] * (length - len(values))
