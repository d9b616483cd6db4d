"""How a function changes with its data, for bounds that hold on a whole range of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Node, fold
from jaxopt_global.enclosure.graph.poles import sharpened
from jaxopt_global.enclosure.rules import RULES


class InData(NamedTuple):
    """Unless it is `rough`, the function lies in `middle + slopes @ (data - the middle data)`."""

    middle: Any
    slopes: Any
    rough: Any


def in_data(function: Node, data: Sequence[Node], middle: Sequence[Node]) -> InData:
    """A tape gives `data` their range, and `middle` a point of it.

    A step without a slope, such as a comparison, keeps reading the whole range. It is then an uncertain constant, and
    the mean-value theorem holds for each value that it can take.
    """
    graph = function.graph
    free = [graph.variable() for _ in data]

    def freed(node: Node, args: list[Node]) -> Node:
        if node.op == "select":
            return graph.rebuild(node, [node.args[0], *args[1:]])
        has_slopes = node.op == "sum" or (node.args and (RULES[node.op].slopes or RULES[node.op].side))
        return graph.rebuild(node, args) if has_slopes else node

    (varying,) = fold([function], dict(zip(data, free)), freed)
    slopes = Differentiator(free).gradient(varying) if data else []
    rough, *slopes = graph.substitute([regularity.rough(graph)(varying), *slopes], dict(zip(free, data)))
    (at_middle,) = sharpened(graph.substitute([varying], dict(zip(free, middle))))
    return InData(at_middle, slopes, rough)


def for_ranges(functions: Sequence[Node], data: Sequence[Node]) -> list[Node]:
    """The same functions, with enclosures over a range of data that hold those of each point in it.

    The reciprocal of `[-1, 0]` is negative, since a box has no point on a pole. But an instance may lie wholly on one,
    where JAX gives it `inf`. So a divisor that depends on the data is widened by a hair.
    """
    graph, given = functions[0].graph, set(data)
    hair = graph.zero.apply("single_precision", consts=(0,))

    def visit(node: Node, inner: list[tuple[Node, bool]]) -> tuple[Node, bool]:
        args, varies = [arg for arg, _ in inner], node in given or any(flag for _, flag in inner)
        if node.op == "recip" and varies:
            args = [graph.node("sum", (args[0], hair), (0.0, 1.0, 1.0))]
        return graph.rebuild(node, args), varies

    return [function for function, _ in fold(functions, {}, visit)]
