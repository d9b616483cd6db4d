"""A traced function as a graph of scalar operations, simplified as it is built.

Equal subexpressions are one node, sums are merged with exact coefficients, and products are put in a form that
shows squares and `x log x`. Each rewrite is an identity of real numbers that removes overestimation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any, TypeVar

T = TypeVar("T")
Number = float | Fraction

NONLINEAR = 3  # the degree of anything beyond a quadratic
LARGEST_POWER = 31
_MOST_MERGED_TERMS = 12  # a longer sum stays a shared node


class Node:
    """One scalar. `degree` is 0 if it does not depend on the variables, 1 if it is affine in them, 2 if quadratic."""

    __slots__ = ("args", "consts", "degree", "graph", "index", "op")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], consts: tuple[Any, ...], degree: int) -> None:
        self.graph, self.op, self.args, self.consts, self.degree = graph, op, args, consts, degree
        self.index = len(graph.nodes)

    @property
    def number(self) -> Number | None:
        """The value of a literal."""
        return self.consts[0] if self.op == "const" else None

    def __add__(self, other: Operand) -> Node:
        return self.graph.linear([(1.0, self), (1.0, self.graph.wrap(other))])

    def __sub__(self, other: Operand) -> Node:
        return self.graph.linear([(1.0, self), (-1.0, self.graph.wrap(other))])

    def __rsub__(self, other: Operand) -> Node:
        return self.graph.wrap(other) - self

    def __neg__(self) -> Node:
        return self.graph.linear([(-1.0, self)])

    def __mul__(self, other: Operand) -> Node:
        return self.graph.product(self, self.graph.wrap(other))

    def __truediv__(self, other: Operand) -> Node:
        return self * self.graph.wrap(other) ** -1

    def __pow__(self, exponent: Number) -> Node:
        return self.graph.power(self, exponent)

    __radd__, __rmul__ = __add__, __mul__

    def apply(self, op: str, *others: Operand, consts: tuple[Any, ...] = ()) -> Node:
        """The operation `op` of the table of rules, with this node as its first operand."""
        return self.graph.node(op, (self, *map(self.graph.wrap, others)), consts)

    def choose(self, if_true: Operand, if_false: Operand) -> Node:
        """With this node as the condition."""
        a, b = self.graph.wrap(if_true), self.graph.wrap(if_false)
        if a is b or self.number is not None:
            return a if self.number else b
        return self.apply("select", a, b)

    def terms(self) -> tuple[Number, list[tuple[Number, Node]]]:
        """This node as a constant plus weighted nodes."""
        if self.op == "sum":
            return self.consts[0], list(zip(self.consts[1:], self.args))
        if self.op == "const" and math.isfinite(self.consts[0]):
            return self.consts[0], []
        return 0.0, [(1.0, self)]


Operand = Node | Number


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.zero, self.one = self.wrap(0.0), self.wrap(1.0)

    def node(self, op: str, args: tuple[Node, ...], consts: tuple[Any, ...] = (), degree: int | None = None) -> Node:
        """The one node with this operation and these operands, as given."""
        key = (op, args, consts)
        found = self.nodes.get(key)
        if found is None:
            found = self.nodes[key] = Node(
                self, op, args, consts, _degree(op, args, consts) if degree is None else degree
            )
        return found

    def variable(self) -> Node:
        return self.node("input", (), (len(self.nodes),), 1)

    def datum(self) -> Node:
        """An input that is constant within an instance."""
        return self.node("input", (), (len(self.nodes),), 0)

    def wrap(self, value: Operand) -> Node:
        if isinstance(value, Node):
            return value
        return self.node("const", (), (_tidy(value) if value == value else math.nan,), 0)

    def linear(self, terms: Iterable[tuple[Number, Node]], constant: Number = 0.0) -> Node:
        weights: dict[Node, Number] = {}
        for weight, node in terms:
            offset, inner = node.terms()
            if weight != 1:
                offset, inner = _times(weight, offset), [(_times(weight, w), term) for w, term in inner]
            if len(inner) > _MOST_MERGED_TERMS or not (_is_tame(offset) and all(_is_tame(w) for w, _ in inner)):
                offset, inner = 0.0, [(weight, node)]
            constant = _plus(constant, offset)
            for w, term in inner:
                weights[term] = _plus(weights[term], w) if term in weights else w
        args = sorted((term for term, w in weights.items() if w != 0), key=_position)
        if not args:
            return self.wrap(constant)
        if len(args) == 1 and constant == 0 and weights[args[0]] == 1:
            return args[0]
        return self.node("sum", tuple(args), (constant, *(weights[term] for term in args)))

    def total(self, nodes: Iterable[Node]) -> Node:
        return self.linear((1.0, node) for node in nodes)

    def product(self, a: Node, b: Node) -> Node:
        for number, other in ((a.number, b), (b.number, a)):
            if number is not None and _is_tame(number):
                return other if number == 1 else self.linear([(number, other)])
        (scale_a, bare_a), (scale_b, bare_b) = _scale(a), _scale(b)
        scale = _times(scale_a, scale_b)
        if (bare_a is not a or bare_b is not b) and _is_tame(scale):
            return self.linear([(scale, self.product(bare_a, bare_b))])
        if a.degree and b.degree:
            for first, second in ((a, b), (b, a)):
                rewritten = self._rewrite_product(first, second)
                if rewritten is not None:
                    return rewritten
        if a is b:
            return self.power(a, 2)
        return self.node("mul", (a, b) if (a.degree > 0, a.index) < (b.degree > 0, b.index) else (b, a))

    def _rewrite_product(self, a: Node, b: Node) -> Node | None:
        (base_a, power_a), (base_b, power_b) = _base(a), _base(b)
        if base_a is base_b:
            return self.power(base_a, power_a + power_b)
        if a.op == "mul":
            left, right = a.args
            # Data move outward, where they no longer hide a square, and equal factors are brought together.
            if left.degree == 0 and right.op != "mul" or _base(right)[0] is base_b:
                return self.product(left, self.product(right, b))
            if _base(left)[0] is base_b:
                return self.product(right, self.product(left, b))
        if a.op == b.op == "exp":
            return (a.args[0] + b.args[0]).apply("exp")
        for weight, term in a.terms()[1][:_MOST_MERGED_TERMS]:
            if term.op == "log" and term.args[0] is b:
                return self.linear([(weight, b.apply("xlogx")), (1.0, self.product(a - term * weight, b))])
        return None

    def power(self, a: Node, exponent: Number) -> Node:
        if exponent in (0, 1):
            return a if exponent else self.one
        if exponent != int(exponent):
            if abs(exponent) == 0.5:
                return self.power(a.apply("sqrt"), 2 * exponent)
            return a.apply("real_power", consts=(_tidy(exponent),))
        whole = int(exponent)
        scale, bare = (a.number, self.one) if a.number is not None else _scale(a)
        if scale and bare is not a and _is_tame(scale) and abs(whole) <= 8 and _is_tame(Fraction(scale) ** whole):
            return self.linear(
                [(_tidy(Fraction(scale) ** whole), bare if bare is self.one else self.power(bare, whole))]
            )
        if whole < 0:
            return self.power((-a.args[0]).apply("exp") if a.op == "exp" else a.apply("recip"), -whole)
        base, inner = _base(a)
        if whole % 2 == 0 and base.op == "abs":
            base = base.args[0]
        if whole * inner <= LARGEST_POWER:
            return base.apply("square") if whole * inner == 2 else base.apply("power", consts=(whole * inner,))
        half = self.power(a, whole // 2).apply("square")
        return self.node("mul", (half, a)) if whole % 2 else half

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        """`node`'s operation on other operands, which may belong to this graph when `node` does not."""
        return self.node(node.op, tuple(args), node.consts, None if args else node.degree)

    def merge(self, node: Node, args: Sequence[Node]) -> Node:
        """`rebuild`, with sums and products simplified."""
        if node.op == "sum":
            return self.linear(zip(node.consts[1:], args), node.consts[0])
        return self.product(*args) if node.op == "mul" else self.rebuild(node, args)

    def substitute(self, roots: Sequence[Node], replacements: dict[Node, Node]) -> list[Node]:
        return fold(roots, dict(replacements), self.rebuild)


