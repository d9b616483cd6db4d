"""Sparse forward-mode differentiation of a graph.

Bounds cannot use `jax.grad`: it follows `custom_jvp` and `stop_gradient`, which need not give the true slope, and
it picks one side of a kink. Here a kink yields the hull of both sides, which the mean-value theorem needs.
"""

from collections.abc import Sequence

import numpy as np

from jaxopt_global.enclosure.graph.nodes import Node, fold
from jaxopt_global.enclosure.rules import RULES

Gradient = dict[int, Node]  # by variable, without the zeros


class Differentiator:
    def __init__(self, variables: Sequence[Node]) -> None:
        self.graph, self.size = variables[0].graph, len(variables)
        self._known: dict[Node, Gradient] = {v: {k: self.graph.one} for k, v in enumerate(variables)}

    def sparse(self, node: Node) -> Gradient:
        return fold([node], self._known, self._chain)[0]

    def gradient(self, node: Node) -> list[Node]:
        entries = self.sparse(node)
        return [entries.get(k, self.graph.zero) for k in range(self.size)]

    def jacobian(self, nodes: Sequence[Node]) -> np.ndarray:
        return np.array([self.gradient(node) for node in nodes], object).reshape(len(nodes), self.size)

    def hessian(self, node: Node) -> np.ndarray:
        """Both halves hold the same nodes."""
        rows = self.jacobian(self.gradient(node))
        return np.where(np.tri(self.size, dtype=bool), rows.T, rows)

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
