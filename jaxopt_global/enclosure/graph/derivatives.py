"""Sparse forward-mode differentiation of a graph.

Bounds cannot use `jax.grad`: it follows `custom_jvp` and `stop_gradient`, which need not give the true slope, and
it picks one side of a kink. Here a kink yields the hull of both sides, which the mean-value theorem needs.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from jaxopt_global.core import limits
from jaxopt_global.enclosure.graph.nodes import Node, fold, postorder
from jaxopt_global.enclosure.rules import RULES

Gradient = dict[int, Node]  # by variable, without the zeros


class Differentiator:
    def __init__(self, variables: Sequence[Node]) -> None:
        self.graph, self.size = variables[0].graph, len(variables)
        self._known: dict[Node, Gradient] = {v: {k: self.graph.one} for k, v in enumerate(variables)}
        self._masks = {v: 1 << k for k, v in enumerate(variables)}  # of the variables that a node depends on

    def sparse(self, node: Node) -> Gradient:
        return fold([node], self._known, self._chain)[0]

    def gradient(self, node: Node) -> list[Node]:
        return list(self.jacobian([node])[0])

    def jacobian(self, nodes: Sequence[Node]) -> np.ndarray:
        self._check_size(nodes)
        matrix = np.full((len(nodes), self.size), self.graph.zero, object)
        for row, node in zip(matrix, nodes):
            for k, entry in self.sparse(node).items():
                row[k] = entry
        return matrix

    def hessian(self, node: Node) -> np.ndarray:
        """Both halves hold the same nodes."""
        rows = self.jacobian(self.gradient(node))
        return np.where(np.tri(self.size, dtype=bool), rows.T, rows)

    def _check_size(self, nodes: Sequence[Node]) -> None:
        """Counts the new derivatives before any is made, since making too many would take minutes."""
        if len(self.graph.nodes) * self.size > limits.GRAPH_DERIVATIVES.most:
            new, masks = postorder(nodes, self._known), self._masks
            fold(new, masks, lambda _, inner: functools.reduce(operator.or_, inner, 0))
            limits.GRAPH_DERIVATIVES.check(sum(masks[node].bit_count() for node in new))

    def _chain(self, node: Node, inner: list[Gradient]) -> Gradient:
        if not any(inner):
            return {}
        if node.op == "sum":
            return self._add_up([{k: (w, d) for k, d in g.items()} for w, g in zip(node.consts[1:], inner)])
        rule, zero = RULES[node.op], self.graph.zero
        if rule.side is not None:
            first, second = inner[-2:] if len(inner) > 1 else (inner[0], {k: -d for k, d in inner[0].items()})
            taken = rule.side(node, *node.args)
            return {k: taken.choose(first.get(k, zero), second.get(k, zero)) for k in first | second}
        if rule.slopes is None:
            return {}
        slopes = map(self.graph.wrap, rule.slopes(node, *node.args))
        return self._add_up([{k: (1.0, slope * d) for k, d in g.items()} for slope, g in zip(slopes, inner)])

    def _add_up(self, contributions: list[dict]) -> Gradient:
        terms: dict[int, list] = {}
        for contribution in contributions:
            for k, term in contribution.items():
                terms.setdefault(k, []).append(term)
        sums = {k: self.graph.linear(entry) for k, entry in terms.items()}
        return {k: entry for k, entry in sums.items() if entry is not self.graph.zero}
