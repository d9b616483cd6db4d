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
