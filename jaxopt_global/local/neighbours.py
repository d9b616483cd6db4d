"""Finds the piece that lies beyond a switch and all those beside it.

Several switches can share one surface, as in `max(u, 0) + min(u, 0) / 2`. Turning only one of them gives a piece that
the function does not have, with a kink that it does not have either. So the program itself is asked, just beyond.
Rounding makes such switches look just like close but distinct ones, so a group may hold either.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.local.piecewise import Piecewise
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.sensitivity.kinks import Piece
from jaxopt_global.sensitivity.switches import Kind, Order


class Neighbours(NamedTuple):
    """A row for each watched switch. It is blank unless the point is on that switch."""

    grouped: Array  # the watched switches on its surface, itself included
    turned: Array  # of all the switches, those that take their other side beyond it


def neighbours(model: Piecewise, piece: Piece, x: Array, units: Array, values: Array, normals: Array) -> Neighbours:
    """`values` and `normals` are those of all the switches at `x`."""
    eps, watched = epsilon(x), piece.watched
    normals = la.finite_or(normals, 0) * units
    steepness = jnp.linalg.norm(normals, axis=1)
    has_sides = jnp.asarray(model.outline.kinds) <= Kind.JUMP
    has_surface = has_sides & (steepness > 0) & jnp.isfinite(values)
    scale = la.ratio(jnp.where(piece.positive, 1, -1).astype(x.dtype), steepness, has_surface, 0)
    inward, depth = normals * scale[:, None], la.times(values, scale)

    # Many ulps, since large terms inside a switch would round a shorter step away.
    reach = eps ** (2 / 3) * (1 + la.total(jnp.abs(inward * x / units), 1))[watched]
    is_on = (has_surface & (jnp.abs(depth) <= eps**0.5))[watched] & (piece.signs != 0)
    cosine = la.matmul(inward[watched], inward.T)
    apart = jnp.abs(depth[watched, None] - jnp.sign(cosine) * depth)
    coincides = is_on[:, None] & (jnp.abs(cosine) >= 1 - 32 * eps) & (apart <= reach[:, None])
    # One that is zero all over this piece, as a `max` of a `relu` may be, can wake on the next.
    asked = coincides | (is_on[:, None] & has_sides & (steepness == 0) & (values == 0))

    beyond = x - (depth[watched] + 2 * reach)[:, None] * inward[watched] * units
    orders = jnp.where(asked, jnp.int8(Order.FREE), piece.positive.astype(jnp.int8))
    turned = jax.vmap(model.switches)(beyond, orders)[0].positive != piece.positive
    has_crossed = (turned & coincides).any(1, keepdims=True)
    return Neighbours(has_crossed & coincides[:, watched], has_crossed & turned)
