"""Where a function is undefined, jumps or has a kink, as truth-valued nodes.

Over a box, an upper end of 0 proves that the trouble is absent from a neighbourhood of the box,
and a lower end of 1 that it is everywhere in it.
"""

import functools
import math
from collections.abc import Iterable, Sequence

from jaxopt_global.enclosure.graph import Graph, Node, fold
from jaxopt_global.enclosure.rules import RULES

_MOST_PENDING = 16
_COMPARISONS = ("less", "touch", "is_whole")


class Trouble:
    """Collects the conditions that the named fields of the rules give, over everything under a node."""

    def __init__(self, graph: Graph, *kinds: str) -> None:
        self.graph, self.kinds = graph, kinds
        self._known: dict[Node, frozenset[Node]] = {}

    def __call__(self, *nodes: Node) -> Node:
        return self._any(frozenset().union(*fold(nodes, self._known, self._visit)))

    def _any(self, conditions: Iterable[Node]) -> Node:
        ordered = sorted(conditions, key=lambda node: node.index)
        if self.graph.one in ordered:
            return self.graph.one
        return functools.reduce(lambda a, b: a.apply("or", b), ordered) if ordered else self.graph.zero

    def _visit(self, node: Node, inner: Sequence[frozenset[Node]]) -> frozenset[Node]:
        only_nan = self.kinds == ("outside",)
        if node.op == "const":
            return frozenset([self.graph.one] if "outside" in self.kinds and math.isnan(node.consts[0]) else [])
        if only_nan and node.op in _COMPARISONS:
            return frozenset()  # a comparison with NaN is false, not NaN
        if node.op == "select":
            # Only the branch that is taken matters.
            taken = node.args[0].choose(self._any(inner[1]), self._any(inner[2]))
            return inner[0] | {taken} - {self.graph.zero}
        found = frozenset().union(*inner)
        if node.op in RULES:
            for kind in self.kinds if node.degree else {"outside"}.intersection(self.kinds):
                found = found.union(getattr(RULES[node.op], kind)(node, *node.args))
        return frozenset([self._any(found)]) if len(found) > _MOST_PENDING else found


def undefined(graph: Graph) -> Trouble:
    """Floating point gives NaN."""
    return Trouble(graph, "outside")


def rough(graph: Graph) -> Trouble:
    """The function may not be Lipschitz, so no derivative may be used."""
    return Trouble(graph, "outside", "breaks")


def kinked(graph: Graph) -> Trouble:
    """The gradient may jump, so the Hessian may not be used."""
    return Trouble(graph, "kinks")
