"""Where a function is undefined, jumps or has a kink, as truth-valued nodes.

Over a box, an upper end of 0 proves that the trouble is absent from a neighbourhood of the box,
and a lower end of 1 that it is everywhere in it.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

from jaxopt_global.enclosure import logic
from jaxopt_global.enclosure.graph import Graph, Node, fold
from jaxopt_global.enclosure.rules import RULES

_MOST_PENDING = 16
# Truth values and integers are finite numbers, whatever their operands are.
_ALWAYS_FINITE = ("less", "touch", "is_whole", "unbounded", "maybe", "wrapped")


class Trouble:
    """Collects, over everything under a node, the conditions that `own` gives for each operation.

    With `in_value`, the trouble is a NaN or an infinity that an operand hands on to the result.
    """

    def __init__(self, graph: Graph, own: Callable[[Node], Iterable[Node]], in_value: bool) -> None:
        self.graph, self._own, self._in_value = graph, own, in_value
        self._known: dict[Node, frozenset[Node]] = {}

    def __call__(self, *nodes: Node) -> Node:
        return self._any(frozenset().union(*fold(nodes, self._known, self._visit)))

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


def _conditions(node: Node, kind: str, *first: object) -> Sequence[Node]:
    return getattr(RULES[node.op], kind)(*first, node, *node.args) if node.op in RULES else ()


def _outside(node: Node) -> Sequence[Node]:
    return [node.graph.one] if node.number != node.number else _conditions(node, "outside")


def irregular(graph: Graph, *kinds: str) -> Trouble:
    """The conditions in these fields of the rules. What depends on the data alone can only be undefined."""

    def own(node: Node) -> Iterable[Node]:
        for kind in kinds:
            yield from _outside(node) if kind == "outside" else _conditions(node, kind) if node.degree else ()

    return Trouble(graph, own, in_value=False)


def undefined(graph: Graph) -> Trouble:
    """An operand is outside its function's domain."""
    return Trouble(graph, _outside, in_value=True)


def rough(graph: Graph) -> Trouble:
    """The function may not be Lipschitz, so no derivative may be used."""
    return irregular(graph, "outside", "breaks")


def kinked(graph: Graph) -> Trouble:
    """The gradient may jump, so the Hessian may not be used."""
    return irregular(graph, "kinks")


def nan_test(graph: Graph, infinities: Literal["poles", "data", "anywhere"]) -> Callable[..., Node]:
    """Whether any of some nodes is NaN: outside a domain, or in a form such as `0 * inf` or `inf - inf`.

    Infinities come from poles and literals; or from the data too; or also from the variables and from overflow.
    The first choice is for judging points, and passes over sums: `inf - inf` shows in an enclosure by itself.
    """

    def source(node: Node) -> Sequence[Node]:
        if node.number is not None or (node.op == "input" and node.degree == 0 and infinities == "data"):
            return [logic.unbounded(node)]
        return _conditions(node, "poles")

    has_source = Trouble(graph, source, in_value=True)

    def infinite(node: Node) -> Node:
        return logic.both(graph.one if infinities == "anywhere" else has_source(node), logic.unbounded(node))

    def own(node: Node) -> Sequence[Node]:
        if node.op == "sum" and infinities != "poles":
            return _opposite_infinities(infinite, node)
        return _conditions(node, "indeterminate", infinite)

    outside, indeterminate = undefined(graph), Trouble(graph, own, in_value=True)
    return lambda *nodes: logic.either(outside(*nodes), logic.maybe(indeterminate(*nodes)))


def _opposite_infinities(infinite: Callable[[Node], Node], total: Node) -> Sequence[Node]:
    """Two terms of a sum are infinite, and both signs occur."""
    zero = total.graph.zero
    terms = [(w, term) for w, term in zip(total.consts[1:], total.args) if infinite(term) is not zero]
    if len(terms) < 2:
        return []
    one = two = rises = falls = zero
    for weight, term in terms:
        one, two = logic.either(one, infinite(term)), logic.either(two, logic.both(one, infinite(term)))
        up, down = (logic.touch(term, total.graph.wrap(sign * math.copysign(math.inf, weight))) for sign in (1, -1))
        rises, falls = logic.either(rises, up), logic.either(falls, down)
    return [logic.both(two, logic.both(rises, falls))]
