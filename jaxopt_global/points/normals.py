"""What follows on a box from constraints whose gradients are independent: multipliers, tangents, a feasible point.

Only the constraints that may be active count, and only the variables that touch no wall.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored
from jaxopt_global.enclosure.interval import down, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.points import balls
from jaxopt_global.points.balls import Ball


class _Contraction(NamedTuple):
    """A matrix, and a norm with those weights in which it shrinks every vector to that share."""

    matrix: Ball
    weights: Array
    share: Array

    def fixed_point(self, constant: Ball) -> Ball:
        """Of `u = constant + matrix @ u`, for each column of `constant`. The map sends this ball into itself."""
        weights = self.weights if constant.middle.ndim == 2 else self.weights[:, None]
        norm = up(la.largest(constant.size / weights) / down(1 - self.share, 1), 8)
        reach = stored(jnp.where(self.share < 1, up(weights * norm), jnp.nan))
        return balls.difference(constant, balls.product(self.matrix, balls.within(reach)))


def _contraction(matrix: Ball, weights: Array) -> _Contraction:
    image = balls.product(matrix, balls.within(weights)).radius
    return _Contraction(matrix, weights, stored(up(la.largest(image / weights), 4)))


class Normals:
    """The gradients of the constraints, one a row. Where they are not proved independent, all results are NaN."""

    def __init__(self, jacobian: Ball, active: Array, free: Array) -> None:
        self._rows, self._active, self._free = jacobian.where(active[:, None] & free), active, free
        middle = self._rows.middle
        gram = balls.rough_product(middle, middle.swapaxes(0, 1))
        self._inverse = balls.exact(computed_once(balls.rough_product(balls.rough_inverse(gram, active), middle)))
        unit = balls.exact(balls.identity(len(active), middle) * active)
        defect = balls.difference(unit, balls.product(self._inverse, self._rows.T))
        lengths = la.largest(jnp.abs(middle), 1)
        lengths = computed_once(jnp.where(active & (lengths > 0), lengths, 1))
        self._left, self._right = _contraction(defect, computed_once(1 / lengths)), _contraction(defect.T, lengths)

    @property
    def are_independent(self) -> Array:
        return (self._left.share < 1) & (self._right.share < 1)

    def multipliers(self, gradient: Ball) -> Ball:
        """Those with which the gradient of the Lagrangian vanishes anywhere in the box."""
        gradient = gradient.where(self._free)
        estimate = balls.exact(computed_once(-balls.product(self._inverse, balls.exact(gradient.middle)).middle))
        left_over = balls.difference(gradient, balls.product(self._rows.T, estimate._replace(middle=-estimate.middle)))
        error = self._left.fixed_point(balls.product(self._inverse, left_over))
        return balls.difference(estimate, error).where(self._active)

    def step_back(self, residuals: Ball) -> Ball:
        """If that step from a point stays in the box, subtracting it reaches a zero of all the rows (Brouwer)."""
        reach = residuals.where(self._active).size
        amounts = self._right.fixed_point(balls.within(reach))
        return balls.product(self._inverse.T, amounts.where(self._active)).where(self._free)

    def projection(self) -> Ball:
        """For each point of the box, it holds a projection whose null space is the tangent space there."""
        return balls.product(self._inverse.T, self._right.fixed_point(self._rows).where(self._active[:, None]))
