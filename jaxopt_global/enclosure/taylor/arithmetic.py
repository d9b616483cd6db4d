"""Sums, products and choices of Taylor models. Each function is given the natural range of its result."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, Polynomial, padded, tightened, with_rank, with_rows
from jaxopt_global.numerics import linalg as la


def _aligned(*polynomials: Polynomial) -> list[Polynomial]:
    rank = max(leaf.ndim for p in polynomials for leaf in jax.tree.leaves(p._replace(terms=None)))
    return [p if p.terms is None else p._replace(terms=with_rank(p.terms, rank)) for p in polynomials]


def _added(terms: Sequence[Array]) -> Array:
    count = max(map(len, terms))
    return functools.reduce(jnp.add, (with_rows(part, count) for part in terms))


def _combination(basis: Basis, weights: Sequence[Any], parts: Sequence[Polynomial]) -> tuple[Any, Array, Any]:
    """The centre and the terms of a weighted sum, and the most that rounding can change its value."""
    centre = sum(weight * part.centre for weight, part in zip(weights, parts))
    terms = _added([weight * part.terms for weight, part in zip(weights, parts) if part.terms is not None])
    size = sum(abs(weight) * part.size for weight, part in zip(weights, parts))
    return centre, terms, (len(parts) / 2 + 2) * basis.eps * size


def weighted_sum(basis: Basis, reach: Interval, weights: Sequence[Any], models: Sequence[Model]) -> Model:
    parts = _aligned(*(model.expanded for model in models))
    centre, terms, rounding = _combination(basis, weights, parts)
    radius = padded(basis, sum(abs(w) * part.radius for w, part in zip(weights, parts)) + rounding, len(parts) + 8)
    (weight, only), *others = [(abs(w), part) for w, part in zip(weights, parts) if part.degree]
    if others:
        return tightened(basis, reach, centre, terms, radius)
    return Model(reach, Polynomial(centre, terms, _scaled_sizes(basis, only, weight), radius))


def _scaled_sizes(basis: Basis, polynomial: Polynomial, factor: Any) -> tuple[Array, ...]:
    return tuple(size * (factor * (1 + 4 * basis.eps)) for size in polynomial.sizes)


def difference(basis: Basis, a: Model, b: Model) -> Model:
    reach = iv.add((1, -1), a.range, b.range)
    return weighted_sum(basis, reach, (1.0, -1.0), (a, b)) if a.degree or b.degree else Model(reach)


def truncated_product(basis: Basis, factors: Sequence[Polynomial]) -> Array:
    """The terms of the product of their terms, up to the degree of the basis."""
    alike = all(factor.terms is factors[0].terms for factor in factors)
    rows, weights = basis.factorisations(tuple(factor.degree for factor in factors), alike)
    weights = weights.astype(basis.dtype).reshape(*weights.shape, *[1] * (factors[0].terms.ndim - 1))
    products = (math.prod(la.take(f.terms, row) for f, row in zip(factors, way)) for way in rows)
    return functools.reduce(jnp.add, (weight * product for weight, product in zip(weights, products)))


def beyond_degree(basis: Basis, a: Sequence[Any], b: Sequence[Any]) -> Any:
    """A bound on the terms that a product drops, from the sizes of its factors."""
    return sum(u * v for i, u in enumerate(a, 1) for j, v in enumerate(b, 1) if i + j > basis.degree)


def product(basis: Basis, reach: Interval, first: Model, second: Model) -> Model:
    first, second = sorted((first, second), key=lambda model: model.degree)
    a, b = _aligned(first.expanded, second.expanded)
    b = a if first is second else b
    radius = a.radius * iv.absolute(second.range).hi + a.size * b.radius + beyond_degree(basis, a.sizes, b.sizes)
    radius = padded(basis, radius + (2**a.degree + 1) * basis.eps * (a.size * b.size))
    centre, terms = a.centre * b.centre, [a.centre * b.terms]
    if not a.degree:
        return Model(reach, Polynomial(centre, terms[0], _scaled_sizes(basis, b, jnp.abs(a.centre)), radius))
    terms.append(b.centre * a.terms)
    if basis.degree > 1:
        terms.append(truncated_product(basis, (a, b)))
    return tightened(basis, reach, centre, _added(terms), radius)


def _blend(basis: Basis, reach: Interval, share: Array, a: Polynomial, b: Polynomial, rest: Interval) -> Model:
    """`share * a + (1 - share) * b + rest`, where `rest` covers their radii. A part without a share is not read."""
    parts = [jax.tree.map(functools.partial(_if, used), part) for used, part in ((share > 0, a), (share < 1, b))]
    rest = stored(rest)
    centre, terms, rounding = _combination(basis, (share, 1 - share), parts)
    error = (rest.hi - rest.lo) / 2 + rounding + 4 * basis.eps * iv.absolute(rest).hi
    return tightened(basis, reach, centre + (rest.lo + rest.hi) / 2, terms, padded(basis, error))


def _if(used: Array, array: Array) -> Array:
    return jnp.where(used, array, 0)


def extreme(basis: Basis, reach: Interval, sign: int, first: Model, second: Model, lead: Interval) -> Model:
    """The maximum if `sign` is 1, or the minimum, by its chord. `lead` holds `sign * (first - second)`."""
    share = jnp.where(lead.lo >= 0, 1, jnp.where(lead.hi <= 0, 0, jnp.clip(lead.hi / (lead.hi - lead.lo), 0, 1)))
    share = stored(share)
    excess = jnp.maximum(la.times(1 - share, lead.hi), la.times(share, -lead.lo))
    _, a, b = _aligned(Polynomial(share, None, (), share), first.expanded, second.expanded)
    radius = la.times(share, a.radius) + la.times(1 - share, b.radius)
    rest = Interval(-radius, radius + excess)
    return _blend(basis, reach, share, a, b, rest if sign > 0 else iv.negate(rest))


def choice(basis: Basis, reach: Interval, condition: Interval, first: Model, second: Model) -> Model:
    """Where the condition is open, the mean of both polynomials. Either branch may be NaN where it is not taken."""
    share = jnp.where(condition.lo > 0.5, 1, jnp.where(condition.hi < 0.5, 0, 0.5)).astype(basis.dtype)
    _, a, b = _aligned(Polynomial(share, None, (), share), first.expanded, second.expanded)
    centre, terms, rounding = _combination(basis, (0.5, -0.5), (a, b))
    apart = padded(basis, jnp.abs(centre) + la.total(jnp.abs(terms)) + rounding, len(terms) + 2)
    radius = jnp.where(share == 1, a.radius, jnp.where(share == 0, b.radius, jnp.maximum(a.radius, b.radius) + apart))
    return _blend(basis, reach, share, a, b, Interval(-radius, radius))