def fold(roots: Sequence[Node], memo: dict[Node, T], visit: Callable[[Node, list[T]], T]) -> list[T]:
    """Computes `visit(node, results of its operands)` for each root. Nodes already in `memo` are not entered."""
    for node in postorder(roots, memo):
        memo[node] = visit(node, [memo[arg] for arg in node.args])
    return [memo[root] for root in roots]


def arguments(node: Node) -> Sequence[Node]:
    return node.args


def postorder(
    roots: Sequence[Node], known: Any = (), operands: Callable[[Node], Sequence[Node]] = arguments
) -> list[Node]:
    """The nodes under `roots`, operands first. There is no recursion, since unrolled loops are deep."""
    order, seen = [], set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen and node not in known:
            seen.add(node)
            stack.append((node, True))
            stack.extend([(arg, False) for arg in reversed(operands(node))])
    return order


def _position(node: Node) -> int:
    return node.index


def _degree(op: str, args: tuple[Node, ...], consts: tuple[Any, ...]) -> int:
    most = max(arg.degree for arg in args)
    if op == "sum" or most == 0:
        return most
    if op == "select" and args[0].degree == 0:
        return most
    return min(NONLINEAR, args[0].degree + args[-1].degree) if op in ("mul", "square") else NONLINEAR


def _scale(node: Node) -> tuple[Number, Node]:
    if node.op == "sum" and len(node.args) == 1 and node.consts[0] == 0 and node.args[0].op != "sum":
        return node.consts[1], node.args[0]
    return 1.0, node


def _base(node: Node) -> tuple[Node, int]:
    if node.op in ("square", "power"):
        return node.args[0], node.consts[0] if node.consts else 2
    return node, 1


def _tidy(value: Number) -> Number:
    """A float wherever one is exact, because fractions are slow."""
    if type(value) is Fraction and not (abs(value) < 1e300 and float(value) == value):
        return value
    return float(value)


def _is_tame(value: Number) -> bool:
    """Whether a coefficient rounds to a normal float32, and is short enough to keep computing with exactly."""
    if type(value) is Fraction and value.denominator.bit_length() > 400:
        return False
    return value == 0 or 1e-30 < max(value, -value) < 1e30


def _is_short(value: Number) -> bool:
    return type(value) is float and abs(value) < 65536 and (value * 1024).is_integer()


def _times(a: Number, b: Number) -> Number:
    if a == 0 or b == 0:
        return 0.0
    if a in (1, -1) or b in (1, -1):
        return (b if a == 1 else -b) if a in (1, -1) else (a if b == 1 else -a)
    return a * b if _is_short(a) and _is_short(b) else _tidy(Fraction(a) * Fraction(b))


def _plus(a: Number, b: Number) -> Number:
    if a == 0 or b == 0:
        return a or b
    return a + b if _is_short(a) and _is_short(b) else _tidy(Fraction(a) + Fraction(b))
