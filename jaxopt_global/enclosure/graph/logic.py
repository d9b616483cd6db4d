"""Truth-valued nodes, decided at once where literals decide them."""

import math
from collections.abc import Callable

from jaxopt_global.enclosure.graph.nodes import Node


def negation(a: Node) -> Node:
    if a.number is not None:
        return a.graph.wrap(float(not a.number))
    return a.args[0] if a.op == "not" else a.apply("not")


def both(a: Node, b: Node) -> Node:
    for known, other in ((a, b), (b, a)):
        if known.number is not None:
            return other if known.number else known
    return a if a is b else a.apply("and", b)


def either(a: Node, b: Node) -> Node:
    for known, other in ((a, b), (b, a)):
        if known.number is not None:
            return known if known.number else other
    return a if a is b else a.apply("or", b)


def maybe(a: Node) -> Node:
    """False where `a` is, and elsewhere undecided."""
    return a if a.number == 0 or a.op == "maybe" else a.apply("maybe")


def never_negative(a: Node) -> bool:
    constant, terms = a.terms()
    return constant >= 0 and all(w > 0 and term.op in ("exp", "square", "abs", "sqrt") for w, term in terms)


def less(a: Node, b: Node) -> Node:
    if a.number is not None and b.number is not None:
        return a.graph.wrap(float(a.number < b.number))
    return a.graph.zero if a is b or (b.number == 0 and never_negative(a)) else a.apply("less", b)


def touch(a: Node, b: Node) -> Node:
    if a.number is not None and b.number is not None:
        return a.graph.wrap(float(a.number == b.number))
    return a.graph.one if a is b else a.apply("touch", b)


def unbounded(a: Node) -> Node:
    return a.apply("unbounded") if a.number is None else a.graph.wrap(float(abs(a.number) == math.inf))


FOLDING: dict[str, Callable[..., Node]] = {
    "not": negation,
    "and": both,
    "or": either,
    "maybe": maybe,
    "less": less,
    "touch": touch,
    "unbounded": unbounded,
}
