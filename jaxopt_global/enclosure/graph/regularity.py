"""Where a function is undefined, jumps or has a kink, as truth-valued nodes.

Over a box, an upper end of 0 proves that the trouble is absent from a neighbourhood of the box,
and a lower end of 1 that it is everywhere in it.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

from jaxopt_global.enclosure.graph import logic
from jaxopt_global.enclosure.graph.nodes import Graph, Node, arguments, fold, postorder
from jaxopt_global.enclosure.rules import RULES

# A flag for each variable, false for an integer that a box has fixed. What depends only on those counts as constant.
Free = dict[Node, Node] | None

_MOST_PENDING = 16
# Truth values and integers are finite numbers, whatever their operands are.
_ALWAYS_FINITE = ("less", "touch", "is_whole", "unbounded", "maybe", "wrapped")


class Trouble:
    """Collects, over everything under a node, the conditions that `own` gives for each operation.

    With `in_value`, the trouble is a NaN or an infinity that an operand hands on to the result.
    `operands` can skip the nodes that `own` deals with itself.
    """

    def __init__(
        self,
        graph: Graph,
        own: Callable[[Node], Iterable[Node]],
        in_value: bool,
        operands: Callable[[Node], Sequence[Node]] = arguments,
    ) -> None:
        self.graph, self._own, self._in_value, self._operands = graph, own, in_value, operands
        self._known: dict[Node, frozenset[Node]] = {}

    def __call__(self, *nodes: Node) -> Node:
        for node in postorder(nodes, self._known, self._operands):
            self._known[node] = self._visit(node, [self._known[operand] for operand in self._operands(node)])
        return self._any(frozenset().union(*(self._known[node] for node in nodes)))

    def _any(self, conditions: Iterable[Node]) -> Node:
        return functools.reduce(logic.either, sorted(conditions, key=lambda node: node.index), self.graph.zero)

    def _visit(self, node: Node, inner: Sequence[frozenset[Node]]) -> frozenset[Node]:
        if self._in_value and node.op in _ALWAYS_FINITE:
            return frozenset()
        if node.op == "maybe":  # while it is false, nothing beneath it matters
            return frozenset([node])
        if node.op == "select":  # only the branch that is taken matters
            inner = [inner[0], frozenset([node.args[0].choose(self._any(inner[1]), self._any(inner[2]))])]
        elif self._in_value and node.op in RULES and (unread := RULES[node.op].unread):
            gates = zip(inner, unread(node, *node.args))
            inner = [frozenset([logic.both(self._any(found), logic.negation(gate))]) for found, gate in gates]
        found = frozenset(self._own(node)).union(*inner) - {self.graph.zero}
        return frozenset([self._any(found)]) if len(found) > _MOST_PENDING else found


def conditions(node: Node, kind: str, *first: object) -> Sequence[Node]:
    return getattr(RULES[node.op], kind)(*first, node, *node.args) if node.op in RULES else ()


def _outside(node: Node) -> Sequence[Node]:
    return [node.graph.one] if node.number != node.number else conditions(node, "outside")


def irregular(graph: Graph, *kinds: str, free: Free = None) -> Trouble:
    """The conditions in these fields of the rules. What depends on the data alone can only be undefined."""
    varies = dict(free or {})

    def of_operands(_: Node, flags: list[Node]) -> Node:
        return functools.reduce(logic.either, flags, graph.zero)

    def own(node: Node) -> Iterable[Node]:
        for kind in kinds:
            for flag in _outside(node) if kind == "outside" else conditions(node, kind) if node.degree else ():
                yield logic.both(flag, *fold([node], varies, of_operands)) if free and node.degree else flag

    return Trouble(graph, own, in_value=False)


def undefined(graph: Graph) -> Trouble:
    """An operand is outside its function's domain."""
    return Trouble(graph, _outside, in_value=True)


def undefined_by_data(graph: Graph) -> Trouble:
    """The same, for operands that do not depend on the variables."""
    return Trouble(graph, lambda node: () if node.degree else _outside(node), in_value=True)


def rough(graph: Graph, free: Free = None) -> Trouble:
    """The function may not be Lipschitz, so no derivative may be used."""
    return irregular(graph, "outside", "breaks", free=free)


def kinked(graph: Graph, free: Free = None) -> Trouble:
    """The gradient may jump, so the Hessian may not be used."""
    return irregular(graph, "kinks", free=free)
