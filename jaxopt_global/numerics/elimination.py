"""The inverse of a small general matrix, by Gauss-Jordan elimination with row pivoting."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la


def inverses(matrices: Array) -> Array:
    """Of matrices along the last axis. A singular one gives numbers that are huge or not finite."""
    size = len(matrices)
    row = jnp.arange(size, dtype=matrices.dtype)[:, None]

    def eliminate(k: Array, table: Array) -> Array:
        height = stored(jnp.where(row >= k, jnp.abs(la.at(table, k, 1)), -1))
        is_pivot = (row == stored(la.largest(jnp.where(height == stored(la.largest(height)), row, -1))))[:, None]
        pivot_row = stored(la.total(jnp.where(is_pivot, table, 0)))
        table, pivot_row = stored((jnp.where(is_pivot, la.at(table, k), table), pivot_row / la.at(pivot_row, k)))
        others = table - stored(la.at(table, k, 1))[:, None] * pivot_row
        return jnp.where(la.one_hot(k, size)[:, None, None], pivot_row, others)

    unit = jnp.broadcast_to(np.eye(size, dtype=matrices.dtype)[..., None], matrices.shape)
    return la.unrolled(size, eliminate, jnp.concatenate([matrices, unit], 1))[:, size:]


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    return inverses(matrix[..., None])[..., 0]


inverse.defjvps(lambda dot, result, _: -la.matmul(result, la.matmul(dot, result)))
