"""Remainders that keep their correlation along a loop, after Lohner (1987).

A remainder of each entry alone grows by the absolute weights of every trip, even where the state merely rotates. So
inside a loop the basis gets a symbol for each entry of the state: one more variable in [-1, 1], which the rules treat
like any other. After each trip, what the old symbols and the new remainders span is given to fresh symbols.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import as_routine, computed_once, stored
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, is_model, moved, padded, tightened
from jaxopt_global.jaxpr.dependence import readers_of_state
from jaxopt_global.numerics import linalg as la

_MOST_SYMBOLS = 12
_REALS = {"f": 1, "c": 2}  # in an entry of each kind
_FEWEST_TRIPS, _FEWEST_INNER_TRIPS = 4, 16
_MOST_MONOMIALS = 64  # beyond this, a basis does without the products of a symbol and a variable
# A state that meets only these is a sum or a record, in which nothing can cancel.
_CARRIERS = {"add", "add_any", "select_n", "dynamic_update_slice", "scatter", "convert_element_type", "copy"}
_CARRIERS |= {"broadcast_in_dim", "reshape", "squeeze", "dynamic_slice", "gather", "stop_gradient"}


class Symbols:
    """Takes models into the basis of a loop's body, from trip to trip, and out again.

    Args:
        outer: the basis around the loop.
        tracked: marks the arrays of the state that get symbols.
        count: how many entries they have.
    """

    def __init__(self, outer: Basis, tracked: Sequence[bool] = (), count: int = 0) -> None:
        self.outer, self.inner, self._tracked = outer, _extended(outer, count) if count else outer, tracked

    @classmethod
    def of_loop(cls, outer: Basis, body: Any, fixed: int, moving: Sequence[bool], trips: int | None) -> "Symbols":
        """Chooses the small arrays that feed back. The state follows `fixed` constants. The trips may be unknown."""
        if (trips or _FEWEST_TRIPS) < (_FEWEST_INNER_TRIPS if outer.symbols else _FEWEST_TRIPS):
            return cls(outer)
        avals = body.in_avals[fixed : fixed + len(moving)]
        sizes = [aval.size * _REALS.get(aval.dtype.kind, 0) if moves else 0 for aval, moves in zip(avals, moving)]
        tracked, count = [False] * len(moving), 0
        for k in sorted(range(len(moving)), key=sizes.__getitem__):
            fits = 0 < sizes[k] <= _MOST_SYMBOLS - outer.symbols - count
            if fits and not readers_of_state(body, fixed + k, fixed, len(moving)) <= _CARRIERS:
                tracked[k], count = True, count + sizes[k]
        return cls(outer, tracked, count)

    def entered(self, model: Model) -> Model:
        if self.inner == self.outer or not model.degree:
            return model
        p, known = model.expanded, self.outer.positions
        rows = np.array([known.get(monomial, -1) for monomial in self.inner.positions][: self.inner.count(p.degree)])
        terms = jnp.where(_leading(rows >= 0, p.terms), la.take(p.terms, jnp.asarray(np.maximum(rows, 0))), 0)
        return model._replace(polynomial=p._replace(terms=terms))

    def left(self, model: Model) -> Model:
        """Returns a model in the outer basis, whose remainder covers the symbols."""
        if self.inner == self.outer or not model.degree:
            return model
        if not self.outer.degree:
            return model._replace(polynomial=None)
        return model._replace(polynomial=_without_symbols((self.outer, self.inner), model.polynomial))

    def renewed(self, state: list[Any]) -> list[Any]:
        """Returns the state for the next trip. Each of its models must be `filled`."""
        if self.inner == self.outer:
            return state

        models, tree = jax.tree.flatten([item for item, own in zip(state, self._tracked) if own], is_model)
        bare = [model._replace(doubt=None, void=None) for model in models]
        in_a_row = moved(lambda *parts: jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]), *bare)
        found, start = _folded((self.outer, self.inner), in_a_row), 0
        for k, model in enumerate(models):
            shape = model.range.lo.shape
            own = slice(start, start := start + math.prod(shape[:-1]))
            part = moved(lambda a, own=own, shape=shape: a[own].reshape(shape), found)
            models[k] = part._replace(doubt=model.doubt, void=model.void)
        renewed = iter(jax.tree.unflatten(tree, models))
        return [
            next(renewed) if own else jax.tree.map(self._forgotten, item, is_leaf=is_model)
            for item, own in zip(state, self._tracked)
        ]

    def _forgotten(self, item: Any) -> Any:
        """The old symbols must not outlive their trip. Without an outer degree, the range says all."""
        if not (isinstance(item, Model) and item.degree):
            return item
        return self.entered(self.left(item)) if self.outer.degree else item._replace(polynomial=_as_constant(item))


def _as_constant(model: Model) -> Any:
    centre, _, _, radius = model._replace(polynomial=None).expanded
    return jax.tree.map(jnp.zeros_like, model.polynomial)._replace(centre=centre, radius=radius)


def _extended(outer: Basis, count: int) -> Basis:
    """A symbol is small, so it counts as a high power. Its product with a variable follows how the weights vary."""
    if not outer.degree:
        return Basis(0, 1, outer.dtype, count)
    inner = dataclasses.replace(outer, symbols=outer.symbols + count)
    if outer.symbols:
        return inner
    inner = dataclasses.replace(inner, symbol_degree=max(outer.degree - 1, 1))
    return (
        inner
        if inner.count(inner.degree) <= _MOST_MONOMIALS
        else dataclasses.replace(inner, symbol_degree=inner.degree)
    )


def _leading(marks: np.ndarray, like: Array) -> np.ndarray:
    return marks.reshape(-1, *[1] * (like.ndim - 1))


def _is_own(outer: Basis, inner: Basis) -> np.ndarray:
    """Marks the monomials that hold a symbol of this loop."""
    return np.array([not outer.degree or monomial not in outer.positions for monomial in inner.positions])


@as_routine
def _without_symbols(setting: tuple[Basis, Basis], p: Any) -> Any:
    outer, inner = setting
    is_own = _is_own(outer, inner)[: len(p.terms)]
    terms = la.take(p.terms, jnp.asarray(np.flatnonzero(~is_own)))
    radius = sum((jnp.abs(p.terms[k]) for k in np.flatnonzero(is_own)), p.radius)
    return p._replace(terms=terms, radius=padded(inner, radius, len(is_own) + 2))


@as_routine
def _folded(setting: tuple[Basis, Basis], model: Model) -> Model:
    """Encloses each deviation d from the rest of the polynomial in a box along the columns of a matrix Q.

    Since d = Q (Q' d) + (I - Q Q') d, any matrix will do, and an orthogonal one leaves next to no remainder.
    """
    (outer, inner), (centre, terms, _, radius) = setting, model.expanded
    count, is_own = len(centre), _is_own(outer, inner)
    first = inner.position((inner.variables + outer.symbols,))
    others = [k for k in np.flatnonzero(is_own) if not first <= k < first + count]
    spans = terms[first : first + count]
    rest = padded(inner, sum((jnp.abs(terms[k]) for k in others), radius), len(others) + 2)
    whole = stored(rest + la.total(jnp.abs(spans)))
    is_known, unit = whole < jnp.inf, np.eye(count, dtype=inner.dtype)[..., None]
    spans, rest, whole = stored([jnp.where(is_known, a, 0) for a in (spans, rest, whole)])

    axes = computed_once(_orthogonal_axes(jnp.concatenate([spans, unit * rest])))
    rounding, sizes = (count + 4) * inner.eps, jnp.abs(axes)
    along = stored(la.total(axes * spans[:, None], 2))
    widths = la.total(jnp.abs(along)) + la.total(sizes * (rest + rounding * whole), 1)
    widths = computed_once(padded(inner, widths, 2 * count + 8))
    defect = jnp.abs(unit - la.total(axes[:, :, None] * axes[:, None])) + rounding * la.total(
        sizes[:, :, None] * sizes[:, None]
    )
    radius = la.total(stored(defect) * whole, 1) + inner.eps * la.total(sizes * widths[:, None])
    radius = jnp.where(is_known, padded(inner, radius, 2 * count + 8), jnp.inf)
    fresh = jnp.pad(axes * widths[:, None], ((first, len(terms) - first - count), (0, 0), (0, 0)))
    return tightened(inner, model.range, centre, jnp.where(_leading(is_own, terms), fresh, terms), radius)


def _orthogonal_axes(vectors: Array) -> Array:
    """Returns the rows of an orthogonal matrix by Householder's method, the first ones along the longest vectors."""
    size, places = vectors.shape[1], np.arange(vectors.shape[1], dtype=np.int32)[:, None]
    unit = jnp.broadcast_to(np.eye(size, dtype=vectors.dtype)[..., None], (size, *vectors.shape[1:]))

    def reflect(k: Array, both: Array) -> Array:
        tails = jnp.where(places >= k, both[:-size], 0)
        lengths = stored(la.total(jnp.abs(tails), 1))
        is_longest = stored(np.arange(len(tails), dtype=np.int32)[:, None] == la.argmax(lengths))
        v = stored(la.finite_or(la.total(jnp.where(is_longest[:, None], tails, 0)) / la.largest(lengths), 0))
        v = stored(v + (places == k) * jnp.where(la.at(v, k) < 0, -1, 1) * jnp.sqrt(la.total(v * v)))
        return both - stored(la.finite_or(2 * la.total(both * v, 1) / la.total(v * v), 0))[:, None] * v

    return la.unrolled(size - 1, reflect, jnp.concatenate([vectors, unit]))[-size:].swapaxes(0, 1)
