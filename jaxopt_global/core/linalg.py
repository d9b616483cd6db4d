"""Small dense linear algebra in plain array operations.

Batched LAPACK calls are slow and have deadlocked. Everything here but `matmul` is allowed inside `fused`.
The reductions carry their own combiners: XLA hands the standard ones to a library that drops NaN.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.core.tolerances import by_precision


def _reduce(values: Array, initial: Any, combine: Callable[[Array, Array], Array], axis: int) -> Array:
    return lax.reduce(values, np.asarray(initial, values.dtype), combine, (axis % values.ndim,))


def total(values: Array, axis: int = 0) -> Array:
    return _reduce(values, 0, lambda a, b: a - (-b), axis)


def largest(values: Array, axis: int = 0) -> Array:
    """The maximum; NaN if any entry is, and `-inf` over nothing."""
    return _reduce(values, -np.inf, lambda a, b: lax.select((a > b) | (a != a), a, b), axis)


def smallest(values: Array, axis: int = 0) -> Array:
    return -largest(-values, axis)


def some(flags: Array, axis: int = 0) -> Array:
    return _reduce(flags, False, lax.bitwise_or, axis)


def every(flags: Array, axis: int = 0) -> Array:
    return _reduce(flags, True, lax.bitwise_and, axis)


def magnitude(values: Array) -> Array:
    """The largest absolute entry of an array of any shape."""
    return jnp.maximum(largest(jnp.abs(values).ravel()), 0)


def times(a: Any, b: Any) -> Array:
    """A product in which zero times infinity is zero."""
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def finite_or(values: Array, fallback: Any) -> Array:
    return jnp.where(jnp.isfinite(values), values, fallback)


def ratio(top: Any, bottom: Array, where: Array, otherwise: Any = jnp.inf) -> Array:
    """`top / bottom` in the places marked, and `otherwise` elsewhere."""
    return jnp.where(where, top / jnp.where(where, bottom, 1), otherwise)


def matvec(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector, 1)


def vecmat(vector: Array, matrix: Array) -> Array:
    return total(vector[:, None] * matrix, 0)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which float32 on an accelerator does not get by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def at(array: Array, index: Any, axis: int = 0) -> Array:
    """`array[index]` for an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def one_hot(index: Any, size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32) == index


def argmax(values: Array) -> Array:
    return lax.argmax(values, 0, jnp.int32)


def argmin(values: Array) -> Array:
    return lax.argmin(values, 0, jnp.int32)


def diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def sweep(matrix: Array, k: Any, sign: Any = 1) -> Array:
    """Goodnight's (1979) symmetric pivot on entry (k, k); `sign=-1` undoes it.

    After sweeping a set S, block (S, S) holds minus its inverse and the unswept block its Schur complement.
    """
    row, here = at(matrix, k), one_hot(k, len(matrix))
    inverse = 1 / at(row, k)
    left, right = lax.optimization_barrier((jnp.where(here, -sign, row), jnp.where(here, -sign, row) * inverse))
    return jnp.where(here[:, None] | here, 0, matrix) - left[:, None] * right


def sweep_where(matrix: Array, threshold: Array, sign: int = 0) -> tuple[Array, Array]:
    """Sweeps in turn each entry whose pivot exceeds its `threshold`, and says which those were.

    `sign` is the sign that a pivot must have, or 0 for either. A threshold of infinity leaves an entry out.
    """

    def visit(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, swept = carry
        pivot = at(at(matrix, k), k)
        usable = (sign * pivot if sign else jnp.abs(pivot)) > at(threshold, k)
        return lax.cond(usable, lambda m: sweep(m, k), lambda m: m, matrix), swept | (one_hot(k, len(swept)) & usable)

    nothing = jnp.zeros(len(matrix), bool)
    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), visit, (matrix, nothing)) if len(matrix) else (matrix, nothing)


def swept_inverse(matrix: Array, swept: Array) -> Array:
    return jnp.where(swept[:, None] & swept, -matrix, 0)


def dependence(array: Array) -> float:
    """A pivot that has shrunk below this share of its first size marks a dependent row."""
    return by_precision(array, 1e-11, 1e-5)


def inverse_psd(matrix: Array, mask: Any = True) -> tuple[Array, Array]:
    """The inverse of a maximal positive definite block among the `mask`ed entries, zero elsewhere, and that block."""
    threshold = jnp.where(mask, dependence(matrix) * jnp.abs(diagonal(matrix)), jnp.inf)
    matrix, swept = sweep_where(matrix, threshold, sign=1)
    return swept_inverse(matrix, swept), swept


def is_semidefinite(matrix: Array) -> Array:
    """Whether a symmetric matrix is positive semidefinite, up to rounding relative to its diagonal."""
    size = jnp.abs(diagonal(matrix))
    slack = by_precision(matrix, 1e-15, 5e-7) * len(matrix)
    shift = slack * (4 * size + slack * magnitude(matrix)) + jnp.finfo(matrix.dtype).tiny ** 0.5
    return sweep_where(matrix + jnp.diag(shift), jnp.zeros_like(size), sign=1)[1].all()


def exchange(table: Array, row: Any, column: Any) -> Array:
    """In `basic = table @ nonbasic`, swaps the roles of one row's and one column's variables (a Jordan exchange)."""
    pivot_row, pivot_column = at(table, row), at(table, column, 1)
    in_row, in_column = one_hot(row, table.shape[0]), one_hot(column, table.shape[1])
    left, right = lax.optimization_barrier(
        (jnp.where(in_row, -1, pivot_column), jnp.where(in_column, -1, pivot_row) / at(pivot_row, column))
    )
    # The pivot itself becomes +1/pivot, so its sign is the one exception to the rank-one pattern.
    return jnp.where(in_row[:, None] | in_column, 0, table) - jnp.where(in_row, 1, left)[:, None] * right
