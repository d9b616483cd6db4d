"""The rules of linear operations: those that move and add entries, and products with what no variable changes."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.composition.claims import ALWAYS, NEVER, Claim, carried, of_all
from jaxopt_global.convex.composition.forms import (
    AFFINE,
    CONSTANT,
    FLAT,
    UNKNOWN,
    Curvature,
    Form,
    Lazy,
    Root,
    Signs,
    as_form,
    whole_line,
)
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.numerics.precision import epsilon

Map = Callable[..., Array]


def negated(a: Form) -> Form:
    polynomial = a.polynomial and Lazy(jnp.negative, a.polynomial)
    return Form(
        a.type, a.degree, a.curvature.negated(), Lazy(iv.negate, a.range), polynomial, a.rest and a.rest.negated()
    )


def added_up(apply: Map, operands: Sequence[Any], like: Any, reach: Callable[..., Interval] | None = None) -> Form:
    """Applies a linear map with no negative coefficient. `reach` gives its range from the operands', if it is known."""
    forms = list(map(as_form, operands))
    types, polynomial, rest = [form.type for form in forms], None, None

    def carry(parts: Sequence[Curvature]) -> Curvature:
        return Curvature(*(carried(apply, claims, types) for claims in zip(*parts)))

    if any(form.polynomial for form in forms):
        parts = (form.polynomial or Lazy(lambda t=form.type: jnp.zeros(t.shape, t.dtype)) for form in forms)
        polynomial = Lazy(apply, *parts)
        rest = None if all(form.is_polynomial for form in forms) else carry([form.remainder for form in forms])
    root = Root(min(form.root.order for form in forms), carried(apply, [form.root.claim for form in forms], types))
    length = sum(math.prod(t.shape) for t in types)
    ends = Lazy(reach or (lambda *ranges: _range_of_sums(apply, ranges, length)), *(form.range for form in forms))
    curvature = carry([form.curvature for form in forms])
    return Form(like, max(form.degree for form in forms), curvature, ends, polynomial, rest, root)


def _range_of_sums(apply: Map, ranges: Sequence[Interval], length: int) -> Interval:
    """Allows for the rounding of so many terms, by amounts that keep a sum of nonnegative terms nonnegative."""

    def lowest(ends: Sequence[Array]) -> Array:
        share = (length + 2) * epsilon(ends[0])
        finite = apply(*(jnp.where(jnp.isfinite(end), end - share * jnp.abs(end), 0) for end in ends))
        return jnp.where(apply(*((end == -INF).astype(end.dtype) for end in ends)) == 0, finite, -INF)

    return iv.between(lowest([lo for lo, _ in ranges]), -lowest([-hi for _, hi in ranges]))


def weighted(product: Map, weights: Any, a: Form, like: Any, signs: Signs, is_elementwise: bool = False) -> Form:
    """Applies `product(weights, a)`, which is bilinear. The weights are data, or a form without variables."""
    factor = as_form(weights)

    def where_weighted(is_idle: Callable[[Any], Claim], claim: Claim) -> Claim:
        """Returns the claim for the results in which each entry either has it, or has a weight that `is_idle`."""
        if claim is ALWAYS or (idle := is_idle(weights)) is ALWAYS:
            return ALWAYS
        if claim is NEVER and idle is NEVER:
            return NEVER
        doubts = (jnp.broadcast_to(jnp.logical_not(c.holds), t.shape).astype(t.dtype) for c, t in pairs(idle, claim))
        return Claim(product(*doubts) == 0, claim.is_blocked and idle.is_blocked)

    def pairs(of_weights: Claim, of_entries: Claim) -> Any:
        return (of_weights, factor.type), (of_entries, a.type)

    def convex(given: Curvature) -> Claim:
        found = where_weighted(signs.nonpositive, given.convex) & where_weighted(signs.nonnegative, given.concave)
        # Only weights of zero would rescue an entry that is neither convex nor concave.
        is_neither = given.convex.is_blocked and given.concave.is_blocked
        return (
            dataclasses.replace(found, is_blocked=True) if is_neither and not isinstance(found.holds, bool) else found
        )

    def curvature(given: Curvature) -> Curvature:
        return Curvature(convex(given), convex(given.negated()))

    claim = where_weighted(lambda _: NEVER, a.root.claim)
    root = Root(a.root.order, claim.and_if(lambda: where_weighted(signs.nonnegative, NEVER)))
    is_data = not isinstance(weights, Form)
    if is_elementwise:
        reach = Lazy(iv.multiply, factor.range, a.range)
    else:
        reach = Lazy(lambda ends: _range_of_product(product, weights, ends), a.range) if is_data else whole_line(like)
    if is_data and a.polynomial:
        polynomial = Lazy(lambda values: product(weights, values), a.polynomial)
        return Form(like, a.degree, curvature(a.curvature), reach, polynomial, a.rest and curvature(a.rest), root)
    return Form(like, a.degree, curvature(a.curvature), reach, root=root)


def _range_of_product(product: Map, weights: Array, ends: Interval) -> Interval:
    weights = weights.astype(jnp.result_type(weights, ends.lo))  # whole numbers may have no negatives in their own type

    def by_signs(values: Array, opposites: Array) -> Array:
        return product(jnp.maximum(weights, 0), values) + product(jnp.maximum(-weights, 0), opposites)

    return _range_of_sums(by_signs, [ends, iv.negate(ends)], 2 * ends.lo.size)


def only_affine(operands: Sequence[Form], like: Any) -> Form:
    """Applies a linear map whose coefficients have no known signs, such as a solve or one of complex numbers."""
    degree = max((form.degree for form in operands), default=CONSTANT)
    is_affine = degree <= AFFINE and of_all([form.curvature.affine for form in operands]) is ALWAYS
    return Form(like, degree, FLAT if is_affine else UNKNOWN, whole_line(like))
