"""Scatters that `fused` can compile: a plain loop on a CPU, and XLA's parallel scatter elsewhere."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.kernels.device import on_cpu
from jaxopt_global.kernels.linalg import at, repeat

_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "min": jnp.minimum,
    "max": jnp.maximum,
    "add": jnp.add,
    "set": lambda old, new: new,
}


def scatter(how: str, table: Array, index: Array, values: Array, where: Array | None = None) -> Array:
    """`table.at[index].how(values)`, for the entries that `where` marks."""
    if not on_cpu():
        return getattr(table.at[index if where is None else jnp.where(where, index, len(table))], how)(
            values, mode="drop"
        )

    def update(k: Array, table: Array) -> Array:
        old = at(table, at(index, k))
        new = _COMBINE[how](old, at(values, k))
        return _put(table, new if where is None else jnp.where(at(where, k), new, old), at(index, k))

    return repeat(len(index), update, table)


def positions(flags: Array) -> tuple[Array, Array]:
    """The indices of the true flags, in order and followed by filler, and their count."""
    size, empty = len(flags), jnp.zeros(len(flags), jnp.int32)
    if not on_cpu():
        place = jnp.cumsum(flags, dtype=jnp.int32)
        return scatter("set", empty, place - 1, jnp.arange(size, dtype=jnp.int32), flags), place[-1]

    def append(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return _put(carry[0], k, carry[1]), carry[1] + at(flags, k)

    return repeat(size, append, (empty, jnp.int32(0)))


def _put(table: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)
