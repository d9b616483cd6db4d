"""The conditions of second order for a minimiser, on a whole box. Nodes are on the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored
from jaxopt_global.enclosure.interval import down, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.points import balls
from jaxopt_global.points.balls import Ball


class Curvature(NamedTuple):
    is_positive: Array  # along every tangent
    is_negative: Array  # along some tangent


def curvature(hessian: Ball, free: Array, normal: Ball | None) -> Curvature:
    """Tangents move only the `free` variables, and are the vectors that the projection `normal` sends to zero."""
    hessian, unit = hessian.where(free[:, None] & free), balls.identity(len(free), hessian.middle)
    others, size = balls.exact(unit * ~free), la.largest(la.largest(hessian.size))
    if normal is not None:
        tangent = balls.difference(balls.exact(unit * free), normal)
        hessian = balls.product(tangent.T, balls.product(hessian, tangent))
        others = balls.difference(balls.exact(unit), tangent)
        others = balls.product(others.T, others)
    # All the other directions get a positive curvature of like size.
    scale = computed_once(-(size + epsilon(size) ** 2))
    matrix = balls.difference(hessian, balls.product(others, balls.exact(unit * scale)))
    basis = balls.exact(_diagonalising(stored(matrix.middle)))
    matrix = balls.product(basis.T, balls.product(matrix, basis))

    diagonal = Ball(*(la.total(jnp.where(unit > 0, part, 0)) for part in matrix)).ends
    weights = computed_once(diagonal.lo**-0.5)
    taken = balls.product(matrix.where(unit == 0), balls.within(weights)).radius
    return Curvature(la.every(down(diagonal.lo * weights) > up(taken)), la.some(diagonal.hi < 0))


def _diagonalising(matrix: Array) -> Array:
    """Directions that are nearly conjugate, by symmetric elimination. It proves nothing."""
    size = len(matrix)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, basis = carry
        row = stored(jnp.where(jnp.arange(size, dtype=jnp.int32)[:, None] > k, la.at(matrix, k), 0))
        pivot, least = la.at(la.at(matrix, k), k), epsilon(row) ** 0.5 * la.largest(jnp.abs(row))
        shares, column = stored(
            (la.finite_or(row / jnp.where(jnp.abs(pivot) > least, pivot, least), 0), la.at(basis, k, 1))
        )
        return matrix - row[:, None] * shares, basis - column[:, None] * shares

    unit = jnp.broadcast_to(balls.identity(size, matrix), matrix.shape)
    return computed_once(la.unrolled(size - 1, eliminate, (matrix, unit))[1])
