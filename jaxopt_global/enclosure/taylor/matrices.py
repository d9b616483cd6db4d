"""Pivots and eigenvalues of small matrices that depend on the variables. Both are steered by the middle of the box."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.taylor import arithmetic
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, either, in_each_column, is_unbounded, moved, padded, widened
from jaxopt_global.numerics import linalg as la


def over_matrix(flag: Array | None) -> Array | None:
    """Whether it holds for any entry of each matrix."""
    return None if flag is None else la.some(la.some(flag, -2), -2)[..., None, None, :]


def pivots_at_centre(centre: Array) -> tuple[Array, Array]:
    """The exchanges of rows that suit the middle of each box, as `lax.linalg.lu` reports them."""
    _, pivots, order = lax.linalg.lu(jnp.moveaxis(jnp.where(jnp.isfinite(centre), centre, 0), -1, 0))
    return jnp.moveaxis(pivots, 0, -1), jnp.moveaxis(order, 0, -1)


def with_rows_in_order(model: Model, order: Array) -> Model:
    return moved(lambda a: jnp.take_along_axis(a, order[..., None, :], -3, mode="promise_in_bounds"), model)


def unless_a_pivot_vanishes(basis: Basis, parts: list[Model]) -> list[Model]:
    """Factors with fixed pivots say nothing of a box in which one of them may be zero."""
    failed = over_matrix(either(*(flag for part in parts for flag in (part.doubt, is_unbounded(part)))))
    error = jnp.where(failed, INF, 0).astype(basis.dtype)  # type: ignore[arg-type]
    return [widened(basis, part, error)._replace(doubt=failed, void=None) for part in parts]


def eigenvectors_at_centre(basis: Basis, model: Model) -> tuple[Array, Array]:
    """Those of the middle of each box, and a bound on how far they are from orthonormal."""
    vectors = jnp.linalg.eigh(jnp.moveaxis(la.finite_or(model.expanded.centre, 0), -1, 0))[1]
    size = vectors.shape[-1]
    gram = jnp.matmul(jnp.swapaxes(vectors, -1, -2), vectors, precision=lax.Precision.HIGHEST)
    skew = la.largest(la.total(jnp.abs(gram - jnp.eye(size, dtype=basis.dtype)), -1), -1) + 2 * size**2 * basis.eps
    return jnp.moveaxis(vectors, 0, -1), jnp.moveaxis(skew, 0, -1)[..., None, :]


def eigenvalues(basis: Basis, rotated: Model, skew: Array) -> Model:
    """In rising order, of a symmetric matrix that was `rotated` until it is nearly diagonal.

    Weyl's inequality bounds their distance from the sorted diagonal. For an entry that stands apart from the others,
    the distance is of second order (Mathias, 1998). Ostrowski's theorem pays for the `skew` of the rotation.
    """
    size = rotated.range.lo.shape[-2]
    i, j = (place[..., None] for place in jnp.indices((size, size)))
    diagonal = moved(in_each_column(lambda a: jnp.diagonal(a, 0, -2, -1)), rotated._replace(doubt=None, void=None))
    outside = jnp.where(i == j, 0, iv.absolute(rotated.range).hi)
    coupling = padded(basis, la.largest(la.total(outside, -2), -2)[..., None, :], size + 8)

    rows, columns = (moved(lambda a, axis=axis: jnp.expand_dims(a, axis), diagonal) for axis in (-2, -3))
    lead = arithmetic.difference(basis, rows, columns).range
    gap = la.smallest(jnp.where(i == j, INF, jnp.where(i > j, lead.lo, -lead.hi)), -2)
    apart = iv.down(gap - coupling, 2)
    second_order = jnp.where(apart > 0, padded(basis, la.total(outside * (outside / apart[..., None, :]), -2), 64), INF)
    error = padded(basis, jnp.minimum(coupling + jnp.maximum(-gap, 0), second_order))

    drift = jnp.where(skew < 0.25, 2 * skew * (iv.absolute(diagonal.range).hi + error), INF)
    # No diagonal entry is below the first eigenvalue or above the last.
    rank = np.arange(size)[:, None]
    shifts = Interval(jnp.where(rank == size - 1, 0, -error), jnp.where(rank == 0, 0, error))
    found = widened(basis, arithmetic.difference(basis, diagonal, Model(iv.negate(shifts))), padded(basis, drift))
    ends = (jnp.sort(end, -2) for end in diagonal.range)
    by_rank = widened(basis, Model(Interval(*ends)), padded(basis, coupling + drift))
    doubt = jax.tree.map(lambda flag: flag[..., 0, :], over_matrix(either(rotated.doubt, is_unbounded(rotated))))
    return found._replace(range=iv.meet(found.range, by_rank.range), doubt=doubt)
