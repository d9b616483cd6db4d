"""Whether a node is NaN: outside a domain, or in a form such as `0 * inf` or `inf - inf`.

An enclosure cannot tell infinity from overflow, so the second kind is only ever possible, and never certain.
"""

import functools
import math
from collections.abc import Callable, Sequence

from jaxopt_global.enclosure.graph import logic
from jaxopt_global.enclosure.graph.nodes import Graph, Node, postorder
from jaxopt_global.enclosure.graph.regularity import Trouble, conditions, undefined

_LONG_PRODUCT = 8  # terms; from here on, a test for each would cost more than the product itself


class NanTest:
    """Infinities come from poles and literals, and from the inputs for which `of_input` gives a true condition.

    With `anywhere`, any node may be infinite, as it is on an infinite box or after overflow.
    """

    def __init__(self, graph: Graph, of_input: Callable[[Node], Node] | None = None, anywhere: bool = False) -> None:
        self._graph, self._of_input, self._anywhere = graph, of_input, anywhere
        self._outside, self._has_source = undefined(graph), Trouble(graph, self._source, in_value=True)
        self._indeterminate = Trouble(graph, self._forms, in_value=True, operands=_operands)

    def __call__(self, *nodes: Node) -> Node:
        """Whether any of them is."""
        return logic.either(self._outside(*nodes), logic.maybe(self._indeterminate(*nodes)))

    def _source(self, node: Node) -> Sequence[Node]:
        if node.op == "input":
            return [self._of_input(node)] if self._of_input else []
        return conditions(node, "poles") if node.number is None else [logic.unbounded(node)]

    def _infinite(self, node: Node) -> Node:
        return logic.both(self._graph.one if self._anywhere else self._has_source(node), logic.unbounded(node))

    def _forms(self, node: Node) -> Sequence[Node]:
        if _is_long_product(node):
            coarse = not self._anywhere
            return [self._has_source(f) if coarse and not f.degree else self._infinite(f) for f in _operands(node)]
        if node.op == "sum":
            # Judging a point needs no test here, since `inf - inf` shows in its enclosure.
            return self._opposite_infinities(node) if self._of_input else []
        return conditions(node, "indeterminate", self._infinite)

    def _opposite_infinities(self, total: Node) -> Sequence[Node]:
        """Two terms of a sum are infinite, and both signs occur."""
        zero = self._graph.zero
        terms = [(w, term) for w, term in zip(total.consts[1:], total.args) if self._infinite(term) is not zero]
        if len(terms) < 2:
            return []
        one = two = rises = falls = zero
        for weight, term in terms:
            one, two = logic.either(one, self._infinite(term)), logic.either(two, logic.both(one, self._infinite(term)))
            up, down = (logic.touch(term, self._graph.wrap(s * math.copysign(math.inf, weight))) for s in (1, -1))
            rises, falls = logic.either(rises, up), logic.either(falls, down)
        return [logic.both(two, logic.both(rises, falls))]


class NanTestOnFiniteData(NanTest):
    """A pole in the data alone counts as a possible NaN at once, which spares all that follows it a test of its own."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, lambda _: graph.zero)

    def _source(self, node: Node) -> Sequence[Node]:
        return super()._source(node) if node.degree or node.number is not None else []

    def _forms(self, node: Node) -> Sequence[Node]:
        return [*super()._forms(node), *([] if node.degree else conditions(node, "poles"))]


def from_infinite_data(functions: Sequence[Node]) -> Node:
    """Returns the condition that an infinite datum or literal may make one of the functions NaN, as in `inf * 0`."""
    graph = functions[0].graph
    given = [node for node in postorder(functions) if not node.args and not node.degree]
    has_infinity = functools.reduce(logic.either, map(logic.unbounded, given), graph.zero)
    is_nan = NanTest(graph, lambda leaf: graph.zero if leaf.degree else has_infinity)
    return logic.both(has_infinity, is_nan(*functions))


def _is_long_product(node: Node) -> bool:
    """A row of a product with a matrix of data. It counts as indeterminate if any factor is infinite."""
    if node.op != "sum" or len(node.args) < _LONG_PRODUCT:
        return False
    return all(term.op == "mul" and not all(factor.degree for factor in term.args) for term in node.args)


def _operands(node: Node) -> Sequence[Node]:
    return [factor for term in node.args for factor in term.args] if _is_long_product(node) else node.args
