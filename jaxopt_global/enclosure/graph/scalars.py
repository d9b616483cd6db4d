"""JAX's elementwise primitives as operations on the nodes of a verbatim graph, keyed by primitive name."""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax.numpy as jnp

from jaxopt_global.enclosure.graph.logic import both, either, less, negation, never_negative, touch
from jaxopt_global.enclosure.graph.nan import NanTest
from jaxopt_global.enclosure.graph.nodes import Node

_AS_THEY_ARE = (
    "exp expm1 log log1p sqrt tan asin acos atan sinh cosh tanh asinh acosh atanh logistic floor "
    "erf erfc erf_inv log_ndtr lgamma digamma"
)
SETTINGS = ("y", "rounding_method")  # the parameters of a primitive that its rule takes
CONVERTING = ("convert_element_type", "mul", "dot_general")  # these convert their operands to the type of the result
_LARGEST_SINGLE = 3.4028234e38
_LOG_2 = Fraction("0.693147180559945309417232121458176568")
_ROOT_2 = Fraction("1.41421356237309504880168872420969808")
_PI = Fraction("3.14159265358979323846264338327950288")


def pairwise(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Reduces in a balanced tree, which keeps rounding pads and nesting shallow."""
    while len(nodes) > 1:
        nodes = [functools.reduce(combine, nodes[k : k + 2]) for k in range(0, len(nodes), 2)]
    return nodes[0]


def extreme(op: str, a: Node, b: Node) -> Node:
    neutral = -math.inf if op == "max" else math.inf
    if a is b or neutral in (a.number, b.number):
        return b if a.number == neutral else a
    return a.apply(op, b)


def absolute(a: Node) -> Node:
    return a if never_negative(a) else a.apply("abs")


def as_log_add_exp(a: Node, b: Node) -> Node | None:
    """`a + b`, if that is `max(u, v) + log1p(exp(-abs(u - v)))`: smooth, though it is written with two kinks."""
    if a.op == "max" and b.op == "log1p":
        u, v = a.args
        if b.args[0] is (-absolute(u - v)).apply("exp"):
            return u.apply("logaddexp", v)
    return None


def power(a: Node, b: Node) -> Node:
    if b.number is not None and -1e6 < b.number < 1e6:
        return a**b.number
    if a.number is not None and 0 < a.number < math.inf:
        return a if a.number == 1 else (b * a.apply("log")).apply("exp")
    return a.apply("pow", b, consts=(0,))


def _select(is_nan: NanTest, condition: Node, *cases: Node) -> Node:
    """`lax.select_n`: the case that the condition counts to."""
    if len(cases) != 2:
        chosen = cases[-1]
        for k in reversed(range(len(cases) - 1)):
            chosen = less(condition, condition.graph.wrap(k + 0.5)).choose(cases[k], chosen)
        return chosen
    if_false, if_true = cases
    # `jnp.logaddexp` steps around infinite operands, which our rule takes as they are.
    smooth = as_log_add_exp(*if_false.args) if if_false.op == "sum" and if_false.consts == (0, 1, 1) else None
    if smooth is not None:
        u, v = smooth.args
        if condition is is_nan(u - v) and if_true is u + v:
            return smooth
    return condition.choose(if_true, if_false)


def _ceil(a: Node) -> Node:
    return -(-a).apply("floor")


def truncate(a: Node) -> Node:
    return a.apply("less", 0.0).choose(_ceil(a), a.apply("floor"))


def in_single_precision(a: Node, may_overflow: bool) -> Node:
    """With a relative and an absolute error of its own. Each is an uncertain constant, so slopes still apply."""
    factor, offset = (c.apply("single_precision", consts=(a.index,)) for c in (a.graph.one, a.graph.zero))
    if may_overflow:
        offset += a.graph.wrap(_LARGEST_SINGLE).apply("less", absolute(a)).apply("anything_if")
    return factor * a + offset


def converted(a: Node, source: Any, target: Any, working: Any, is_nan: NanTest, may_overflow: bool) -> Node:
    """From one dtype to another, in a graph whose arithmetic has the `working` one."""
    if target.kind == "b" and source.kind != "b":
        return negation(both(touch(a, a.graph.zero), negation(is_nan(a))))
    if not jnp.issubdtype(source, jnp.floating):
        return a
    if target.kind != "f":  # NaN, like anything out of range, may become any integer
        return is_nan(a).choose(math.inf, truncate(a))
    return in_single_precision(a, may_overflow) if target.itemsize < min(source.itemsize, working.itemsize) else a


def in_its_type(a: Node, primitive: str, dtype: Any) -> Node:
    """The rules compute with real numbers. Integers wrap around, and sums of booleans are booleans."""
    if dtype.kind == "b" and primitive == "dot_general":
        return less(a.graph.wrap(0.5), a)
    if jnp.issubdtype(dtype, jnp.integer) and primitive not in ("select_n", "max", "min", "clamp"):
        return a.apply("wrapped", consts=(float(jnp.iinfo(dtype).min), jnp.iinfo(dtype).max + 1.0))
    return a


def _angle(y: Node, x: Node) -> Node:
    return y.apply("atan2", x, consts=(float(_may_be_minus_zero(y)), float(_may_be_minus_zero(x))))


def _may_be_minus_zero(a: Node) -> bool:
    """A sum is -0 only if all its terms are. A variable's zero counts as +0, and a literal's may be either."""

    def possible(node: Node) -> bool:
        if node.number is not None:
            return node.number == 0
        return node.op not in ("square", "abs", "exp") and not (node.op == "input" and node.degree)

    if a.op != "sum":
        return possible(a)
    return all(possible(term) or (w < 0 and term.number is None) for w, term in zip(a.consts[1:], a.args))


def elementwise_rules(is_nan: NanTest) -> dict[str, Callable[..., Node]]:
    """Each takes one node an operand, and the primitive's `SETTINGS`."""

    def ordered(test: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
        return lambda a, b: both(test(a, b), negation(is_nan(a, b)))

    def sign(a: Node) -> Node:
        zero, nan = a.graph.zero, is_nan(a)
        return less(zero, a) - less(a, zero) + (zero if nan is zero else nan.apply("nan_if"))

    equal = ordered(touch)
    return {
        **{name: functools.partial(Node.apply, op=name) for name in _AS_THEY_ARE.split()},
        "add": Node.__add__,
        "add_any": Node.__add__,
        "sub": Node.__sub__,
        "mul": Node.__mul__,
        "div": Node.__truediv__,
        "neg": Node.__neg__,
        "rem": lambda a, b: a - b * truncate(a / b),
        "square": lambda a: a**2,
        "integer_pow": lambda a, y: a**y,
        "pow": power,
        "rsqrt": lambda a: a**-0.5,
        "cbrt": lambda a: a.apply("odd_root", consts=(Fraction(1, 3),)),
        "exp2": lambda a: (a * _LOG_2).apply("exp"),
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
        "ndtr": lambda a: (a * (-_ROOT_2 / 2)).apply("erfc") * 0.5,
        "ndtri": lambda a: (a * 2 - 1).apply("erf_inv") * _ROOT_2,
        "betaln": lambda a, b: a.apply("lgamma") + b.apply("lgamma") - (a + b).apply("lgamma"),
        "abs": absolute,
        "sign": sign,
        "ceil": _ceil,
        "round": lambda a, rounding_method: a.apply("round", consts=(float(rounding_method),)),
        "max": functools.partial(extreme, "max"),
        "min": functools.partial(extreme, "min"),
        "clamp": lambda low, a, high: extreme("min", extreme("max", a, low), high),
        "select_n": functools.partial(_select, is_nan),
        "stop_gradient": lambda a: a.apply("held"),
        "lt": ordered(less),
        "gt": ordered(lambda a, b: less(b, a)),
        "le": ordered(lambda a, b: negation(less(b, a))),
        "ge": ordered(lambda a, b: negation(less(a, b))),
        "eq": equal,
        "ne": lambda a, b: negation(equal(a, b)),
        "is_finite": lambda a: ordered(less)(absolute(a), a.graph.wrap(math.inf)),
        "not": negation,
        "and": both,
        "or": either,
        "xor": lambda a, b: either(both(a, negation(b)), both(b, negation(a))),
    }
