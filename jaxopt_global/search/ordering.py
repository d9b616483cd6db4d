"""Brings the lowest bounds of a long-running part to the top of the stack.

Depth first alone can stay in a poor region, and leaves the bound where it was when a limit stops it.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.device import Room, follows_top_part
from jaxopt_global.backend.fusing import fused, stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.scatter import rough_order

_FIRST_BLOCKS = 8  # a part that has had fewer is left alone
_NEAR_BLOCKS = 3


def reordered(room: Room, state: Any) -> Array:
    """Returns the cells of a pool after a round, with all those of the part on top sorted."""

    def sort(cells: Array) -> Array:
        start = jnp.maximum(state.size - _most_nodes(room), 0)
        rows = start + jnp.arange(_most_nodes(room), dtype=jnp.int32)
        order = lax.sort_key_val(_keys(room, state, cells, rows), rows)[1]
        return lax.dynamic_update_slice_in_dim(cells, la.take(cells, order), start, 0)

    return lax.cond(fused(functools.partial(_is_due, room))(state), sort, lambda cells: cells, state.cells)


def reordered_near_top(room: Room, state: Any) -> Array:
    """After each block, a CPU can afford to sort the top few together with a deeper one. Those take turns."""
    width, near = room.width, _NEAR_BLOCKS * room.width
    if not follows_top_part() or near + width > room.capacity:
        return state.cells

    def sort(_: Array, cells: Array) -> Array:
        start, steps = jnp.maximum(state.size - near, width), la.at(state.steps, la.at(state.part, state.size - 1))
        depth = jnp.maximum(jnp.minimum(start, steps) // width, 1)
        deep = jnp.maximum(start - width * (1 + lax.rem(steps // width, depth)), 0)
        rows = stored(
            jnp.concatenate([deep + np.arange(width, dtype=np.int32), start + np.arange(near, dtype=np.int32)])
        )
        moved = stored(la.take(cells, la.take(rows, rough_order(stored(_keys(room, state, cells, rows))))))
        cells = lax.dynamic_update_slice_in_dim(cells, moved[:width], deep, 0)
        return lax.dynamic_update_slice_in_dim(cells, moved[width:], start, 0)

    return la.repeat(_is_due(room, state).astype(jnp.int32), sort, state.cells)


def _most_nodes(room: Room) -> int:
    """Best first widens the stack, so it stops while half the part's room is left."""
    return max(1, room.capacity // 2)


def _is_due(room: Room, state: Any) -> Array:
    top = la.at(state.part, state.size - 1)

    def has_over(count: int) -> Array:
        return (state.size > room.width + count) & (la.at(state.part, jnp.maximum(state.size - 1 - count, 0)) == top)

    has_lasted = la.at(state.steps, top) >= _FIRST_BLOCKS * room.width
    return has_lasted & has_over(room.width) & ~has_over(_most_nodes(room) - 1)


def _keys(room: Room, state: Any, cells: Array, rows: Array) -> Array:
    """Returns keys for rows in rising order. A stable sort by them moves only the nodes of the part on top."""
    most, top = jnp.finfo(cells.dtype).max, la.at(state.part, state.size - 1)
    own = (rows >= room.width) & (rows < state.size) & (la.take(state.part, rows) == top)
    bounds = cells.at[rows, cells.shape[1] - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where(own, jnp.clip(-bounds, -most, most), jnp.where(rows < state.size, -jnp.inf, jnp.inf))
