"""Looks for evidence against convexity. Finding none proves nothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import finite_box
from jaxopt_global.numerics.precision import by_precision


def scattered(lower: Array, upper: Array, near: Array, count: int, seed: int = 0) -> Array:
    """Fixed pseudo-random points of the box, some on its faces. An infinite side is cut off around `near`."""
    shares = np.clip(np.random.default_rng(seed).uniform(-0.1, 1.1, (count, len(lower))), 0, 1).astype(lower.dtype)
    lower, upper = finite_box(lower, upper, near, 10)
    return jnp.clip(lower * (1 - shares) + upper * shares, lower, upper)


def exceeds(claimed: Array, actual: Array, size: Array) -> Array:
    """Whether a number that convexity puts below another is above it, by more than rounding on terms of that size."""
    return jnp.isfinite(actual) & (claimed - actual > by_precision(actual, 1e-9, 1e-4) * (size + jnp.abs(actual)))


def bulges(function: Callable[[Array], Array], lower: Array, upper: Array, near: Array) -> Array:
    """Whether some output lies above a chord. Chords of several lengths are tried, all over the box."""
    starts, targets = (scattered(lower, upper, near, 32, seed) for seed in (1, 2))
    ends = starts + np.resize([1, 1, 0.3, 0.05], (32, 1)).astype(lower.dtype) * (targets - starts)
    first, middle, last = jax.vmap(jax.vmap(function))(jnp.stack([starts, starts / 2 + ends / 2, ends]))
    typical = jnp.where(jnp.isfinite(first), jnp.abs(first), 0).mean(0)
    return (
        jnp.isfinite(middle) & exceeds(middle, first / 2 + last / 2, jnp.abs(first) + jnp.abs(last) + typical + 1e-3)
    ).any()
