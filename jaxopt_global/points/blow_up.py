"""Shows that a box around a pole holds no root, where the residuals' own enclosures are the whole line.

The pole is blown up: its divisor becomes a radius times a direction of length 1, and each residual a power of that
radius times a bounded factor. At a root those factors are zero. If no direction can make them so, there is none.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from jaxopt_global.enclosure.graph import logic
from jaxopt_global.enclosure.graph.backward import propagate
from jaxopt_global.enclosure.graph.nodes import Node, Number, fold, postorder
from jaxopt_global.enclosure.rules import RULES

_EXPONENTS = {"square": 2, "sqrt": Fraction(1, 2), "recip": -1}
_THROUGH_ZERO = ("expm1", "log1p", "sinh", "tanh", "atan", "asin", "asinh", "erf")  # and smooth on an interval


class _Scaled(NamedTuple):
    """Stands for `radius ** order * factor`."""

    order: Fraction
    factor: Node
    is_singular: bool = False  # on the pole itself it is infinite or NaN, and so no root


def blown_up(residuals: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """Returns new inputs, which a tape must give the range [-1, 1], and sets that a root would not leave empty."""
    graph, directions, needed = residuals[0].graph, [], []
    for divisor in _divisors(residuals):
        pole = _Pole(divisor)
        if factors := [part.factor for part in fold(residuals, {}, pole.scaled) if part.is_singular]:
            narrowed = propagate([(factor, graph.zero) for factor in factors])
            length = graph.total(narrowed.get(u, u).apply("square") for u in pole.direction)
            directions += pole.direction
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


class _Pole:
    """A sum of squares vanishes with all its components. Any other divisor is its own only component."""

    def __init__(self, divisor: Node) -> None:
        graph, (constant, terms) = divisor.graph, divisor.terms()
        is_radial = not constant and all(weight > 0 and term.op == "square" for weight, term in terms)
        components = [(weight, term.args[0]) for weight, term in terms] if is_radial else [(1.0, divisor)]
        self.direction = [graph.variable() for _ in components]
        self._radius = divisor.apply("sqrt") if is_radial else divisor.apply("abs")
        self._sign = None if is_radial else self.direction[0]
        self._known: dict[tuple[object, ...], tuple[Fraction, _Scaled]] = {}  # by key, with their scales
        for (weight, component), u in zip(components, self.direction):
            self._declare(component, _Scaled(Fraction(1), u if weight == 1 else u * graph.wrap(weight) ** -0.5))
        if is_radial:
            self._declare(divisor, _Scaled(Fraction(2), graph.one))

    def _declare(self, node: Node, scaled: _Scaled) -> None:
        scale, key = _normalised(node)
        self._known[key] = scale, scaled

    def scaled(self, node: Node, inner: list[_Scaled]) -> _Scaled:
        """Writes a node in that form, given its operands. One that the pole does not reach is its own factor."""
        scale, key = _normalised(node)
        if key in self._known:
            own_scale, known = self._known[key]
            return known._replace(factor=known.factor * (scale / own_scale))
        found = self._composed(node, inner) if any(part.order or part.is_singular for part in inner) else None
        return found if found and (found.order or found.is_singular) else _Scaled(Fraction(0), node)

    def _composed(self, node: Node, inner: list[_Scaled]) -> _Scaled | None:
        graph, (first, *_), is_singular = node.graph, inner, any(part.is_singular for part in inner)
        if node.op == "sum":
            terms = [
                *zip(node.consts[1:], inner),
                *[(node.consts[0], _Scaled(Fraction(0), graph.one))] * bool(node.consts[0]),
            ]
            order = min(part.order for _, part in terms)
            factor = graph.linear((w, self._radius ** (part.order - order) * part.factor) for w, part in terms)
            return _Scaled(order, factor, is_singular)
        if node.op == "mul":
            return _Scaled(first.order + inner[1].order, first.factor * inner[1].factor, is_singular)
        if node.op == "abs":
            return first._replace(factor=graph.one if first.factor is self._sign else first.factor.apply("abs"))
        if (exponent := _exponent(node)) is not None:
            is_singular = is_singular if exponent > 0 else first.order > 0 and not is_singular
            return _Scaled(first.order * Fraction(exponent), self._power(first.factor, exponent), is_singular)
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

    def _power(self, factor: Node, exponent: Number) -> Node:
        """A sign is its own reciprocal, which its range of [-1, 1] would not show."""
        constant, terms = factor.terms()
        if exponent != -1 or constant or len(terms) != 1:
            return factor**exponent
        ((weight, bare),), graph = terms, factor.graph
        if bare.op == "mul":
            return graph.wrap(weight) ** -1 * self._power(bare.args[0], -1) * self._power(bare.args[1], -1)
        is_sign = bare is self._sign or (bare.op in ("square", "power") and bare.args[0] is self._sign)
        return graph.wrap(weight) ** -1 * bare if is_sign else factor**-1
