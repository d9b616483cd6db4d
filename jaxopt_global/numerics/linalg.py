"""Small dense linear algebra in plain array operations.

Batched LAPACK calls are slow and have deadlocked. `fused` allows all that is here but a product of two matrices.
The reductions carry their own combiners: XLA hands the standard ones to a library that drops NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.form import on_cpu
from jaxopt_global.backend.fusing import is_inside_routine, stored
from jaxopt_global.numerics.precision import by_precision, epsilon

T = TypeVar("T")
_MOST_UNROLLED = 4
_FEWEST_RANKED = 12
_MOST_SELECTED, _MOST_SELECTED_ROWS = 40, 8


def repeat(count: Any, body: Callable[[Array, T], T], initial: T) -> T:
    """`lax.fori_loop` from zero, with a 32-bit counter in either precision."""
    if isinstance(count, int) and count == 0:
        return initial
    return lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), (jnp.int32(0), initial))[1]


def unrolled(count: int, body: Callable[[Array, T], T], initial: T) -> T:
    """`repeat` for a short body. An accelerator gets a few trips written out, which lets XLA fuse them."""
    if on_cpu() or count > _MOST_UNROLLED:
        return repeat(count, body, initial)
    return functools.reduce(lambda carry, k: body(jnp.int32(k), carry), range(count), initial)


def _reduce(values: Array, initial: Any, combine: Callable[[Array, Array], Array], axis: int) -> Array:
    start, axes = np.asarray(initial, values.dtype), (axis % values.ndim,)
    if values.shape[axis] <= 32 or not on_cpu():
        return lax.reduce(values, start, combine, axes)
    # For a CPU, XLA turns a longer reduction into a tree of stored windows, unless it has a second operand.
    spare = jnp.zeros(values.shape, bool)
    return lax.reduce((values, spare), (start, np.False_), lambda a, b: (combine(a[0], b[0]), a[1] | b[1]), axes)[0]


def total(values: Array, axis: int = 0) -> Array:
    return _reduce(values, 0, lambda a, b: a - (-b), axis)


def grand_total(matrix: Array) -> Array:
    """Returns the sum of all entries. The columns are added up side by side, where one long chain would be scalar."""
    return total(stored(total(matrix)))


def totals(arrays: T, axis: int) -> T:
    """Of each array in a tree. They have one shape, and share one pass."""
    zeros = jax.tree.map(lambda array: np.zeros((), array.dtype), arrays)
    return lax.reduce(arrays, zeros, lambda a, b: jax.tree.map(lambda x, y: x - (-y), a, b), (axis,))


def _is_ranked(values: Array) -> bool:
    """In a native routine, a chain of comparisons that mind NaN takes ten cycles an entry, and one of integers one."""
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    return is_inside_routine() and values.ndim == 1 and len(values) >= _FEWEST_RANKED and is_float


def _ranks(values: Array) -> Array:
    """Returns integers in the order of the values, with NaN above all."""
    bits = lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))
    return jnp.where(values != values, np.iinfo(bits.dtype).max, _mirrored(bits))


def _mirrored(bits: Array) -> Array:
    """Reverses the order of the negative integers, since the bits of a negative float count its size."""
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _highest(ranks: Array) -> Array:
    return _reduce(ranks, np.iinfo(ranks.dtype).min, lambda a, b: lax.select(a > b, a, b), 0)


def largest(values: Array, axis: int = 0) -> Array:
    """The maximum; NaN if any entry is, and `-inf` over nothing."""
    if _is_ranked(values):
        return lax.bitcast_convert_type(_mirrored(_highest(_ranks(values))), values.dtype)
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


def ratio(top: Any, bottom: Array, where: Any, otherwise: Any = jnp.inf) -> Array:
    """`top / bottom` in the places marked, and `otherwise` elsewhere.

    `bottom` has no stand-in, which could get through where XLA computes the marks twice and they disagree.
    """
    return jnp.where(where, top / bottom, otherwise)


def matvec(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector, 1) if matrix.shape[1] < 8 else matmul(matrix, vector)


def vecmat(vector: Array, matrix: Array) -> Array:
    return total(vector[:, None] * matrix, 0) if len(matrix) <= 32 else matmul(vector, matrix)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which float32 on an accelerator does not get by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _leading(values: Array, bits: int) -> Array:
    """`values` cut to their first significant bits, by a mask, which no rewriting of arithmetic can undo."""
    whole = np.dtype(f"int{8 * values.dtype.itemsize}")
    mask = whole.type(-(1 << (jnp.finfo(values.dtype).nmant + 1 - bits)))
    return lax.bitcast_convert_type(lax.bitcast_convert_type(values, whole) & mask, values.dtype)


def power_of_two(values: Array) -> Array:
    """Rounds positive `values` down to powers of two, and to no less than the smallest normal number."""
    return _leading(jnp.maximum(values, jnp.finfo(values.dtype).tiny), 1)


def _exact_reciprocal(power: Array) -> Array:
    """Negates the exponent of a power of two. A GPU's float32 division promises only to be within two ulps."""
    whole = np.dtype(f"int{8 * power.dtype.itemsize}")
    one = np.ones((), power.dtype).view(whole)
    return lax.bitcast_convert_type(one - (lax.bitcast_convert_type(power, whole) - one), power.dtype)


