"""Finds the piece that lies beyond a switch.

Several switches can share one surface, as in `max(u, 0) + min(u, 0) / 2`. Turning only one of them gives a piece that
the function does not have, with a kink that it does not have either. So the program itself is asked, just beyond.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.precision import epsilon
from jaxopt_global.local.piecewise import Piecewise
from jaxopt_global.sensitivity.kinks import Piece
from jaxopt_global.sensitivity.switches import Kind, Order

_REACH = 32  # ulps, within which two surfaces are one


class Neighbours(NamedTuple):
    """A row for each watched switch, and a column for every switch."""

    shared: Array  # those on its surface, itself included
    turned: Array  # those that take their other side beyond it
    torn: Array  # by row: some of them are on that side already, as ties can leave them, so the piece has no inside


def neighbours(model: Piecewise, piece: Piece, x: Array, units: Array, values: Array, normals: Array) -> Neighbours:
    """`values` and `normals` are those of all the switches at `x`. One that `x` is not on is taken to be alone."""
    eps, watched = epsilon(x), piece.watched
    normals = la.finite_or(normals, 0) * units
    steepness = jnp.linalg.norm(normals, axis=1)
    has_sides = jnp.asarray(model.outline.kinds) != Kind.EDGE
    has_surface = has_sides & (steepness > 0) & jnp.isfinite(values)
    scale = la.ratio(jnp.where(piece.positive, 1, -1).astype(x.dtype), steepness, has_surface, 0)
    inward, depth = normals * scale[:, None], la.times(values, scale)

    reach = _REACH * eps * (1 + la.total(jnp.abs(inward * x / units), 1))[watched]
    is_on = (has_surface & (jnp.abs(depth) <= eps**0.5))[watched] & (piece.signs != 0)
    cosine = la.matmul(inward[watched], inward.T)
    apart = jnp.abs(depth[watched, None] - jnp.sign(cosine) * depth)
    coincides = is_on[:, None] & (jnp.abs(cosine) >= 1 - _REACH * eps) & (apart <= reach[:, None])
    # One that is zero all over this piece, as a `max` of a `relu` may be, can wake on the next.
    asked = coincides | (is_on[:, None] & has_sides & (steepness == 0) & (values == 0))

    beyond = x - (depth[watched] + 2 * reach)[:, None] * inward[watched] * units
    orders = jnp.where(asked, jnp.int8(Order.FREE), piece.positive.astype(jnp.int8))
    turned = jax.vmap(model.switches)(beyond, orders)[0].positive != piece.positive
    # Large terms inside a switch can round so small a step away.
    itself, has_crossed = la.one_hot(watched[:, None], len(values)), (turned & coincides).any(1, keepdims=True)
    return Neighbours(coincides | itself, jnp.where(has_crossed, turned, itself), (coincides & (cosine < 0)).any(1))
