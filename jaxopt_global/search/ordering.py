"""Brings the lowest bounds of a long-running lane to the top of the stack.

Depth first alone can stay in a poor region, and leaves the bound where it was when a limit stops it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.device import Room
from jaxopt_global.kernels.fusing import fused, stored
from jaxopt_global.kernels.loops import pays_to_branch
from jaxopt_global.kernels.scatter import rough_order

_FIRST_BLOCKS = 8  # a lane that has had fewer is left alone
_NEAR_BLOCKS = 4


def reordered(room: Room, state: Any) -> Array:
    """The cells of a pool. After a round, all those of the lane on top are sorted."""
    return lax.cond(
        fused(functools.partial(_is_due, room))(state),
        lambda cells: _sorted(room, state, cells, _most_nodes(room), lambda key: jnp.argsort(key).astype(jnp.int32)),
        lambda cells: cells,
        state.cells,
    )


def reordered_near_top(room: Room, state: Any) -> Array:
    """After each block, a CPU can afford to sort a few."""
    if not pays_to_branch():
        return state.cells
    window, times = min(_NEAR_BLOCKS * room.width, _most_nodes(room)), _is_due(room, state).astype(jnp.int32)
    return la.repeat(times, lambda _, cells: _sorted(room, state, cells, window, rough_order), state.cells)


def _most_nodes(room: Room) -> int:
    """Best first widens the stack, so it stops while half the lane's room is left."""
    return max(1, room.capacity // 2)


def _is_due(room: Room, state: Any) -> Array:
    top = la.at(state.lane, state.size - 1)

    def has_over(count: int) -> Array:
        return (state.size > room.width + count) & (la.at(state.lane, jnp.maximum(state.size - 1 - count, 0)) == top)

    has_lasted = la.at(state.steps, top) >= _FIRST_BLOCKS * room.width
    return has_lasted & has_over(room.width) & ~has_over(_most_nodes(room) - 1)


def _sorted(room: Room, state: Any, cells: Array, window: int, order: Callable[[Array], Array]) -> Array:
    """`order` must leave equal keys as they are, which keeps the rows of other lanes in their places."""
    start = jnp.maximum(state.size - window, 0)
    rows, lane = (lax.dynamic_slice_in_dim(a, start, window) for a in (cells, state.lane))
    row, most = start + jnp.arange(window, dtype=jnp.int32), jnp.finfo(cells.dtype).max
    own = (row >= room.width) & (row < state.size) & (lane == la.at(state.lane, state.size - 1))
    key = jnp.where(own, jnp.clip(-rows[:, -1], -most, most), jnp.where(row < state.size, -jnp.inf, jnp.inf))
    return lax.dynamic_update_slice_in_dim(cells, stored(la.take(cells, start + order(stored(key)))), start, 0)
