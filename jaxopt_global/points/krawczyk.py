"""Krawczyk's (1969) test: where in a box the zeros of a square system lie, and whether there is exactly one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stores
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon, underflow
from jaxopt_global.points import balls
from jaxopt_global.points.balls import Ball

_MARGIN = 16  # times the rounding


class Image(NamedTuple):
    box: Interval  # holds every zero that the tested box does
    is_inside: Array  # which therefore holds exactly one
    is_converged: Array  # rounding makes up most of its width
    margin: Array  # by which to widen a box that has shrunk to the rounding, so that its image can be inside


def least_margin(like: Array) -> float:
    """Without it, a box around zero would be as small as what underflow can lose."""
    return underflow(like, 1) ** 0.5


@stores
def krawczyk(
    box: Interval, centre: Array, residual: Ball, jacobian: Ball, applies: Array, unknown: Array | None = None
) -> Image:
    """`residual` is taken at the centre, and `jacobian` over the box. It `applies` where the system is Lipschitz.

    A variable that is not `unknown` is a parameter, and its row is not read.
    """
    unknown = jnp.ones_like(centre, bool) if unknown is None else unknown
    inverse = balls.exact(balls.rough_inverse(jacobian.middle, unknown))
    newton = balls.difference(balls.exact(centre), balls.product(inverse, residual.where(unknown)))
    unit = balls.exact(balls.identity(len(centre), centre))
    defect = balls.difference(unit, balls.product(inverse, jacobian.where(unknown[:, None])))
    reach = balls.around(box, centre).radius
    spill = balls.product(defect, balls.within(reach))
    lo, hi = balls.difference(newton, spill).ends

    def holds(test: Array) -> Array:
        return applies & la.every(test | ~unknown)

    noise = newton.radius + epsilon(centre) * jnp.abs(centre) + least_margin(centre)
    contracts = holds(spill.radius < reach / 2)
    return Image(
        Interval(jnp.where(applies & unknown, lo, -jnp.inf), jnp.where(applies & unknown, hi, jnp.inf)),
        holds((lo > box.lo) & (hi < box.hi)),
        holds(spill.radius <= noise),
        jnp.where(contracts & unknown, la.finite_or(_MARGIN * noise, 0), 0),
    )
