"""Linear algebra on intervals in midpoint-radius form (Rump, 1999). Nodes are on the last axis.

NaN means "no information", and fails every test.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored, stores
from jaxopt_global.enclosure.interval import Interval, between, down, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.elimination import inverses
from jaxopt_global.numerics.precision import epsilon, underflow


class Ball(NamedTuple):
    middle: Array
    radius: Array

    @property
    def size(self) -> Array:
        return up(jnp.abs(self.middle) + self.radius, 1)

    @property
    def ends(self) -> Interval:
        return between(down(self.middle - self.radius, 1), up(self.middle + self.radius, 1))

    @property
    def T(self) -> "Ball":
        return Ball(self.middle.swapaxes(0, 1), self.radius.swapaxes(0, 1))

    def where(self, mask: Array) -> "Ball":
        """Exactly zero elsewhere."""
        return Ball(jnp.where(mask, self.middle, 0), jnp.where(mask, self.radius, 0))


def exact(values: Array) -> Ball:
    return Ball(values, jnp.zeros_like(values))


def within(radius: Array) -> Ball:
    return Ball(jnp.zeros_like(radius), radius)


@stores
def around(box: Interval, centre: Array | None = None) -> Ball:
    centre = box.lo / 2 + box.hi / 2 if centre is None else centre
    return Ball(centre, up(jnp.maximum(box.hi - centre, centre - box.lo), 1))


def identity(size: int, like: Array) -> Any:
    return np.eye(size, dtype=like.dtype)[..., None]


def difference(a: Ball, b: Ball) -> Ball:
    middle = a.middle - b.middle
    return Ball(middle, up(a.radius + b.radius + epsilon(middle) * jnp.abs(middle), 2))


@stores
def product(matrix: Ball, other: Ball) -> Ball:
    """With a vector or another matrix."""
    count = len(other.middle)
    a = matrix if other.middle.ndim == 2 else Ball(*(part[:, :, None] for part in matrix))
    terms = a.middle * other.middle
    rounding = (count + 2) * epsilon(terms) * jnp.abs(terms)
    spread = (jnp.abs(a.middle) + a.radius) * other.radius + a.radius * jnp.abs(other.middle) + rounding
    return Ball(la.total(terms, 1), up(la.total(spread, 1) + underflow(terms, 4 * count), count + 4))


def rough_product(a: Array, b: Array) -> Array:
    """Of two matrices, in plain floats."""
    return stored(la.total(a[:, :, None] * b, 1))


def rough_inverse(matrix: Array, used: Array) -> Array:
    """Of the block that is `used`, with zeros elsewhere. It proves nothing."""
    block = used[:, None] & used
    found = inverses(jnp.where(block, matrix, identity(len(matrix), matrix)))
    return computed_once(jnp.where(block, la.finite_or(found, 0), 0))
