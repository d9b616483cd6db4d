"""The few largest entries of a vector. On a CPU, `lax.top_k` sorts them all."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.form import on_cpu
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.scatter import positions


def highest(values: Array, count: int) -> Array:
    """The indices of the `count` largest entries above `-inf`, largest first. The first repeats if there are fewer."""
    if not on_cpu():
        heights, index = lax.top_k(values, count)
        return jnp.where(heights > -jnp.inf, index, index[0])

    def select(values: Array) -> Array:
        def insert(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            entry = la.at(values, la.at(order, k)), la.at(order, k)
            stays = best[0] >= entry[0]
            first_lower = jnp.concatenate([jnp.ones(1, bool), stays[:-1]])
            heights, index = (
                jnp.where(stays, old, jnp.where(first_lower, new, jnp.roll(old, 1))) for old, new in zip(best, entry)
            )
            return heights, index

        order, candidates = positions(values > -jnp.inf)
        heights, index = la.repeat(
            candidates, insert, (jnp.full(count, -jnp.inf, values.dtype), jnp.zeros(count, jnp.int32))
        )
        return jnp.where(heights > -jnp.inf, index, index[0])

    return kernel(select)(values)
