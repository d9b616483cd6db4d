"""Decides when a Newton step is held on the tip of a norm, and when it is let go.

On its tip a norm is replaced by zero, and its components by equalities. The tip holds the point for as long as their
multipliers, measured by the dual norm, are shorter than its weight in the Lagrangian, as in the active-set methods for
the group lasso (Roth and Fischer, 2008).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon

_REACH = 0.1  # of the variables' range; a step that passes a tip from further away says little about it


class Components(NamedTuple):
    """Describes all the switches at a point. The normals are in the variables' units."""

    values: Array
    normals: Array
    norm: Array  # numbers the norm that each is a component of
    is_free: Array  # marks the components of norms that are not held


def to_hold(parts: Components, step: Array, size: Array, was_released: Array, room: Array) -> Array:
    """Marks the components of the norms to hold next: those that the point is on, or else the nearest that it passes.

    Around a tip that holds the minimiser a norm has no curvature towards it, so Newton's step overshoots.
    `step` and the point's `size` are in the variables' units, and there is `room` for so many more equalities.
    """

    def over_norm(terms: Array) -> Array:
        return jax.ops.segment_sum(jnp.where(parts.is_free, terms, 0), parts.norm, len(terms))[parts.norm]

    values, normals = parts.values, parts.normals
    change, steepness = la.matvec(normals, step), over_norm(la.total(normals**2, 1))
    distance, length = (jnp.sqrt(over_norm(terms**2) / steepness) for terms in (values, change))
    rounding = 64 * epsilon(step) * size
    fits = parts.is_free & (over_norm(jnp.ones_like(values)) <= room)
    is_on = fits & ~was_released & (distance <= rounding)
    passes = fits & (over_norm(values * (1.01 * values + change)) < 0) & (distance <= _REACH) & (length > 16 * rounding)
    nearest = parts.norm[la.argmin(jnp.where(passes, distance, jnp.inf))]
    first = parts.norm[la.argmax(is_on)]
    fits_at_once = is_on.sum() <= room
    return jnp.where(is_on.any(), is_on & (fits_at_once | (parts.norm == first)), passes & (parts.norm == nearest))


class Release(NamedTuple):
    """Has an entry for each watched switch."""

    leaves: Array  # marks the components of the norm to let go
    target: Array  # for their residuals, a little way off the tip in the direction of descent
    is_firm: Array  # every other tip holds the point, beyond doubt


def release(norm: Array, power: Array, held: Array, y: Array, weight: Array, noise: Array, steepness: Array) -> Release:
    """Chooses the held norm whose multipliers exceed its weight the most. A norm without a weight has no tip."""
    together = held[:, None] & held & (norm[:, None] == norm)
    weight, noise, steepness = (la.largest(jnp.where(together, a, -jnp.inf), 1) for a in (weight, noise, steepness))
    # The dual exponent can be large, so the multipliers are first scaled down by the largest.
    dual, sizes = power / (power - 1), jnp.where(together, jnp.abs(y), 0)
    top = la.largest(sizes, 1)
    pull = top * la.total(la.ratio(sizes, top[:, None], top[:, None] > 0, 0) ** dual[:, None], 1) ** (1 / dual)
    fails = held & ((pull > weight + noise) | (weight <= noise))
    leaves = fails & (norm == norm[la.argmax(jnp.where(fails, (pull - weight) * steepness, -jnp.inf))])
    descent = jnp.sign(y) * la.ratio(jnp.abs(y), pull, leaves & (pull > 0), 0) ** (dual - 1)
    target = jnp.where(leaves, by_precision(y, 1e-6, 1e-3) * steepness * descent, 0)
    return Release(leaves, target, ~la.some(held & (pull >= weight - noise)))
