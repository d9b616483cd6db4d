"""Forward-backward constraint propagation (HC4; Benhamou et al., 1999), as more nodes of the same graph."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxopt_global.enclosure.graph.nodes import Node, postorder
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.rules import RULES


def propagate(limits: Sequence[tuple[Node, Node]]) -> dict[Node, Node]:
    """Given pairs of a node and a set that it must lie in, a narrower range for each node beneath them.

    The results hold at every point of the box where the limits do. Nothing passes through a choice of branch.
    """
    narrowed: dict[Node, Node] = {}

    def restrict(node: Node, allowed: Node | None) -> None:
        if allowed is not None and (node.degree or node in limited):
            narrowed[node] = narrowed.get(node, node).apply("meet", allowed)

    limited = {node for node, _ in limits}
    for node, allowed in limits:
        restrict(node, allowed)
    for node in reversed(postorder([node for node, _ in limits])):
        if node not in narrowed or not node.args:
            continue
        inverse = _undo_sum if node.op == "sum" else RULES[node.op].inverse
        if inverse is not None:
            for arg, implied in zip(node.args, inverse(narrowed[node], node, *node.args)):
                restrict(arg, implied)
    return narrowed


class Contractor:
    """Narrows a box to the points that meet a problem's constraints, and whose objective lies in a given range.

    Args:
        functions: the objective, the inequalities and the equalities.
        inequalities: how many of those there are.
        more: further pairs of a node and the range that it must lie in.

    Attributes:
        ceiling: the input for the objective's range, which `up_to` gives.
    """

    def __init__(self, functions: Sequence[Node], inequalities: int, more: Sequence[tuple[Node, Node]] = ()) -> None:
        self.ceiling, zero = functions[0].graph.variable(), functions[0].graph.zero
        sides = [zero.apply("at_most")] * inequalities + [zero] * (len(functions) - 1 - inequalities)
        self._narrowed = propagate([*zip(functions, [self.ceiling, *sides]), *more])

    def __call__(self, nodes: Sequence[Node]) -> list[Node]:
        """Returns the narrowed range of each node."""
        return [self._narrowed.get(node, node) for node in nodes]


def up_to(ceiling: Array) -> Interval:
    """Returns the operand of a tape that stands for all values up to each column's ceiling."""
    return Interval(jnp.full_like(ceiling[None], -jnp.inf), ceiling[None])


def _undo_sum(allowed: Node, node: Node, *args: Node) -> list[Node | None]:
    """Each term is what is allowed less the others. Running sums from both ends keep this linear in their number."""
    graph, weights = node.graph, node.consts[1:]

    def less(left: Node, weight: float, term: Node) -> Node:
        return graph.node("sum", (left, term), (0.0, 1.0, -weight))

    before, after = [allowed - node.consts[0]], [graph.zero]
    for k in range(len(args) - 1):
        before.append(less(before[-1], weights[k], args[k]))
        after.append(less(after[-1], weights[-1 - k], args[-1 - k]))
    scales = [(graph.wrap(weight) ** -1) for weight in weights]
    return [less(head, -1.0, tail) * scale for head, tail, scale in zip(before, reversed(after), scales)]
