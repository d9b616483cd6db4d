"""JAX's elementwise primitives as operations on graph nodes, keyed by primitive name."""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

from jaxopt_global.enclosure.graph import Graph, Node
from jaxopt_global.enclosure.regularity import undefined

_AS_THEY_ARE = "exp expm1 log1p sqrt tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc logistic floor"
_LOG_2 = Fraction("0.693147180559945309417232121458176568")
_PI = Fraction("3.14159265358979323846264338327950288")


def pairwise(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Reduces in a balanced tree, which keeps rounding pads and nesting shallow."""
    while len(nodes) > 1:
        nodes = [functools.reduce(combine, nodes[k : k + 2]) for k in range(0, len(nodes), 2)]
    return nodes[0]


def negation(a: Node) -> Node:
    if a.number is not None:
        return a.graph.wrap(float(not a.number))
    return a.apply("less", 0.5)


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


def extreme(op: str, a: Node, b: Node) -> Node:
    neutral = -math.inf if op == "max" else math.inf
    if a is b or neutral in (a.number, b.number):
        return b if a.number == neutral else a
    return a.apply(op, b)


def absolute(a: Node) -> Node:
    constant, terms = a.terms()
    positive = constant >= 0 and all(w > 0 and term.op in ("exp", "square", "abs", "sqrt") for w, term in terms)
    return a if positive else a.apply("abs")


def _log_sum_exp(a: Node) -> Node | None:
    """`log(a)`, if `a` is `sum(exp(v - shift))` with a shift from `stop_gradient`. The shift then cancels."""
    constant, terms = a.terms()
    if constant or not terms or not all(w > 0 and term.op == "exp" for w, term in terms):
        return None
    exponents = [term.args[0] + (0.0 if w == 1 else a.graph.wrap(w).apply("log")) for w, term in terms]
    shift = next((term for w, term in exponents[0].terms()[1] if term.op == "held" and w == -1), None)
    if shift is None:
        return None
    return pairwise(lambda u, v: u.apply("logaddexp", v), [exponent + shift for exponent in exponents]) - shift


def _log(a: Node) -> Node:
    return _log_sum_exp(a) or a.apply("log")


def _divide(a: Node, b: Node) -> Node:
    normaliser = _log_sum_exp(b) if a.op == "exp" else None  # softmax
    return a / b if normaliser is None else (a.args[0] - normaliser).apply("exp")


def _add(a: Node, b: Node) -> Node:
    if a.op == "max" and b.op == "log1p":
        # `jnp.logaddexp` is smooth, though it is written with two kinks.
        u, v = a.args
        if b.args[0] is (-absolute(u - v)).apply("exp"):
            return u.apply("logaddexp", v)
    return a + b


def _power(a: Node, b: Node) -> Node:
    if b.number is not None and -1e6 < b.number < 1e6:
        return a**b.number
    if a.number is not None and 0 < a.number < math.inf:
        return (b * a.apply("log")).apply("exp")
    return a.apply("pow", b, consts=(0,))


def _select(condition: Node, *cases: Node) -> Node:
    """`lax.select_n`: the case that the condition counts to."""
    if len(cases) > 2:
        later = _select(condition - 1, *cases[1:])
        return condition.apply("less", 0.5).choose(cases[0], later)
    if len(cases) == 1:
        return cases[0]
    if_false, if_true = cases
    if condition.op == "less" and set(condition.args) == set(cases) and not undefined(condition.graph)(*cases).args:
        return extreme("min" if if_true is condition.args[0] else "max", if_true, if_false)
    return condition.choose(if_true, if_false)


def _sign(a: Node) -> Node:
    return a.graph.zero.apply("less", a) - a.apply("less", 0.0)


def _ceil(a: Node) -> Node:
    return -(-a).apply("floor")


def truncate(a: Node) -> Node:
    return a.apply("less", 0.0).choose(_ceil(a), a.apply("floor"))


def _round(a: Node, **_: Any) -> Node:
    # At a tie both neighbours are enclosed, whichever way JAX rounds it.
    upward, downward = (a + 0.5).apply("floor"), _ceil(a - 0.5)
    return (a + 0.5).apply("is_whole").choose(downward, upward)


def _angle(y: Node, x: Node) -> Node:
    upright = y.apply("less", 0.0).choose(-_PI / 2, _PI / 2) - (x / y).apply("atan")
    return absolute(y).apply("less", x).choose((y / x).apply("atan"), upright)


def elementwise_rules(graph: Graph) -> dict[str, Callable[..., Node]]:
    """Each takes one node an operand, and the primitive's `y` or `rounding_method` if it has one."""
    is_nan = undefined(graph)

    def ordered(test: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
        return lambda a, b: both(test(a, b), negation(is_nan(a, b)))

    def less(a: Node, b: Node) -> Node:
        if a.number is not None and b.number is not None:
            return graph.wrap(float(a.number < b.number))
        return graph.zero if a is b else a.apply("less", b)

    equal = ordered(lambda a, b: graph.one if a is b else a.apply("touch", b))
    return {
        **{name: functools.partial(Node.apply, op=name) for name in _AS_THEY_ARE.split()},
        "add": _add,
        "add_any": Node.__add__,
        "sub": Node.__sub__,
        "mul": Node.__mul__,
        "div": _divide,
        "neg": Node.__neg__,
        "rem": lambda a, b: a - b * truncate(a / b),
        "square": lambda a: a**2,
        "integer_pow": lambda a, y: a**y,
        "pow": _power,
        "rsqrt": lambda a: a**-0.5,
        "cbrt": lambda a: a.apply("odd_root", consts=(Fraction(1, 3),)),
        "exp2": lambda a: (a * _LOG_2).apply("exp"),
        "log": _log,
        "log2": lambda a: a.apply("log") / _LOG_2,
        "exp2m1": lambda a: (a * _LOG_2).apply("expm1"),
        "log2p1": lambda a: a.apply("log1p") / _LOG_2,
        "one_minus_square": lambda a: 1 - a**2,
        "fma": lambda a, b, c: a * b + c,
        "fmuladd": lambda a, b, c: a * b + c,
        "polynomial": lambda x, *rising: functools.reduce(lambda value, c: value * x + c, reversed(rising)),
        "sinpi": lambda a: (a * _PI).apply("wave", consts=(0.0,)),
        "cospi": lambda a: (a * _PI).apply("wave", consts=(0.5,)),
        "tanpi": lambda a: (a * _PI).apply("tan"),
        **{f"{name}pi": lambda a, name=name: a.apply(name) / _PI for name in ("asin", "acos", "atan")},
        "atan2pi": lambda y, x: _angle(y, x) / _PI,
        "sin": lambda a: a.apply("wave", consts=(0.0,)),
        "cos": lambda a: a.apply("wave", consts=(0.5,)),
        "atan2": _angle,
        "abs": absolute,
        "sign": _sign,
        "ceil": _ceil,
        "round": _round,
        "max": functools.partial(extreme, "max"),
        "min": functools.partial(extreme, "min"),
        "clamp": lambda low, a, high: extreme("min", extreme("max", a, low), high),
        "select_n": _select,
        "stop_gradient": lambda a: a.apply("held"),
        "lt": ordered(less),
        "gt": ordered(lambda a, b: less(b, a)),
        "le": ordered(lambda a, b: negation(less(b, a))),
        "ge": ordered(lambda a, b: negation(less(a, b))),
        "eq": equal,
        "ne": lambda a, b: negation(equal(a, b)),
        "is_finite": lambda a: ordered(less)(absolute(a), graph.wrap(math.inf)),
        "not": negation,
        "and": both,
        "or": either,
        "xor": lambda a, b: either(both(a, negation(b)), both(b, negation(a))),
    }