def upper_half(values: Array) -> Array:
    """The first half of the significant bits. Its product with either half of another float is exact."""
    return _leading(values, (jnp.finfo(values.dtype).nmant + 1) // 2)


def precise_vecmat(vector: Array, matrix: Array, remainder: Any = 0) -> tuple[Array, Array]:
    """`(vector + remainder) @ matrix` to about twice the working precision, and a rigorous bound on its error.

    The large parts are exact products, rounded to grids on which they add up exactly.
    So neither fused multiply-adds nor the order of a sum can spoil it. `remainder` is at most an ulp of `vector`.
    """
    eps, size = epsilon(vector), vecmat(jnp.abs(vector), jnp.abs(matrix))
    grid = stored(power_of_two(4 * eps * size))
    per_grid = _exact_reciprocal(grid)
    top, head = upper_half(vector)[:, None], upper_half(matrix)
    rest, tail = vector[:, None] - top, matrix - head
    parts = [top * head * per_grid, top * tail * per_grid, rest * head * per_grid]
    sums: list[Any] = []
    # The second grid is as fine as leaves room for the sum of all that the first one missed.
    for finer in (1.0, 2.0 ** (jnp.finfo(vector.dtype).nmant - (4 * len(vector)).bit_length())):
        on_grid = [jnp.rint(part * finer) * (1 / finer) for part in parts]
        parts, sums = [part - near for part, near in zip(parts, on_grid)], [*sums, sum(on_grid)]
    parts += [rest * tail * per_grid, jnp.broadcast_to(remainder, vector.shape)[:, None] * matrix * per_grid]
    sums += [sum(parts), sum(map(jnp.abs, parts))]
    zeros = (np.zeros((), vector.dtype),) * len(sums)
    coarse, fine, left, doubt = lax.reduce(tuple(sums), zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))
    value, count = (coarse + fine + left) * grid, total((vector != 0).astype(vector.dtype))
    return stored((value, eps * (2 * jnp.abs(value) + (count + 8) * doubt * grid)))


def at(array: Array, index: Any, axis: int = 0) -> Array:
    """`array[index]` for an index that is known to be in range."""
    # On an accelerator, the gather that `vmap` makes of a slice would be a kernel of its own.
    if not on_cpu() and 0 < array.shape[axis] <= (_MOST_SELECTED_ROWS if array.ndim > 1 else _MOST_SELECTED):
        return lax.select_n(jnp.asarray(index, jnp.int32), *jnp.unstack(array, axis=axis))
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def take(array: Array, rows: Array) -> Array:
    """`array[rows]` for indices that are known to be in range."""
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def one_hot(index: Any, size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32) == index


def argmax(values: Array) -> Array:
    """Returns the first index of the maximum along the first axis, or that of a NaN."""
    if not _is_ranked(values):
        return lax.argmax(values, 0, jnp.int32)
    ranks, places = stored(_ranks(jnp.where(values == 0, 0, values))), np.arange(len(values), dtype=np.int32)
    return -_highest(jnp.where(ranks == stored(_highest(ranks)), -places, -len(values)))


def argmin(values: Array) -> Array:
    return argmax(-values) if _is_ranked(values) else lax.argmin(values, 0, jnp.int32)


def diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (matrix.shape[1] + 1,))


