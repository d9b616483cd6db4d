"""Scatters that `fused` can compile on a CPU, and in which no two threads of an accelerator meet at an address."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.form import on_cpu
from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics.linalg import at, finite_or, largest, repeat, some, take, total

T = TypeVar("T")
_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "min": jnp.minimum,
    "max": jnp.maximum,
    "add": jnp.add,
    "set": lambda old, new: new,
}
_TILE = 32  # entries that are all compared with each other
_LAST_TILE = 2048  # likewise, of the tiles' first entries


def scatter(how: str, table: Array, index: Array, values: Array, where: Array | None = None) -> Array:
    """`table.at[index].how(values)`, for the entries that `where` marks. `index` is sorted, and the last `set` wins."""
    if not on_cpu():
        return _once_a_run(how, table, index, values, jnp.ones(len(index), bool) if where is None else where)

    def update(k: Array, table: Array) -> Array:
        old = at(table, at(index, k))
        new = _COMBINE[how](old, at(values, k))
        return _put(table, new if where is None else jnp.where(at(where, k), new, old), at(index, k))

    return repeat(len(index) if where is None else jnp.where(some(where), jnp.int32(len(index)), 0), update, table)


def update_in_turn(update: Callable[[T, Any], T], table: T, index: Array, values: Any, where: Array) -> T:
    """`table[index] = update(table[index], value)` for each marked value in turn. Both are trees; `index` is sorted."""

    def one(k: Array, table: T) -> T:
        row = at(index, at(order, k))
        own, value = jax.tree.map(lambda a: at(a, row), table), jax.tree.map(lambda a: at(a, at(order, k)), values)
        return jax.tree.map(lambda a, new: _put(a, new, row), table, stored(update(*stored((own, value)))))

    def first_of_each_run(carry: tuple[T, Array]) -> tuple[T, Array]:
        table, waiting = carry
        place, nowhere = jnp.arange(len(index), dtype=jnp.int32), jnp.full(len(jax.tree.leaves(table)[0]), len(index))
        is_first = place == take(scatter("min", nowhere.astype(jnp.int32), index, place, waiting), index)
        new = jax.vmap(update)(jax.tree.map(lambda a: take(a, index), table), values)
        return jax.tree.map(lambda a, rows: _write(a, index, rows, is_first), table, new), waiting & ~is_first

    if not on_cpu():
        return lax.while_loop(lambda carry: some(carry[1]), first_of_each_run, (table, where))[0]
    order, count = positions(where)
    return repeat(count, one, table)


def _once_a_run(how: str, table: Array, index: Array, values: Array, where: Array) -> Array:
    """Equal indices are adjacent. Each run of them is combined first, and its first entry writes the result."""
    place = jnp.arange(len(index), dtype=jnp.int32)
    writes = (place == 0) | (index != jnp.roll(index, 1))
    if how == "set":
        last = _to_end_of_run(jnp.maximum, np.int32(-1), index, jnp.where(where, place, -1), _TILE)
        return _write(table, index, take(values, jnp.maximum(last, 0)), writes & (last >= 0))
    neutral = _neutral(how, values.dtype)
    combined = _to_end_of_run(_COMBINE[how], neutral, index, jnp.where(where, values, neutral), _TILE)
    return _write(table, index, _COMBINE[how](take(table, index), combined), writes)


def _neutral(how: str, dtype: Any) -> np.ndarray:
    least, most = (
        (-np.inf, np.inf) if jnp.issubdtype(dtype, jnp.floating) else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return np.array({"min": most, "max": least, "add": 0}[how], dtype)


def _to_end_of_run(combine: Callable[..., Array], neutral: Any, index: Array, values: Array, tile: int) -> Array:
    """Each entry combined with the later ones of its run. A scan would launch a kernel for each doubling."""
    size = len(index)
    keys, tiles = (
        jnp.pad(a, (0, -size % tile), constant_values=filler).reshape(-1, tile)
        for a, filler in ((index, -1), (values, neutral))
    )
    place = jnp.arange(tile, dtype=jnp.int32)
    together = (keys[:, :, None] == keys[:, None]) & (place[:, None] <= place)
    within = lax.reduce(jnp.where(together, tiles[:, None], neutral), neutral, combine, (2,))
    if len(keys) > 1:
        heads = lax.reduce(jnp.where(keys == keys[:, :1], tiles, neutral), neutral, combine, (1,))
        heads = _to_end_of_run(combine, neutral, keys[:, 0], heads, _TILE if len(keys) > _LAST_TILE else len(keys))
        next_key, beyond = jnp.append(keys[1:, 0], np.int32(-2)), jnp.roll(heads, -1)
        within = jnp.where(keys == next_key[:, None], combine(within, beyond[:, None]), within)
    return within.ravel()[:size]


def _write(table: Array, index: Array, rows: Array, where: Array) -> Array:
    """The marked indices differ. The others each get a place of their own beyond the table."""
    index = jnp.where(where, index, len(table) + jnp.arange(len(index), dtype=jnp.int32))
    return table.at[index].set(rows, mode="drop", unique_indices=True, wrap_negative_indices=False)


def positions(flags: Array) -> tuple[Array, Array]:
    """The indices of the true flags, in order and followed by filler, and their count."""
    size, empty = len(flags), jnp.zeros(len(flags), jnp.int32)
    if not on_cpu():
        place = jnp.cumsum(flags, dtype=jnp.int32)
        return _write(empty, place - 1, jnp.arange(size, dtype=jnp.int32), flags), place[-1]

    def append(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return _put(carry[0], k, carry[1]), carry[1] + at(flags, k)

    return repeat(size, append, (empty, jnp.int32(0)))


def inverse(permutation: Array) -> Array:
    if not on_cpu():
        return jnp.argmax(permutation[:, None] == jnp.arange(len(permutation), dtype=jnp.int32), 0).astype(jnp.int32)
    return repeat(len(permutation), lambda k, places: _put(places, k, at(permutation, k)), permutation * 0)


def rough_order(keys: Array) -> Array:
    """`argsort` for a few hundred keys that are not NaN, by counting, which a CPU does far faster than XLA sorts.

    Keys that agree in about four digits of their distance from the largest finite one keep their order.
    """
    size, spare = len(keys), len(keys).bit_length()
    depth = jnp.clip(largest(finite_or(keys, -jnp.inf)) - keys, 0, 1e38).astype(jnp.float32)
    level = jnp.where(jnp.isfinite(keys), -(lax.bitcast_convert_type(depth, jnp.int32) >> spare), 0)
    level = jnp.where(keys == jnp.inf, 1, jnp.where(keys == -jnp.inf, -(2 ** (31 - spare)), level))
    distinct = stored((level << spare) + jnp.arange(size, dtype=jnp.int32))
    return inverse(stored(total((distinct[:, None] > distinct).astype(jnp.int32), 1)))


def _put(table: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)
