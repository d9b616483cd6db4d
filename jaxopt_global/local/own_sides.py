"""Checks the smooth piece that a polish ends on against the function itself, on each side of the point.

The switches of a tie can combine to a piece that exists nowhere, and at a tip that is not held the curvature is all
rounding. Neither shows in the piece's own optimality conditions.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.local import newton
from jaxopt_global.local.piecewise import Piecewise
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.sensitivity import kkt
from jaxopt_global.sensitivity.kinks import Piece
from jaxopt_global.sensitivity.redundancy import Transfer
from jaxopt_global.sensitivity.switches import Kind, Order

_MOST_CHANGE = 0.02  # of the curvature along any tangent


def agreeing_sides(
    model: Piecewise, piece: Piece, at: newton.Local, y: Array, factors: kkt.Factors, passed: Transfer, box: Any
) -> Array:
    """Says for each of two opposite tangents whether the function has the piece's slope and curvature just along it.

    `at` is the piece's expansion, and `y` are the multipliers that its Hessian was weighted with. Neither side
    agrees if the curvature changes with the force that is `passed`.
    """
    units, kinds = newton.units(at.x, box), jnp.asarray(model.outline.kinds)
    # Beside a bound the step is far shorter than the way there, since a logarithm may have its pole on it.
    room = jnp.minimum(at.x - box.lower, box.upper - at.x)
    reach = by_precision(y, 1e-10, 1e-5) * jnp.maximum(units, jnp.abs(at.x))
    reach = jnp.where(room > 0, jnp.minimum(reach, 1e-3 * room), reach)
    aside = factors.tangent(la.ratio(reach * kkt.askew(at.x), factors.unit, factors.unit > 0, 0))

    # A switch that the step does not move keeps its side, or rounding would turn those that the point is held on.
    places = jnp.stack([at.x, at.x + by_precision(y, 1e-4, 1e-2) * units * kkt.askew(at.x)])
    normals, nearby = la.finite_or(jax.vmap(model.switches, (0, None))(places, piece.positive.astype(jnp.int8))[1], 0)
    is_moved = jnp.abs(la.matvec(normals, aside)) >= 1e-2 * la.matvec(jnp.abs(normals), jnp.abs(aside))
    watches = la.one_hot(piece.watched[:, None], len(kinds))
    is_pinned = (watches & piece.pinned[:, None]).any(0)
    follows = (kinds <= Kind.EDGE) & is_moved & ~is_pinned
    # At the tip of a norm that was not recognised, the edge of the root is a mere point, and its normal vanishes.
    is_point = is_pinned & (kinds == Kind.EDGE) & (la.matvec(4 * jnp.abs(normals) - jnp.abs(nearby), units) < 0)
    orders = jnp.where(follows, jnp.int8(Order.FREE), piece.positive.astype(jnp.int8))
    along = jax.vmap(factors.tangent)(jax.vmap(factors.tangent)(factors.compliance).T)  # the inverse of the Hessian

    def expand(x: Array, positive: Array, y: Array) -> newton.Local:
        return model.expand(piece._replace(positive=positive), x, y, box)[0]

    def agrees(own: newton.Local) -> Array:
        slope = own.gradient + la.vecmat(y, own.jacobian)
        step = la.matvec(along, jnp.where(factors.unit > 0, slope, 0))
        change = la.matmul(along, own.hessian - at.hessian)
        is_stationary = la.every(jnp.abs(step) <= by_precision(y, 1e-7, 1e-3) * units)
        return is_stationary & (jnp.sum(change * change.T) <= _MOST_CHANGE**2)

    points = jnp.stack([at.x + aside, at.x - aside])
    positive = jax.vmap(model.switches, (0, None))(points, orders)[0].positive
    # The point itself shares their batch, so that the expansion is compiled only once.
    instances = jnp.vstack([points, at.x]), jnp.vstack([positive, piece.positive]), jnp.stack([y, y, y + passed.change])
    expanded = jax.vmap(expand)(*instances)
    sides = jax.vmap(agrees)(expanded)[:2] & passed.keeps_curvature(at.hessian, expanded.hessian[2]) & ~is_point.any()
    # One side is enough only for a single surface, and nothing is known of the surfaces of unwatched switches.
    return sides & (sides.all() | ~((positive[0] != positive[1]) & ~watches.any(0)).any())
