"""Numbers that depend on the floating-point type."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def epsilon(array: Any) -> float:
    """The spacing of floats at 1, in the precision of `array`."""
    return float(jnp.finfo(array.dtype).eps)


def hair(x: Array) -> Array:
    """The shortest step from the edge of a domain at `x` after which a root or a logarithm has two derivatives."""
    return 2 * epsilon(x) * jnp.abs(x) + float(jnp.finfo(x.dtype).tiny) ** 0.25


def by_precision(array: Any, double: float, single: float) -> float:
    """One of two constants, by the precision of `array`."""
    return double if array.dtype == jnp.float64 else single


def underflow(like: Array, count: int) -> float:
    """What so many results can lose by being flushed to zero."""
    return count * float(jnp.finfo(like.dtype).tiny)
