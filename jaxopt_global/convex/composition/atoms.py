"""The rules of curved operations. A convex function of a form is convex if it rises with a convex one, and so on.

Outside its domain a function counts as infinite, or as continued flat, whichever keeps its curvature. Its tangents
then lie below it wherever it has a value, which is all that a cut needs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.convex.composition.claims import ALWAYS, NEVER, Claim, carried, of_all, tested
from jaxopt_global.convex.composition.forms import (
    AFFINE,
    CONSTANT,
    CURVED,
    FLAT,
    QUADRATIC,
    UNKNOWN,
    Curvature,
    Form,
    Lazy,
    Root,
    Signs,
    as_form,
    unknown_constant,
    whole_line,
)
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.rules import RULES

CONVEX, CONCAVE = Curvature(ALWAYS, NEVER), Curvature(NEVER, ALWAYS)
_RISING = {"exp": CONVEX, "expm1": CONVEX, "log": CONCAVE, "log1p": CONCAVE}
_ONLY_RANGES = {name: RULES[name].interval for name in ("tanh", "logistic", "atan", "erf", "erfc", "sinh")}
_ONLY_RANGES |= {
    "sin": lambda a: iv.wave(jnp.zeros_like(a.lo), a),
    "cos": lambda a: iv.wave(jnp.full_like(a.lo, 0.5), a),
}
UNARY = {*_RISING, *_ONLY_RANGES, "cosh", "abs"}


class Trend(NamedTuple):
    """Says whether a function rises, and whether it falls, on the range of its operand. Both are found on demand."""

    rises: Callable[[], Claim] = lambda: NEVER
    falls: Callable[[], Claim] = lambda: NEVER


def composed(outer: Curvature, trend: Trend, inner: Curvature) -> Curvature:
    def side(own: Claim, alike: Claim, opposite: Claim) -> Claim:
        if inner.affine is ALWAYS:
            return own
        return own.and_if(lambda: inner.affine | alike.and_if(trend.rises) | opposite.and_if(trend.falls))

    return Curvature(side(outer.convex, *inner), side(outer.concave, *inner.negated()))


def result(operands: Sequence[Form], like: Any, curvature: Curvature, reach: Lazy, **more: Any) -> Form:
    if all(form.degree == CONSTANT for form in operands):
        return unknown_constant(like, reach)
    return Form(like, CURVED, curvature, reach, **more)


def _around_zero(a: Form, signs: Signs) -> Trend:
    return Trend(lambda: signs.nonnegative(a), lambda: signs.nonpositive(a))


def unary(name: str, a: Form, like: Any, signs: Signs) -> Form:
    if name in _ONLY_RANGES:
        return result([a], like, UNKNOWN, Lazy(_ONLY_RANGES[name], a.range))
    reach = Lazy(RULES[name].interval, a.range)
    if name == "cosh":
        return result([a], like, composed(CONVEX, _around_zero(a, signs), a.curvature), reach)
    if name == "abs":  # autodiff has it rise at zero, which gives no subgradient for `abs(minimum(x, 0))`
        trend = Trend(lambda: signs.nonnegative(a), lambda: signs.negative(a))
        return result([a], like, composed(CONVEX, trend, a.curvature), reach, root=a.root)
    convex, concave = composed(_RISING[name], Trend(lambda: ALWAYS), a.curvature)
    if name.startswith("log") and a.root.order == math.inf:
        convex |= a.root.claim
    root, logarithm_of = Root(math.inf, a.curvature.convex) if name == "exp" else Root(), a if name == "log" else None
    return result([a], like, Curvature(convex, concave), reach, root=root, logarithm_of=logarithm_of)


def power(a: Form, exponent: Any, like: Any, signs: Signs) -> Form:
    """Raises a form to a power that is a literal, or an array of data."""
    number = float(exponent) if isinstance(exponent, int | float | np.ndarray) and np.size(exponent) == 1 else None
    if number == 1:
        return a
    exponent = exponent if number is None else number
    is_even, is_fraction = number is not None and number % 2 == 0, number is not None and number % 1 != 0
    if is_even and exponent > 0:
        curvature = composed(CONVEX, _around_zero(a, signs), a.curvature)
    else:
        applies = ALWAYS if is_fraction else signs.nonnegative(a)  # a fraction's power is NaN below zero
        outer = tested((exponent >= 1) | (exponent <= 0)), tested((exponent >= 0) & (exponent <= 1))
        trend = Trend(lambda: tested(exponent >= 0), lambda: tested(exponent <= 0))
        curvature = composed(Curvature(*(claim & applies for claim in outer)), trend, a.curvature)
    root = Root()
    if number is not None and number > 0 and not a.root.claim.is_blocked:
        order = a.root.order * number * (1 + 4 * np.finfo(like.dtype).eps)  # a third is rounded
        root = Root(order, a.root.claim) if order >= 1 else root
    elif number is not None and number > 1:
        root = Root(number, curvature.convex)
    curvature = curvature._replace(convex=curvature.convex | root.claim)
    reach = Lazy(lambda ends: _range_of_power(ends, exponent), a.range)
    if number == 2 and a.degree == AFFINE and a.polynomial and not a.rest:
        return Form(like, QUADRATIC, curvature, reach, Lazy(jnp.square, a.polynomial, is_product=True), root=root)
    return result([a], like, curvature, reach, root=root)


def _range_of_power(base: Interval, exponent: Any) -> Interval:
    exponents = jnp.asarray(exponent, base.lo.dtype)
    found = iv.general_power(jnp.zeros_like(exponents), base, Interval(exponents, exponents))
    return iv.square(base) if isinstance(exponent, float) and exponent == 2 else found


def extreme(is_largest: bool, apply: Callable[..., Array], operands: Sequence[Any], like: Any) -> Form:
    """Applies a maximum or a minimum, of two arrays or along axes."""
    forms = list(map(as_form, operands))
    claims = [form.curvature.convex if is_largest else form.curvature.concave for form in forms]

    def any_doubt(*doubts: Array) -> Array:
        return apply(*(doubts if is_largest else map(jnp.negative, doubts)))

    claim = carried(any_doubt, claims, [form.type for form in forms])
    reach = Lazy(lambda *ranges: Interval(*(apply(*ends) for ends in zip(*ranges))), *(form.range for form in forms))
    return result(forms, like, Curvature(claim, NEVER) if is_largest else Curvature(NEVER, claim), reach)


def log_add_exp(a: Form, b: Form, like: Any) -> Form:
    curvature = Curvature(a.curvature.convex & b.curvature.convex, NEVER)
    return result([a, b], like, curvature, Lazy(iv.log_add_exp, a.range, b.range))


def x_log_x(a: Form, like: Any) -> Form:
    return result([a], like, Curvature(a.curvature.affine, NEVER), Lazy(iv.x_log_x, a.range))


def or_minus_infinity(a: Form) -> Form:
    """Returns a concave form that is `-inf` outside its domain. Its reciprocal is then not convex, but zero there."""
    reach = Lazy(lambda ends: Interval(jnp.full_like(ends.lo, -jnp.inf), ends.hi), a.range)
    return result([a], a.type, Curvature(NEVER, a.curvature.concave), reach)


def modulus(a: Form, like: Any) -> Form:
    """Applies the absolute value of complex numbers."""
    return result([a], like, Curvature(a.curvature.affine, NEVER), Lazy(iv.absolute, whole_line(like)))


def quotient(a: Form, b: Form, like: Any, signs: Signs) -> Form:
    """Divides two forms with variables. A square over a positive concave function is convex."""
    is_square = a.root.claim if a.root.order >= 2 else NEVER
    convex = of_all([is_square, b.curvature.concave]).and_if(lambda: signs.nonnegative(b))
    return result([a, b], like, Curvature(convex, NEVER), Lazy(iv.multiply, a.range, Lazy(iv.reciprocal, b.range)))


def product(apply: Callable[[Array, Array], Array], a: Form, b: Form, like: Any, reach: Lazy) -> Form:
    """Multiplies two forms with variables. Only a Hessian can say anything of that."""
    if a.degree == b.degree == AFFINE and a.polynomial and b.polynomial and not (a.rest or b.rest):
        return Form(like, QUADRATIC, UNKNOWN, reach, Lazy(apply, a.polynomial, b.polynomial, is_product=True))
    return result([a, b], like, UNKNOWN, reach)


def any_of(cases: Sequence[Form], like: Any) -> Form:
    """Returns what holds whichever of the cases an index chooses."""
    curvature = Curvature(*map(of_all, zip(FLAT, *(case.curvature for case in cases))))
    reach = cases[0].range
    for case in cases[1:]:
        reach = Lazy(iv.hull, reach, case.range)
    return Form(like, max(case.degree for case in cases), curvature, reach)
