"""Proves convexity or concavity from composition rules alone, for all values of the data."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxopt_global.enclosure.graph.nodes import Node, fold
from jaxopt_global.enclosure.rules import RULES


class Shape(NamedTuple):
    """False means unknown."""

    convex: bool
    concave: bool
    nonnegative: bool

    def negated(self) -> "Shape":
        return Shape(self.concave, self.convex, False)


def known_curvature(node: Node) -> int:
    """1 if the operation is convex wherever it is defined, -1 if concave, 0 if that depends on the range."""
    if node.op == "real_power":
        return -1 if 0 < node.consts[0] < 1 else 1
    return int(node.consts[0] % 2 == 0) if node.op == "power" else RULES[node.op].curvature


def shapes(nodes: Sequence[Node]) -> list[Shape]:
    return fold(nodes, {}, _compose)


def _compose(node: Node, inner: list[Shape]) -> Shape:
    if not node.args:
        return Shape(True, True, node.number is not None and node.number >= 0)
    if node.op == "sum":
        signed = [shape if weight > 0 else shape.negated() for weight, shape in zip(node.consts[1:], inner)]
        convex, concave, nonnegative = map(all, zip(*signed))
        return Shape(convex, concave, nonnegative and node.consts[0] >= 0)
    even = node.op in ("square", "abs", "cosh") or (node.op == "power" and known_curvature(node) == 1)
    nonnegative = (
        even or node.op in ("exp", "sqrt", "real_power") or (node.op == "max" and any(s.nonnegative for s in inner))
    )
    if node.degree <= 1:
        return Shape(True, True, nonnegative)
    if node.op == "mul":
        scaled = node.args[0].degree == 0 and inner[0].nonnegative
        return inner[1] if scaled else Shape(False, False, all(shape.nonnegative for shape in inner))
    curvature, affine = known_curvature(node), all(arg.degree <= 1 for arg in node.args)
    rising = (
        RULES[node.op].trend > 0 or (even and inner[0].nonnegative) or (node.op == "real_power" and node.consts[0] > 0)
    )
    convex = curvature > 0 and (affine or (rising and node.op != "real_power" and all(shape.convex for shape in inner)))
    return Shape(convex, curvature < 0 and (affine or (rising and all(shape.concave for shape in inner))), nonnegative)
