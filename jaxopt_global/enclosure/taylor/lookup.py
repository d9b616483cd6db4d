"""Choices among the entries of an array that depend on the variables: indices, maxima and searches."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import as_routine
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.taylor import arithmetic
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, constant, in_each_column, moved, padded, tightened
from jaxopt_global.numerics import linalg as la

_MOST_PAIRS = 2**16  # of an entry and an index; beyond this, an open index reaches the whole table


def picked(table: Model, positions: Array) -> Model:
    """Entries of a flat table, at positions that may differ between the columns."""

    def pick(array: Array) -> Array:
        if array.shape[-1] == 1:
            return la.take(array[:, 0], positions)
        if positions.shape[-1] == 1:
            return la.take(array, positions[..., 0])
        return in_each_column(la.take)(array, positions)

    return moved(pick, table)


def in_reach(table: Model, first: Array, last: Array, decided: Array) -> Model:
    """An entry of a flat table from `first` to `last`, or exactly the first where that is `decided`."""
    size = len(table.range.lo)
    place = jnp.arange(size, dtype=first.dtype).reshape(size, *[1] * first.ndim)
    near = (place >= first) & (place <= last) if size * first[..., 0].size <= _MOST_PAIRS else jnp.bool(True)

    def among(reduce: Callable[[Array], Array], array: Array, neutral: float | bool) -> Array:
        return reduce(jnp.where(near, array.reshape(size, *[1] * (first.ndim - 1), -1), neutral))

    exact, sure = picked(table, first), Interval(decided, decided)
    hull = Interval(among(la.smallest, table.range.lo, INF), among(la.largest, table.range.hi, -INF))
    reach, polynomial = iv.select(sure, exact.range, hull), exact.polynomial
    if polynomial is not None:
        alone = constant(reach)
        polynomial = polynomial._replace(
            centre=jnp.where(decided, polynomial.centre, alone.centre),
            terms=jnp.where(decided, polynomial.terms, 0),
            sizes=tuple(jnp.where(decided, size, 0) for size in polynomial.sizes),
            radius=jnp.where(decided, polynomial.radius, alone.radius),
        )
    doubt = None
    if table.doubt is not None and exact.doubt is not None:
        doubt = jnp.where(decided, exact.doubt, among(la.some, table.doubt, False))
    return Model(reach, polynomial, doubt, None if exact.void is None else decided & exact.void)


@as_routine
def greatest(basis: Basis, model: Model) -> Model:
    """The maximum along the first axis: the entry with the highest centre, plus what any other can lead it by."""
    reach = Interval(la.largest(model.range.lo), la.largest(model.range.hi))
    result = Model(reach)
    if model.polynomial is not None:
        winner = la.argmax(la.finite_or(model.polynomial.centre, -INF))
        best = moved(lambda a: jnp.take_along_axis(a, winner[None], 0, mode="promise_in_bounds")[0], model)
        others = jnp.arange(len(model.range.lo)).reshape(-1, *[1] * winner.ndim) != winner
        lead = jnp.maximum(la.largest(jnp.where(others, arithmetic.difference(basis, model, best).range.hi, 0)), 0)
        centre, terms, _, radius = best.expanded
        radius = padded(basis, radius + lead / 2 + basis.eps * (jnp.abs(centre) + lead))
        result = tightened(basis, reach, centre + lead / 2, terms, radius)
    doubt, void = (None if flag is None else la.some(flag) for flag in (model.doubt, model.void))
    return result._replace(doubt=doubt, void=void)


def place_of_greatest(basis: Basis, model: Model) -> Model:
    """`argmax` along the first axis. Of equal entries it takes the first, and a NaN beats them all."""
    lo, hi = model.range
    place = jnp.arange(len(lo), dtype=basis.dtype).reshape(-1, *[1] * (lo.ndim - 1))
    floor, leader = la.largest(lo), la.argmax(lo).astype(basis.dtype)
    possible = (hi > floor) | ((hi == floor) & (place < leader)) | (place == leader)
    if model.doubt is not None:
        possible |= la.some(model.doubt)
    return Model(Interval(la.smallest(jnp.where(possible, place, INF)), la.largest(jnp.where(possible, place, -INF))))


def rising(basis: Basis, function: Callable[[Array], Array], model: Model, dtype: Any) -> Model:
    """A function to whole numbers that never falls as an entry rises, and that puts NaN above infinity."""
    lo, hi = model.range
    top = hi if model.doubt is None or dtype.kind != "f" else jnp.where(model.doubt, jnp.nan, hi)
    return Model(Interval(*(in_each_column(function)(end).astype(basis.dtype) for end in (lo, top))))
