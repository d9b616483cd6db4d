"""Shows that a box around a pole holds no root, where the residuals' own enclosures are the whole line.

The pole is blown up: its divisor becomes a radius times a direction of length 1, and each residual a power of that
radius times a bounded factor. At a root those factors are zero. If no direction can make them so, there is none.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Self

from jaxopt_global.enclosure.graph import logic
from jaxopt_global.enclosure.graph.backward import propagate
from jaxopt_global.enclosure.graph.nodes import Node, fold, postorder
from jaxopt_global.enclosure.rules import RULES

_EXPONENTS = {"square": 2, "sqrt": Fraction(1, 2), "recip": -1}
_THROUGH_ZERO = ("expm1", "log1p", "sinh", "tanh", "atan", "asin", "asinh", "erf")  # and smooth on an interval
_MOST_POLES = 24  # the graph grows with the square of their number
_Twins = dict[Node, dict[Node, Node]]


class _Scaled(NamedTuple):
    """Stands for `radius ** order * factor`."""

    order: Fraction
    factor: Node
    is_singular: bool = False  # on the pole itself it is infinite or NaN, and so no root


def blown_up(residuals: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """Returns new inputs, which a tape must give the range [-1, 1], and sets that a root would not leave empty."""
    graph, directions, needed = residuals[0].graph, [], []
    divisors = _divisors(residuals)
    for divisor in divisors if len(divisors) <= _MOST_POLES else ():
        twins = {other: swap for other in divisors if (swap := _swap_of_data(other, divisor))}
        constant, terms = divisor.terms()
        if constant or not all(weight > 0 and term.op == "square" for weight, term in terms):
            sides = [_Pole.beside(divisor, sign, twins).factors(residuals) for sign in (1.0, -1.0)]
            if all(sides):
                above, below = (graph.total(factor.apply("abs") for factor in side) for side in sides)
                needed.append(above.apply("min", below).apply("meet", 0.0))
        elif factors := _Pole.around(divisor, direction := [graph.variable() for _ in terms], twins).factors(residuals):
            narrowed = propagate([(factor, graph.zero) for factor in factors])
            length = graph.total(narrowed.get(u, u).apply("square") for u in direction)
            directions += direction
            needed += [*(narrowed[factor] for factor in factors), length.apply("meet", 1.0)]
    return directions, needed


def _exponent(node: Node) -> Any:
    return node.consts[0] if node.op in ("power", "real_power") else _EXPONENTS.get(node.op)


def _divisors(residuals: Sequence[Node]) -> list[Node]:
    """Returns the factors of all the divisors that may vanish, one for each pole."""
    pending = [node.args[0] for node in postorder(residuals) if node.degree and (_exponent(node) or 0) < 0]
    found = {}
    while pending:
        node = pending.pop()
        constant, terms = node.terms()
        if (
            node.op in ("mul", "abs")
            or (_exponent(node) or 0) > 0
            or (node.op == "sum" and len(terms) == 1 and not constant)
        ):
            pending += node.args
        elif node.degree and not (logic.never_negative(node) and (constant or any(t.op == "exp" for _, t in terms))):
            found[_normalised(node)[1]] = node
    return list(found.values())


def _normalised(node: Node) -> tuple[Fraction, tuple[object, ...]]:
    """Returns a scale, and a key that a node shares with all its multiples."""
    constant, terms = node.terms()
    if not terms or not all(map(math.isfinite, [constant, *(weight for weight, _ in terms)])):
        return Fraction(1), (node,)
    scale = Fraction(terms[0][0])
    return scale, (Fraction(constant) / scale, *((Fraction(weight) / scale, term) for weight, term in terms))


def _swap_of_data(node: Node, model: Node) -> dict[Node, Node]:
    """Returns the data to replace so that the node becomes the model, or nothing if they differ in more than data."""
    pairs = list(zip(postorder([node]), postorder([model])))
    swap = {own: other for own, other in pairs if own is not other and own.op == other.op == "input" and not own.degree}
    is_data = not any(other.degree for other in swap.values())
    return swap if is_data and node.graph.substitute([node], swap)[0] is model else {}


def _are_equal(swap: dict[Node, Node]) -> Node:
    differences = (logic.either(logic.less(a, b), logic.less(b, a)) for a, b in swap.items())
    return logic.negation(functools.reduce(logic.either, differences))


class _Pole:
    """`declared` are nodes in their scaled forms.

    `twins` are the divisors that share this pole whenever some data are equal, each with its swap of those data.
    """

    def __init__(self, radius: Node, declared: dict[Node, _Scaled], twins: _Twins) -> None:
        self._radius, self._twins = radius, twins
        self._known = {_normalised(node)[1]: (_normalised(node)[0], scaled) for node, scaled in declared.items()}

    @classmethod
    def beside(cls, divisor: Node, sign: float, twins: _Twins) -> Self:
        """Takes the side of the pole on which the divisor has that sign."""
        return cls(divisor.apply("abs"), {divisor: _Scaled(Fraction(1), divisor.graph.wrap(sign))}, twins)

    @classmethod
    def around(cls, squares: Node, direction: Sequence[Node], twins: _Twins) -> Self:
        """Takes the pole of a sum of squares, which vanishes with all its components."""
        graph = squares.graph
        declared = {
            term.args[0]: _Scaled(Fraction(1), u if weight == 1 else u * graph.wrap(weight) ** -0.5)
            for (weight, term), u in zip(squares.terms()[1], direction)
        }
        return cls(squares.apply("sqrt"), declared | {squares: _Scaled(Fraction(2), graph.one)}, twins)

    def factors(self, residuals: Sequence[Node]) -> list[Node]:
        """Returns those of the residuals that have this pole."""
        return [part.factor for part in fold(residuals, {}, self.scaled) if part.is_singular]

    def scaled(self, node: Node, inner: list[_Scaled], with_twins: bool = True) -> _Scaled:
        """Writes a node in that form, given its operands. One that the pole does not reach is its own factor."""
        scale, key = _normalised(node)
        if key in self._known:
            own_scale, known = self._known[key]
            return known._replace(factor=known.factor * (scale / own_scale))
        found = None
        if any(part.order or part.is_singular for part in inner):
            found = self._sum(node, inner, with_twins) if node.op == "sum" else self._composed(node, inner)
        return found if found and (found.order or found.is_singular) else _Scaled(Fraction(0), node)

    def _sum(self, node: Node, inner: list[_Scaled], with_twins: bool) -> _Scaled:
        graph, (constant, *weights) = node.graph, node.consts
        order = min([part.order for part in inner] + [Fraction(0)] * bool(constant))

        def factor_of(part: _Scaled) -> Node:
            factor = self._radius ** (part.order - order) * part.factor
            if with_twins and part.order == 0 > order:
                for swap in filter(None, map(self._twins.get, postorder([part.factor]))):
                    swapped = graph.substitute([part.factor], swap)
                    (twin,) = fold(swapped, {}, functools.partial(self.scaled, with_twins=False))
                    if order <= twin.order < 0:
                        factor = _are_equal(swap).choose(factor_of(twin), factor)
            return factor

        terms = [*zip(weights, map(factor_of, inner)), *([(constant, self._radius**-order)] if constant else [])]
        return _Scaled(order, graph.linear(terms), any(part.is_singular for part in inner))

    def _composed(self, node: Node, inner: list[_Scaled]) -> _Scaled | None:
        graph, (first, *_), is_singular = node.graph, inner, any(part.is_singular for part in inner)
        if node.op == "mul":
            return _Scaled(first.order + inner[1].order, first.factor * inner[1].factor, is_singular)
        if node.op == "abs":
            return first._replace(factor=first.factor.apply("abs"))
        if (exponent := _exponent(node)) is not None:
            is_singular = is_singular if exponent > 0 else first.order > 0 and not is_singular
            base = first.factor if exponent % 1 == 0 else first.factor.apply("abs")  # a negative one gives no root
            return _Scaled(first.order * Fraction(exponent), base**exponent, is_singular)
        if (
            first.order > 0
            and not is_singular
            and (node.op in _THROUGH_ZERO or node.op == "wave" and not node.consts[0])
        ):
            # By the mean-value theorem. The outer hull keeps propagation off the point in between, which varies.
            between = node.args[0].apply("hull", 0.0)
            (slope,) = RULES[node.op].slopes(graph.rebuild(node, [between]), between)  # type: ignore[misc]
            return first._replace(factor=first.factor * graph.wrap(slope).apply("hull", slope))
        return None
