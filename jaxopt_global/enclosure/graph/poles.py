"""Bounds a sum of inverse powers of one scalar as a whole. Term by term, `r**-12 - r**-6` is `inf - inf` at 0."""

import collections
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from jaxopt_global.enclosure.graph.nodes import Node, fold


class _Term(NamedTuple):
    exponent: Fraction
    weight: Node  # it does not depend on the variables


def sharpened(roots: Sequence[Node], memo: dict[Node, Node] | None = None) -> list[Node]:
    """The same functions with sharper natural enclosures. The added nodes have no derivatives."""
    return fold(roots, {} if memo is None else memo, _visit)


def _visit(node: Node, args: list[Node]) -> Node:
    graph = node.graph
    node = graph.rebuild(node, args)
    if node.op != "sum":
        return node
    groups: dict[Node | None, list[tuple[_Term, Node]]] = collections.defaultdict(list)
    for weight, operand in node.terms()[1]:
        base, term = _inverse_power(operand)
        groups[base].append((term._replace(weight=term.weight * weight), operand * weight))
    wholes = {
        base: graph.total(part for _, part in group).apply("meet", _as_a_whole(base, [term for term, _ in group]))
        for base, group in groups.items()
        if base is not None and len({term.exponent for term, _ in group}) > 1
    }
    if not wholes:
        return node
    others = [part for base, group in groups.items() if base not in wholes for _, part in group]
    return graph.total([graph.wrap(node.consts[0]), *wholes.values(), *others])


def _inverse_power(node: Node) -> tuple[Node | None, _Term]:
    """`node` as a weight times a power of a base that has a pole, if it is one."""
    weight, exponent = node.graph.one, Fraction(1)
    while node.op == "mul" and node.args[0].degree == 0:
        weight, node = weight * node.args[0], node.args[1]
    if node.op == "real_power" and node.consts[0] < 0:
        return node.args[0] ** -1, _Term(-Fraction(node.consts[0]), weight)
    if node.op in ("square", "power"):
        exponent, node = Fraction(node.consts[0] if node.consts else 2), node.args[0]
    while node.op == "mul" and node.args[0].degree == 0:
        weight, node = weight * node.args[0] ** exponent, node.args[1]
    return node if node.op == "recip" and node.degree else None, _Term(exponent, weight)


def _as_a_whole(base: Node, terms: list[_Term]) -> Node:
    graph = base.graph
    exponents = sorted({term.exponent for term in terms}, reverse=True)
    weights = [graph.total(term.weight for term in terms if term.exponent == exponent) for exponent in exponents]
    base = base.apply("abs") if all(exponent % 2 == 0 for exponent in exponents) else base
    whole = _horner(base, exponents, weights)
    if len(exponents) > 2:
        return whole
    # With `a > 0`, `a * base**p + b * base**q` falls until a turn and then rises, so its least value is known.
    (p, q), (a, b) = exponents, weights
    turn = ((-b).apply("max", 0.0) * (q / p) / a) ** (1 / (p - q))
    least = _horner(base.apply("nearest_to", turn), exponents, weights)
    otherwise = graph.zero.apply("less", a).apply("not").apply("or", base.apply("less", 0.0))
    return whole.apply("meet", otherwise.apply("anything_if") - (-least).apply("at_most"))


def _horner(base: Node, exponents: list[Fraction], weights: list[Node]) -> Node:
    """The form in which the highest power wins near the pole."""
    whole = weights[0]
    for higher, lower, weight in zip(exponents, [*exponents[1:], Fraction(0)], [*weights[1:], base.graph.zero]):
        whole = base.graph.node("mul", (whole, base ** (higher - lower))) + weight
    return whole
