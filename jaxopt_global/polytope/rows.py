"""The one container for linear rows: constraints, faces, tangents and cuts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision


def closeness(points: Array) -> Array:
    """A point nearer than this to a plane counts as on it."""
    return by_precision(points, 1e-10, 1e-5) * (1e-3 + la.largest(jnp.abs(points), -1))


class Rows(NamedTuple):
    """`low <= normals @ x <= high`. Two infinite sides mask a row. Slacks are distances if the normals are unit."""

    normals: Array
    low: Array
    high: Array

    def excess(self, x: Array) -> Array:
        """Over the upper sides."""
        return la.matvec(self.normals, x) - self.high

    def slack(self, x: Array) -> Array:
        heights = la.matvec(self.normals, x)
        return jnp.minimum(self.high - heights, heights - self.low)

    def contains(self, x: Array) -> Array:
        return (self.slack(x) >= -closeness(x)).all()

    def touching(self, x: Array) -> Array:
        return self.slack(x) <= 10 * closeness(x)

    def steps(self, x: Array, direction: Array) -> Array:
        """How far along `direction` each row is met."""
        rate = la.matvec(self.normals, direction)
        room = jnp.where(rate > 0, self.high, self.low) - la.matvec(self.normals, x)
        return jnp.maximum(la.ratio(room, rate, jnp.abs(rate) > la.dependence(x) * la.magnitude(direction)), 0)

    def seen_from(self, origin: Array) -> "Rows":
        """The same rows in `x - origin`."""
        shift = (self.normals * origin).sum(1)
        return Rows(self.normals, self.low - shift, self.high - shift)

    def masked(self, where: Array) -> "Rows":
        return Rows(self.normals, jnp.where(where, -jnp.inf, self.low), jnp.where(where, jnp.inf, self.high))


def half_spaces(normals: Array, high: Any) -> Rows:
    """`normals @ x <= high`."""
    high = jnp.broadcast_to(high, len(normals)).astype(normals.dtype)
    return Rows(normals, jnp.full_like(high, -jnp.inf), high)


def unit_half_spaces(normals: Array, high: Array) -> Rows:
    """The same, scaled to unit normals."""
    lengths = jnp.linalg.norm(normals, axis=1)
    usable = (lengths > 0) & (lengths < jnp.inf)
    flat = jnp.where((lengths == 0) & (high < 0), -1, jnp.inf)
    return half_spaces(la.ratio(normals, lengths[:, None], usable[:, None], 0), la.ratio(high, lengths, usable, flat))


def free_slots(count: int, x: Array) -> Rows:
    """Masked rows, to be `overwritten`."""
    return half_spaces(jnp.zeros((count, len(x)), x.dtype), jnp.inf)
