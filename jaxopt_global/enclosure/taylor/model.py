"""A Taylor model: what is known of each entry of an array over a box.

The box is scaled to u in [-1, 1]^n. Wherever an entry is not NaN, it lies in `range`, and within `radius` of
`centre + sum(terms[m] * monomial_m(u))`. A radius that is infinite or NaN says nothing, whatever the coefficients.
Every array ends with an axis of columns, one for each box, and may rely on broadcasting.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import stored, stored_pair
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.numerics import linalg as la

_MOST_UNROLLED = 40  # terms of a sum; written out it vectorises along the entries, as a reduction does not


class Polynomial(NamedTuple):
    centre: Array
    terms: Any  # a row for each monomial up to its degree; `None` for a constant
    sizes: tuple[Array, ...]  # for each degree, at least the sum of its absolute coefficients
    radius: Array

    @property
    def degree(self) -> int:
        return len(self.sizes)

    @property
    def size(self) -> Array:
        return sum(self.sizes, jnp.abs(self.centre))


class Model(NamedTuple):
    range: Interval
    polynomial: Polynomial | None = None
    doubt: Array | None = None  # it may be NaN somewhere in the box; `None` stands for false
    void: Array | None = None  # it is NaN everywhere

    @property
    def expanded(self) -> Polynomial:
        """The polynomial, or a constant that covers the range."""
        return constant(self.range) if self.polynomial is None else self.polynomial

    @property
    def degree(self) -> int:
        return 0 if self.polynomial is None else self.polynomial.degree

    @property
    def columns(self) -> int:
        return jnp.broadcast_shapes((1,), *(leaf.shape[-1:] for leaf in jax.tree.leaves(self)))[0]


def is_model(value: Any) -> bool:
    return isinstance(value, Model)


def constant(reach: Interval) -> Polynomial:
    lo, hi = reach
    middle = jnp.where(hi - lo < INF, lo / 2 + hi / 2, 0)
    half = jnp.maximum(hi - middle, middle - lo)
    return Polynomial(middle, None, (), jnp.where(lo == hi, 0, iv.up(jnp.abs(half), 1)))


def variables(basis: Basis, box: Interval) -> Model:
    """The model of x itself. The box has a row for each variable."""
    reach = iv.between(*box)
    if not basis.degree:
        return Model(reach)
    middle, _, _, half = constant(reach)
    slope = la.finite_or(half, 0)
    terms = jnp.where(np.eye(basis.variables, dtype=bool)[..., None], slope, 0)
    return Model(reach, Polynomial(middle, terms, (slope,), jnp.where(half < INF, jnp.zeros_like(half), INF)))


def of_data(value: Any, dtype: Any) -> Model:
    """Data that the working precision may not hold are widened."""
    value = jnp.asarray(value)[..., None]
    rounded, digits = value.astype(dtype), jnp.finfo(dtype).nmant
    reach, is_float = iv.between(rounded, rounded), jnp.issubdtype(value.dtype, jnp.floating)
    if jnp.finfo(value.dtype).nmant > digits if is_float else 8 * value.itemsize > digits:
        exact = jnp.zeros_like(rounded, bool) if is_float else jnp.abs(rounded) < 2.0**digits
        reach = iv.select(Interval(exact, exact), reach, Interval(iv.down(reach.lo, 1), iv.up(reach.hi, 1)))
    return Model(reach, doubt=jnp.isnan(value) if is_float else None)


def padded(basis: Basis, radius: Array, ulps: int = 8) -> Array:
    """Covers the rounding of a radius that was summed from positive terms, and whatever was flushed to zero."""
    tiny = float(np.finfo(basis.dtype).tiny)
    return radius * (1 + ulps * basis.eps) + (64 + 8 * basis.count(basis.degree)) * ulps * tiny


def tightened(basis: Basis, reach: Interval, centre: Array, terms: Array, radius: Array) -> Model:
    """A model from its parts. The polynomial is dropped where the range alone says more, and otherwise narrows it."""
    radius = stored(radius)
    alone = constant(reach)
    useful = stored(radius < alone.radius)
    centre, radius = jnp.where(useful, centre, alone.centre), jnp.where(useful, radius, alone.radius)
    (centre, radius), terms = stored_pair(centre, radius), stored(jnp.where(useful, terms, 0))
    ends = [basis.count(d) for d in range(basis.degree + 1) if basis.count(d) <= len(terms)]
    sizes = stored(tuple(_total(jnp.abs, terms[a:b]) * (1 + (b - a) * basis.eps) for a, b in zip(ends, ends[1:])))
    spread = sum(sizes, radius)
    spread += iv.pad(spread + jnp.abs(centre), basis.variables / 2 + len(sizes) + 2)
    lo, hi = centre - spread, centre + spread
    if len(sizes) > 1:  # a square has one sign
        squares = [terms[basis.position((k, k))] for k in range(basis.variables)]
        lo, hi = lo + sum(jnp.maximum(c, 0) for c in squares), hi + sum(jnp.minimum(c, 0) for c in squares)
    return Model(Interval(*stored_pair(*iv.meet(reach, Interval(lo, hi)))), Polynomial(centre, terms, sizes, radius))


def _total(of: Callable[[Array], Array], rows: Array) -> Array:
    return la.total(of(rows)) if len(rows) > _MOST_UNROLLED else functools.reduce(lax.add, map(of, rows))


def widened(basis: Basis, model: Model, error: Array) -> Model:
    """A model of whatever lies within `error` of this one."""
    reach = iv.add((1, 1), model.range, iv.between(-error, error))
    if model.polynomial is None:
        return model._replace(range=reach)
    radius = padded(basis, model.polynomial.radius + error)
    return model._replace(range=reach, polynomial=model.polynomial._replace(radius=radius))


def either(*flags: Array | None) -> Array | None:
    given = [flag for flag in flags if flag is not None]
    return functools.reduce(jnp.logical_or, given) if given else None


def is_unbounded(model: Model) -> Array:
    return (model.range.lo == -INF) | (model.range.hi == INF)


def with_rank(terms: Array, rank: int) -> Array:
    """`terms`, ready to broadcast against arrays of that rank."""
    return terms.reshape(len(terms), *[1] * (rank + 1 - terms.ndim), *terms.shape[1:])


def with_rows(terms: Array, count: int) -> Array:
    return terms if len(terms) == count else jnp.pad(terms, [(0, count - len(terms))] + [(0, 0)] * (terms.ndim - 1))


def with_all_parts(degree: int, doubt: bool = False, void: bool = False) -> Model:
    """A pattern for `filled`."""
    part: Any = True
    return Model(
        Interval(part, part),
        Polynomial(part, None, (part,) * degree, part),
        part if doubt else None,
        part if void else None,
    )


def filled(basis: Basis, model: Model, shape: tuple[int, ...], columns: int, like: Sequence[Model] = ()) -> Model:
    """With every array at its full shape, and with the degree and the flags that any model `like` it has."""
    degree, full = max(m.degree for m in (model, *like)), (*shape, columns)
    flags: dict[str, Any] = {
        name: jnp.zeros((), bool)
        for name in ("doubt", "void")
        if getattr(model, name) is None and any(getattr(other, name) is not None for other in like)
    }
    polynomial = None
    if degree:
        centre, terms, sizes, radius = model.expanded
        zero, count = jnp.zeros((), basis.dtype), basis.count(degree)
        terms = zero if terms is None else with_rows(with_rank(terms, len(full)), count)
        polynomial = Polynomial(centre, None, sizes + (zero,) * (degree - len(sizes)), radius)
    model = jax.tree.map(lambda a: jnp.broadcast_to(a, full), model._replace(polynomial=polynomial, **flags))
    return _with_terms(model, jnp.broadcast_to(terms, (count, *full))) if degree else model


def alike(basis: Basis, models: Sequence[Model], shapes: Sequence[tuple[int, ...]]) -> list[Model]:
    """`filled`, all with the same structure."""
    columns = max(model.columns for model in models)
    return [filled(basis, model, shape, columns, models) for model, shape in zip(models, shapes)]


def moved(move: Callable[..., Array], *models: Model) -> Model:
    """Rearranges the entries of models that are `alike`. `move` gets arrays with columns but no monomials."""
    result = jax.tree.map(move, *(_with_terms(model, None) for model in models))
    terms = [model.polynomial.terms for model in models if model.polynomial is not None]
    return _with_terms(result, jax.vmap(move)(*terms)) if terms else result


def in_each_column(function: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(function, -1, -1)


def _with_terms(model: Model, terms: Array | None) -> Model:
    return model if model.polynomial is None else model._replace(polynomial=model.polynomial._replace(terms=terms))
