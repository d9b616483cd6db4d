"""Turns a graph into a list of steps, each with few enough operands."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxopt_global.enclosure.graph.nodes import Node, fold, postorder

LONG_SUM = "long_sum"  # the kind of a sum that is computed as a reduction
_LONGEST_SHORT_SUM = 8
_ALIKE = {"and": "min", "or": "max"}


class Instructions(NamedTuple):
    literals: list[Node]
    kinds: dict[Node, Any]  # for each step in turn: its operation, its numbers of operands and constants, any details
    outputs: list[Node]


def instructions(
    inputs: Sequence[Node], outputs: Sequence[Node], arity: int, kind: Callable[[Node], Any] | None
) -> Instructions:
    outputs = _distinct(fold(outputs, {node: node for node in inputs}, functools.partial(_shorten_sums, arity)))
    order = postorder(outputs, set(inputs))
    steps = [node for node in order if node.op != "const"]
    if not all(node.args for node in steps):
        raise ValueError("the graph reads a leaf that is not among the tape's inputs")
    return Instructions([node for node in order if node.op == "const"], {n: (kind or _kind)(n) for n in steps}, outputs)


def _kind(node: Node) -> tuple[str, int, int]:
    plain = node.op == "sum" and node.consts[0] == 0 and [abs(weight) for weight in node.consts[1:]] == [1, 1]
    long = node.op == "sum" and len(node.args) > _LONGEST_SHORT_SUM
    return "add" if plain else LONG_SUM if long else _ALIKE.get(node.op, node.op), len(node.args), len(node.consts)


def _shorten_sums(arity: int, node: Node, args: list[Node]) -> Node:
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

    while len(terms) > arity:
        groups = [terms[k : k + arity] for k in range(0, len(terms), arity)]
        terms = [group[0] if len(group) == 1 else (1.0, short(0.0, group)) for group in groups]
    return short(constant, terms)


def _distinct(outputs: Sequence[Node]) -> list[Node]:
    """Each output is computed straight into its own row, so a leaf or a repeated one becomes a copy."""
    seen: dict[Node, None] = {}
    for node in outputs:
        seen[Node(node.graph, "held", (node,), (), node.degree) if node in seen or not node.args else node] = None
    return list(seen)
