"""The table of rules: all that is known about each scalar operation of a graph."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure import special
from jaxopt_global.enclosure.graph import logic
from jaxopt_global.enclosure.graph.nodes import Node, Operand
from jaxopt_global.enclosure.interval import INF, Interval, increasing

Condition = Callable[..., Sequence[Node]]


def _never(*_: Any) -> Sequence[Node]:
    return ()


@dataclasses.dataclass(frozen=True)
class Rule:
    """The first two fields compute; they take the node's constants first, if it has any.

    The others build graph nodes. They take the node `y` itself, then its operands.
    """

    point: Callable[..., Array]
    interval: Callable[..., Interval]
    slopes: Callable[..., Sequence[Operand]] | None = None  # partial derivatives; None if piecewise constant
    side: Callable[..., Node] | None = None  # for a choice between two branches: whether the first is taken
    outside: Condition = _never  # conditions under which the result is NaN
    poles: Condition = _never  # under which it is infinite though its operands are not
    indeterminate: Condition = _never  # under which it may be NaN through an infinity; `infinite(node)` comes first
    unread: Callable[..., Sequence[Node]] | None = None  # for each operand, when a NaN in it does not spread
    breaks: Condition = _never  # under which it may jump, or have no finite slope
    kinks: Condition = _never  # under which only its slope jumps
    inverse: Callable[..., Sequence[Node | None]] | None = None  # given (range of y, y, operands), the operands'
    curvature: int = 0  # 1 if convex on its whole domain, -1 if concave
    trend: int = 0  # 1 if increasing in every operand, -1 if decreasing


def _below(edge: float) -> Condition:
    return lambda y, a: [logic.less(a, y.graph.wrap(edge))]


def _at(edge: float) -> Condition:
    return lambda y, a, *_: [logic.touch(a, y.graph.wrap(edge))]


def _tie(y: Node, a: Node, b: Node) -> Sequence[Node]:
    return [a.apply("touch", b)]


def _zero_times_infinity(infinite: Callable[[Node], Node], y: Node, a: Node, b: Node) -> Sequence[Node]:
    return [logic.both(infinite(u), logic.touch(v, y.graph.zero)) for u, v in ((a, b), (b, a)) if a is not b]


def _of_infinity(infinite: Callable[[Node], Node], y: Node, a: Node) -> Sequence[Node]:
    return [infinite(a)]


def _undone_by(op: str) -> Callable[..., Sequence[Node]]:
    return lambda w, y, a: [w.apply(op)]


def _flag(test: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *values: test(*values).astype(values[0].dtype)


def _sinh(x: Array) -> Array:
    return (jnp.expm1(x) - jnp.expm1(-x)) / 2


def _cosh(x: Array) -> Array:
    return (jnp.exp(x) + jnp.exp(-x)) / 2


def _monotone(
    function: Any, slope: Any, ulps: tuple[int, int], *, shape: dict[str, Any] | None = None, **more: Any
) -> Rule:
    """An increasing function. `ulps` is its error budget in (float64, float32), and `shape` goes to `increasing`."""
    enclosure = increasing(function, ulps, **(shape or {}))
    return Rule(function, enclosure, lambda y, a: [slope(y, a)], trend=1, **more)


def _falling(function: Any, ulps: tuple[int, int], **shape: Any) -> Callable[[Interval], Interval]:
    mirrored = increasing(lambda x: function(-x), ulps, root=None, **shape)
    return lambda a: mirrored(iv.negate(a))


def _root_of_power(w: Node, y: Node, a: Node) -> Sequence[Node]:
    root = w.apply("odd_root", consts=(Fraction(1, y.consts[0]),))
    return [root if y.consts[0] % 2 else a.apply("with_size", root)]


def _power_slopes(y: Node, a: Node, b: Node) -> Sequence[Node]:
    shift = y.consts[0]
    return [(b - shift) * a.apply("pow", b, consts=(shift + 1,)), y * a.apply("log")]


def _fractional(b: Node) -> Node:
    return b.apply("is_whole").apply("not")


def _not_positive(y: Node, a: Node) -> Sequence[Node]:
    return [a.apply("above", 0.0).apply("not")]


_GAMMA: dict[str, Any] = {"poles": _not_positive, "breaks": _not_positive}
_UNIT: dict[str, Any] = {
    "outside": lambda y, a: [a.graph.one.apply("less", a.apply("abs"))],
    "breaks": lambda y, a: [a.apply("abs").apply("touch", 1.0)],
}
_POSITIVE: dict[str, Any] = {"outside": _below(0.0), "breaks": _at(0.0)}
_rising_cosh = increasing(_cosh, (16, 16), image=(1, INF), root=None)
_GAUSS = Fraction("1.12837916709551257389615890312154517")  # 2 / sqrt(pi)
_NORMAL = Fraction("0.398942280401432677939946059934381868")  # 1 / sqrt(2 pi)

# Error budgets are at least three times the worst error seen in any supported version of JAX.
RULES: dict[str, Rule] = {
    "mul": Rule(
        jnp.multiply,
        iv.multiply,
        lambda y, a, b: [b, a],
        indeterminate=_zero_times_infinity,
        inverse=lambda w, y, a, b: [w.apply("quotient", b), w.apply("quotient", a)],
    ),
    "square": Rule(
        jnp.square,
        iv.square,
        lambda y, a: [2 * a],
        inverse=lambda w, y, a: [a.apply("with_size", w.apply("sqrt"))],
        curvature=1,
    ),
    "power": Rule(
        lambda k, x: iv.repeated_product(x, k),
        iv.whole_power,
        lambda y, a: [y.consts[0] * a ** (y.consts[0] - 1)],
        inverse=_root_of_power,
    ),
    "real_power": Rule(
        lambda p, x: jnp.exp(p * jnp.log(x)),
        iv.real_power,
        lambda y, a: [a ** (Fraction(y.consts[0]) - 1) * y.consts[0]],
        poles=lambda y, a: [a.apply("touch", 0.0)] if y.consts[0] < 0 else [],
        inverse=lambda w, y, a: [w.apply("real_power", consts=(1 / Fraction(y.consts[0]),))],
        **_POSITIVE,
    ),
    "pow": Rule(
        lambda shift, a, b: a ** (b - shift),
        iv.general_power,
        _power_slopes,
        outside=lambda y, a, b: [a.apply("less", 0.0).apply("and", _fractional(b))],
        poles=lambda y, a, b: [a.apply("touch", 0.0).apply("and", b.apply("less", 0.0))],
        unread=lambda y, a, b: [b.apply("touch", 0.0), a.apply("touch", 1.0)],
        breaks=lambda y, a, b: [
            a.apply("touch", 0.0).apply("and", _fractional(b).apply("or", b.apply("less", 0.0)))
            if b.degree == 0
            else a.apply("touch", 0.0).apply("or", a.apply("less", 0.0))
        ],
    ),
    "odd_root": Rule(
        lambda p, x: jnp.sign(x) * jnp.abs(x) ** p,
        iv.odd_root,
        lambda y, a: [a.apply("abs") ** (Fraction(y.consts[0]) - 1) * y.consts[0]],
        breaks=_at(0.0),
        trend=1,
    ),
    "recip": Rule(
        jnp.reciprocal,
        iv.reciprocal,
        lambda y, a: [-(y**2)],
        poles=_at(0.0),
        breaks=_at(0.0),
        inverse=_undone_by("recip"),
    ),
    "sqrt": _monotone(
        jnp.sqrt,
        lambda y, a: 0.5 * y**-1,
        (2, 4),
        shape={"domain": (0, INF)},
        inverse=_undone_by("square"),
        curvature=-1,
        **_POSITIVE,
    ),
    "exp": Rule(jnp.exp, iv.exp, lambda y, a: [y], inverse=_undone_by("log"), curvature=1, trend=1),
    "expm1": _monotone(
        jnp.expm1,
        lambda y, a: a.apply("exp"),
        (32, 32),
        shape={"image": (-1, INF)},
        inverse=_undone_by("log1p"),
        curvature=1,
    ),
    "log": Rule(
        jnp.log,
        iv.log,
        lambda y, a: [a**-1],
        poles=_at(0.0),
        inverse=_undone_by("exp"),
        curvature=-1,
        trend=1,
        **_POSITIVE,
    ),
    "log1p": _monotone(
        jnp.log1p,
        lambda y, a: (a + 1) ** -1,
        (512, 16),
        shape={"domain": (-1, INF)},
        outside=_below(-1.0),
        poles=_at(-1.0),
        breaks=_at(-1.0),
        inverse=_undone_by("expm1"),
        curvature=-1,
    ),
    "xlogx": Rule(
        lambda x: x * jnp.log(x),
        iv.x_log_x,
        lambda y, a: [a.apply("log") + 1],
        indeterminate=lambda infinite, y, a: [a.apply("touch", 0.0)],
        inverse=lambda w, y, a: [-a.graph.zero.apply("at_most")],
        curvature=1,
        **_POSITIVE,
    ),
    "log_abs": Rule(
        lambda x: jnp.log(jnp.abs(x)),
        lambda a: iv.log(iv.absolute(a)),
        lambda y, a: [a**-1],
        poles=_at(0.0),
        breaks=_at(0.0),
        inverse=lambda w, y, a: [a.apply("with_size", w.apply("exp"))],
    ),
    "xlog_abs": Rule(
        lambda x: x * jnp.log(jnp.abs(x)), iv.x_log_abs, lambda y, a: [a.apply("log_abs") + 1], breaks=_at(0.0)
    ),
    "logaddexp": Rule(
        jnp.logaddexp,
        iv.log_add_exp,
        lambda y, a, b: [(a - b).apply("logistic"), (b - a).apply("logistic")],
        curvature=1,
        trend=1,
    ),
    "logistic": Rule(lax.logistic, iv.logistic, lambda y, a: [0.25 - (y - 0.5) ** 2], trend=1),
    # sin(a + pi * phase), with phase 0 or 1/2.
    "wave": Rule(
        lambda phase, x: iv.sin_pi(x * (1 / math.pi) + phase),
        iv.wave,
        lambda y, a: [a.apply("wave", consts=(0.5 - y.consts[0],)) * (-1.0 if y.consts[0] else 1.0)],
        indeterminate=_of_infinity,
    ),
    "tan": Rule(
        jnp.tan,
        iv.tangent,
        lambda y, a: [1 + y**2],
        indeterminate=_of_infinity,
        breaks=lambda y, a: [y.apply("touch", INF)],
    ),
    "asin": _monotone(jnp.arcsin, lambda y, a: (1 - a**2) ** -0.5, (32, 32), shape={"domain": (-1, 1)}, **_UNIT),
    "acos": Rule(
        jnp.arccos,
        _falling(jnp.arccos, (32, 32), domain=(-1, 1), image=(0, INF)),
        lambda y, a: [-((1 - a**2) ** -0.5)],
        trend=-1,
        **_UNIT,
    ),
    "atan": _monotone(jnp.arctan, lambda y, a: (1 + a**2) ** -1, (16, 16)),
    "atan2": Rule(
        lambda signed_y, signed_x, y, x: jnp.arctan2(y, x),
        iv.angle,
        lambda angle, y, x: [x / (x**2 + y**2), -y / (x**2 + y**2)],
        breaks=lambda angle, y, x: [y.apply("touch", 0.0).apply("and", x.apply("above", 0.0).apply("not"))],
    ),
    "sinh": _monotone(_sinh, lambda y, a: a.apply("cosh"), (32, 32), inverse=_undone_by("asinh")),
    "cosh": Rule(_cosh, lambda a: _rising_cosh(iv.absolute(a)), lambda y, a: [a.apply("sinh")], curvature=1),
    "tanh": _monotone(jnp.tanh, lambda y, a: 1 - y**2, (32, 32), shape={"image": (-1, 1)}, inverse=_undone_by("atanh")),
    "asinh": _monotone(jnp.arcsinh, lambda y, a: (1 + a**2) ** -0.5, (512, 32), inverse=_undone_by("sinh")),
    "acosh": _monotone(
        jnp.arccosh,
        lambda y, a: (a**2 - 1) ** -0.5,
        (512, 32),
        shape={"domain": (1, INF), "root": 1},
        outside=_below(1.0),
        breaks=_at(1.0),
        curvature=-1,
    ),
    "atanh": _monotone(
        jnp.arctanh, lambda y, a: (1 - a**2) ** -1, (512, 32), shape={"domain": (-1, 1)}, poles=_UNIT["breaks"], **_UNIT
    ),
    "erf": _monotone(lax.erf, lambda y, a: (-(a**2)).apply("exp") * _GAUSS, special.ERF_ULPS, shape={"image": (-1, 1)}),
    "erfc": Rule(
        lax.erfc,
        _falling(lax.erfc, special.ERFC_ULPS, image=(0, 2)),
        lambda y, a: [(-(a**2)).apply("exp") * -_GAUSS],
        trend=-1,
    ),
    "erf_inv": Rule(
        lax.erf_inv,
        special.erf_inv,
        lambda y, a: [(y**2).apply("exp") * (1 / _GAUSS)],
        poles=_UNIT["breaks"],
        inverse=_undone_by("erf"),
        trend=1,
        **_UNIT,
    ),
    "log_ndtr": Rule(
        special.log_normal_cdf_at,
        special.log_normal_cdf,
        lambda y, a: [(a**2 * -0.5 - y).apply("exp") * _NORMAL],
        curvature=-1,
        trend=1,
    ),
    "lgamma": Rule(lax.lgamma, special.log_gamma, lambda y, a: [a.apply("digamma")], **_GAMMA),
    "digamma": Rule(
        lax.digamma,
        special.digamma,
        lambda y, a: [a.apply("zeta", consts=(2,))],
        indeterminate=lambda infinite, y, a: _not_positive(y, a),
        **_GAMMA,
    ),
    "zeta": Rule(
        special.zeta_at,
        special.zeta,
        lambda y, a: [a.apply("zeta", consts=(y.consts[0] + 1,)) * -y.consts[0]],
        **_GAMMA,
    ),
    "abs": Rule(
        jnp.abs,
        iv.absolute,
        side=lambda y, a: a.apply("above", 0.0),
        kinks=_at(0.0),
        inverse=lambda w, y, a: [a.apply("with_size", w)],
        curvature=1,
    ),
    "max": Rule(
        jnp.maximum,
        iv.maximum,
        side=lambda y, a, b: a.apply("above", b),
        kinks=_tie,
        inverse=lambda w, y, a, b: [w.apply("at_most")] * 2,
        curvature=1,
        trend=1,
    ),
    "min": Rule(
        jnp.minimum,
        iv.minimum,
        side=lambda y, a, b: b.apply("above", a),
        kinks=_tie,
        inverse=lambda w, y, a, b: [-(-w).apply("at_most")] * 2,
        curvature=-1,
        trend=1,
    ),
    "select": Rule(lambda c, a, b: jnp.where(c > 0.5, a, b), iv.select, side=lambda y, c, a, b: c),
    "floor": Rule(jnp.floor, iv.floor, breaks=lambda y, a: [a.apply("is_whole")]),
    "round": Rule(
        iv.nearest,
        lambda to_even, a: Interval(*(iv.nearest(to_even, end) for end in a)),
        breaks=lambda y, a: [(a + 0.5).apply("is_whole")],
    ),
    # Changes of type. A whole number only ever changes by a jump of something beneath it.
    "wrapped": Rule(lambda least, beyond, a: a, iv.wrapped),
    "rounded": Rule(lambda a, changed: a, iv.rounded),
    "single_precision": Rule(lambda key, a: a, iv.single_precision),
    "hull": Rule(lambda a, b: b, iv.hull),
    # Zero, unless a condition holds.
    "nan_if": Rule(jnp.zeros_like, lambda c: Interval(*map(jnp.zeros_like, c)), outside=lambda y, c: [c]),
    "anything_if": Rule(jnp.zeros_like, iv.anything_if),
    # An array that comes with two conditions: that it is NaN, and that it may be.
    "flagged": Rule(
        lambda a, void, doubt: a,
        lambda a, void, doubt: a,
        outside=lambda y, a, void, doubt: [void],
        indeterminate=lambda infinite, y, a, void, doubt: [doubt],
    ),
    # What `stop_gradient` leaves behind: the same number, kept whole so that `logsumexp` can be recognised.
    "held": Rule(lambda x: x, lambda a: a, lambda y, a: [1.0], inverse=lambda w, y, a: [w]),
    # Truth values are 0 and 1.
    "less": Rule(_flag(jnp.less), iv.less, breaks=_tie),
    "above": Rule(_flag(jnp.greater), iv.above),
    "touch": Rule(_flag(jnp.equal), iv.touch, breaks=_tie),
    "is_whole": Rule(_flag(lambda x: jnp.floor(x) == x), iv.is_whole, breaks=lambda y, a: [y]),
    "unbounded": Rule(_flag(jnp.isinf), iv.is_unbounded),
    "maybe": Rule(lambda a: a, lambda a: Interval(jnp.zeros_like(a.lo), a.hi)),
    "not": Rule(lambda a: 1 - a, lambda a: Interval(1 - a.hi, 1 - a.lo)),
    "and": Rule(jnp.minimum, iv.minimum),
    "or": Rule(jnp.maximum, iv.maximum),
    # Operations on sets, for propagating constraints backwards. At a point they return the member that is known.
    "meet": Rule(lambda a, b: a, iv.meet),
    "with_size": Rule(lambda a, size: a, iv.with_size),
    "nearest_to": Rule(
        lambda a, target: a,
        lambda a, target: iv.minimum(iv.maximum(target, Interval(a.lo, a.lo)), Interval(a.hi, a.hi)),
    ),
    "quotient": Rule(jnp.divide, iv.quotient),
    "at_most": Rule(lambda a: a, lambda a: Interval(jnp.full_like(a.lo, -INF), a.hi)),
}
