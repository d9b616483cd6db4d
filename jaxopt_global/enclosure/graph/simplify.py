"""Rewrites a function as it was written into one that has sharper enclosures, and the same domain.

Rewriting hides NaN: `log(x) - log(x)` becomes 0. So a program is first recorded `Verbatim`, where its comparisons
can tell which operands are NaN, and is only then simplified.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

from jaxopt_global.enclosure.graph import logic, regularity, scalars
from jaxopt_global.enclosure.graph.nodes import Graph, Node, Number, fold

_DECISIONS = ("less", "touch", "is_whole", "floor", "round")
_SETTLED = ("hull", *_DECISIONS)  # these already hold what JAX computes


class Verbatim(Graph):
    """Keeps every term and every factor."""

    def linear(self, terms: Iterable[tuple[Number, Node]], constant: Number = 0.0) -> Node:
        weights, nodes = tuple(zip(*terms)) or ((), ())
        return self.node("sum", nodes, (constant, *weights)) if nodes else self.wrap(constant)

    def product(self, a: Node, b: Node) -> Node:
        return self.node("mul", (a, b))


class Simplifier:
    """Carries nodes over from a `Verbatim` graph to `graph`."""

    def __init__(self, verbatim: Verbatim) -> None:
        self.graph, self._verbatim = Graph(), verbatim
        self.known: dict[Node, Node] = {}
        self._undefined_before, self._undefined = regularity.undefined(verbatim), regularity.undefined(self.graph)
        self._unsimplified: dict[Node, Node] = {}
        self._ceilings: dict[Node, Node] = {}

    def leaf(self, node: Node) -> Node:
        """The verbatim twin of an input of `graph`."""
        twin = self._verbatim.node("input", (), ("given", node.index), node.degree)
        self.known[twin] = node
        return twin

    def __call__(self, roots: Sequence[Node]) -> list[Node]:
        return [self._with_domain(root, node) for root, node in zip(roots, fold(roots, self.known, self._visit))]

    def without_domains(self, roots: Sequence[Node]) -> list[Node]:
        """For a caller that keeps track of NaN itself."""
        return fold(roots, self.known, self._visit)

    def _with_domain(self, root: Node, node: Node) -> Node:
        """`node`, plus a zero that is NaN wherever a term that has cancelled was."""
        before = fold([self._undefined_before(root)], self.known, self._visit)[0]
        kept = {self.graph.zero, *_alternatives(self._undefined(node))}
        lost = [condition.apply("nan_if") for condition in _alternatives(before) if condition not in kept]
        return self.graph.total([node, *lost]) if lost else node

    def _visit(self, node: Node, args: list[Node]) -> Node:
        if node.op in _DECISIONS:
            args = [new if old.degree else self._as_written(old) for old, new in zip(node.args, args)]
        match node.op, args:
            case "input", _:
                return self.graph.datum()
            case "flagged", [a, *_]:
                return a
            case "sum", [a, b] if node.consts == (0, 1, 1):
                return scalars.as_log_add_exp(a, b) or a + b
            case "mul", [a, b] if b.op == "recip":
                return _divide(a, b.args[0])
            case "sum" | "mul", _:
                return self.graph.merge(node, args)
            case "square", [a] if a.op == "sqrt" and logic.never_negative(a.args[0]):
                return a.args[0]
            case "square" | "power" | "recip", [a]:
                return a ** {"square": 2, "recip": -1}.get(node.op, *node.consts)
            case "log", [a]:
                return _log_sum_exp(a) or a.apply("log")
            case "select", [condition, a, b]:
                return self._select(condition, a, b)
            case "hull", [a, b] if a is b:
                return a
            case "max" | "min", [a, b]:
                return scalars.extreme(node.op, a, b)
            case "abs", [a]:
                return scalars.absolute(a)
            case "pow", [a, b]:
                return scalars.power(a, b)
            case op, _ if op in logic.FOLDING:
                return logic.FOLDING[op](*args)
        return self.graph.rebuild(node, args)

    def _as_written(self, root: Node) -> Node:
        """Arithmetic on data, such as that inside a loop, with each rounding left for the enclosure to cover.

        JAX decides a comparison of data by those roundings, so they must not cancel.
        """

        def copy(node: Node, args: list[Node]) -> Node:
            return self.graph.rebuild(node, args) if args and node.op not in _SETTLED else self.known[node]

        return fold([root], self._unsimplified, copy)[0]

    def _select(self, condition: Node, a: Node, b: Node) -> Node:
        """A test for NaN that only infinities can set off must not hide a formula behind a jump."""
        only_data = condition.op == "maybe" and self._ceiling(condition) is not self.graph.one
        if only_data and self._undefined(b) is self.graph.zero:
            return b + self._ceiling(condition).apply("anything_if")
        test, doubt = condition, None
        if condition.op == "and" and condition.args[1].op == "not" and condition.args[1].args[0].op == "maybe":
            test, doubt = condition.args[0], condition.args[1].args[0]
        extreme = _as_extreme(test, a, b)
        if extreme is None or self._undefined(a, b) is not self.graph.zero:
            return condition.choose(a, b)
        kink = scalars.extreme(extreme, a, b)
        if doubt is None:
            return kink
        return kink + (doubt if self._ceiling(doubt) is self.graph.one else self._ceiling(doubt)).apply("anything_if")

    def _ceiling(self, condition: Node) -> Node:
        """A condition on the data alone that holds whenever this one does."""

        def visit(node: Node, inner: list[Node]) -> Node:
            if node.degree == 0 and node.op != "maybe":
                return node
            if node.op == "maybe" and inner[0] is self.graph.one:
                return inner[0]
            if node.op in ("and", "or", "maybe"):
                return logic.FOLDING[node.op](*inner)
            return logic.either(*inner[1:]) if node.op == "select" else self.graph.one

        return fold([condition], self._ceilings, visit)[0]


def _as_extreme(test: Node, a: Node, b: Node) -> str | None:
    """Names the kink that a choice is if, as in a leaky ReLU, its branches differ by a multiple of what it tests."""
    is_negated = test.op == "not"
    test = test.args[0] if is_negated else test
    if test.op != "less":
        return None
    if set(test.args) == {a, b}:
        return "min" if (a is test.args[0]) != is_negated else "max"
    (offset, compared), (lead, apart) = (test.args[0] - test.args[1]).terms(), (a - b).terms()
    numbers = offset, lead, *(weight for weight, _ in compared + apart)
    if not (a - b).degree or [t for _, t in compared] != [t for _, t in apart] or not all(map(math.isfinite, numbers)):
        return None
    factor = Fraction(apart[0][0]) / Fraction(compared[0][0])
    pairs = zip([offset, *(w for w, _ in compared)], [lead, *(w for w, _ in apart)])
    if any(factor * Fraction(weight) != Fraction(other) for weight, other in pairs):
        return None
    return "min" if (factor > 0) != is_negated else "max"


def _alternatives(condition: Node) -> list[Node]:
    """The operands of nested `or`."""
    seen: dict[Node, bool] = {}
    pending = [condition]
    while pending:
        node = pending.pop()
        if node not in seen:
            seen[node] = node.op != "or"
            pending += () if seen[node] else node.args
    return [node for node, is_operand in seen.items() if is_operand]


def _log_sum_exp(a: Node) -> Node | None:
    """`log(a)`, if `a` is `sum(exp(v - shift))` with a shift from `stop_gradient`. The shift then cancels."""
    constant, terms = a.terms()
    if constant or not terms or not all(w > 0 and term.op == "exp" for w, term in terms):
        return None
    exponents = [term.args[0] + (0.0 if w == 1 else a.graph.wrap(w).apply("log")) for w, term in terms]
    shift = next((term for w, term in exponents[0].terms()[1] if term.op == "held" and w == -1), None)
    if shift is None:
        return None
    return scalars.pairwise(lambda u, v: u.apply("logaddexp", v), [exponent + shift for exponent in exponents]) - shift


def _divide(a: Node, b: Node) -> Node:
    normaliser = _log_sum_exp(b) if a.op == "exp" else None  # softmax
    return a / b if normaliser is None else (a.args[0] - normaliser).apply("exp")
