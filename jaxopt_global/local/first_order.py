"""Inner solves by an optax optimiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.numerics.linalg import finite_or, repeat


def descend(
    optimizer: Any, function: Callable[[Array], Array], x: Array, project: Callable[[Array], Array], steps: int
) -> Array:
    """The best of `steps` projected iterates from `x`, which is never worse than `x`."""
    import optax  # only here, since importing it takes as long as this whole package

    optimizer = optax.with_extra_args_support(optimizer)

    def step(_: Array, carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        x, memory, best, least = carry
        value, slope = jax.value_and_grad(function)(x)
        slope = finite_or(slope, 0)
        update, memory = optimizer.update(slope, memory, x, value=value, grad=slope, value_fn=function)
        return (
            project(x + finite_or(update, 0).astype(x.dtype)),
            memory,
            jnp.where(value < least, x, best),
            jnp.fmin(value, least),
        )

    return repeat(steps + 1, step, (x, optimizer.init(x), x, jnp.full((), jnp.inf, x.dtype)))[2]