def sweep(matrix: Array, k: Any, sign: Any = 1, wanted: Any = True, row: Array | None = None) -> Array:
    """Goodnight's (1979) symmetric pivot on entry (k, k); `sign=-1` undoes it.

    After sweeping a set S, block (S, S) holds minus its inverse and the unswept block its Schur complement. The matrix
    may lack its last rows. A caller that reads row k too passes that `row`, or XLA would copy the matrix for it.
    """
    row, here = at(matrix, k) if row is None else row, one_hot(k, matrix.shape[1]) & wanted
    left = jnp.where(here, -sign, row)
    left, right, kept = stored((left, left * ratio(1, at(row, k), wanted, 0), (~here).astype(matrix.dtype)))
    return matrix * (kept[: len(matrix), None] * kept) - left[: len(matrix), None] * right


def sweep_where(matrix: Array, threshold: Array, sign: int = 0) -> tuple[Array, Array]:
    """Sweeps in turn each entry whose pivot exceeds its `threshold`, and says which those were.

    `sign` is the sign that a pivot must have, or 0 for either. A threshold of infinity leaves an entry out.
    """

    def visit(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, swept = carry
        pivot = at(at(matrix, k), k)
        usable = (sign * pivot if sign else jnp.abs(pivot)) > at(threshold, k)
        return lax.cond(usable, lambda m: sweep(m, k), lambda m: m, matrix), swept | (one_hot(k, len(swept)) & usable)

    return unrolled(len(matrix), visit, (matrix, jnp.zeros(len(matrix), bool)))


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


def gram(rows: Array) -> Array:
    """`rows.T @ rows`."""
    size = rows.shape[1]
    if max(rows.shape) <= 32:  # the sums then stay in registers
        return total(rows[:, :, None] * rows[:, None])
    return unrolled(len(rows), lambda k, g: g + at(rows, k)[:, None] * at(rows, k), jnp.zeros((size, size), rows.dtype))


def damped_solve(vector: Array, matrix: Array, damping: float) -> Array:
    """The `t` that minimises `|t @ matrix - vector|^2 + |damping * t|^2`, by Gram-Schmidt on the shorter side."""
    tall = len(matrix) > matrix.shape[1]
    wide = stored(matrix.T if tall else matrix)
    count, length = wide.shape

    def orthogonalise(k: Array, basis: Array) -> Array:
        row = jnp.concatenate([at(wide, k), damping * one_hot(k, count).astype(wide.dtype)])
        # Twice, since what one pass leaves of a dependent row points anywhere.
        row = repeat(2, lambda _, row: row - vecmat(stored(matvec(basis, row)), basis), row)
        return lax.dynamic_update_index_in_dim(basis, row / jnp.sqrt(total(row * row)), k, 0)

    basis = repeat(count, orthogonalise, jnp.zeros((count, length + count), wide.dtype))
    inward, outward = basis[:, :length], basis[:, length:] / damping
    inward, outward = (outward, inward) if tall else (inward, outward)
    return total(stored(total(inward * vector, 1))[:, None] * outward)


def is_semidefinite(matrix: Array) -> Array:
    """False if a symmetric matrix is indefinite by more than any rounding explains. True proves nothing."""
    size = jnp.abs(diagonal(matrix))
    slack = by_precision(matrix, 1e-15, 5e-7) * len(matrix)
    shift = slack * (4 * size + slack * magnitude(matrix)) + jnp.finfo(matrix.dtype).tiny ** 0.5
    return every(sweep_where(matrix + jnp.diag(shift), jnp.zeros_like(size), sign=1)[1])


def exchange(table: Array, row: Any, column: Any, wanted: Any = True) -> Array:
    """In `basic = table @ nonbasic`, swaps the roles of one row's and one column's variables (a Jordan exchange)."""
    pivot_row, pivot_column = at(table, row), at(table, column, 1)
    in_row, in_column = one_hot(row, table.shape[0]) & wanted, one_hot(column, table.shape[1]) & wanted
    left = ratio(jnp.where(in_row, 1, pivot_column), at(pivot_row, column), wanted, 0)
    left, right, *kept = stored(
        (left, jnp.where(in_column, -1, pivot_row), *((~flags).astype(table.dtype) for flags in (in_row, in_column)))
    )
    return table * (kept[0][:, None] * kept[1]) - left[:, None] * right
