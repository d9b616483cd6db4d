"""Brings the lowest bounds of a long-running lane to the top of the stack.

Depth first alone can stay in a poor region, and leaves the bound where it was when a limit stops it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.kernels.device import Room
from jaxopt_global.kernels.linalg import at, take
from jaxopt_global.kernels.loops import pays_to_branch

_FIRST_BLOCKS = 8  # a lane that has had fewer is left alone
_NEAR_BLOCKS = 4


def reordered(room: Room, state: Any) -> Array:
    """The cells of a pool. The lane on top is sorted whole after each round, and on a CPU its top after each block."""
    whole, near = max(1, room.capacity // 2), _NEAR_BLOCKS * room.width
    windows = [min(near, whole), whole] if pays_to_branch() else [whole]

    def choice(state: Any) -> Array:
        top = at(state.lane, state.size - 1)

        def has_over(count: int) -> Array:
            return (state.size > room.width + count) & (at(state.lane, jnp.maximum(state.size - 1 - count, 0)) == top)

        # Best first widens the stack, so it stops while half the lane's room is left.
        due = has_over(room.width) & ~has_over(whole - 1) & (at(state.steps, top) >= _FIRST_BLOCKS * room.width)
        return jnp.where(due, jnp.where(state.blocks == 0, len(windows), len(windows) - 1), jnp.int32(0))

    def sort(window: int, cells: Array) -> Array:
        start = jnp.maximum(state.size - window, 0)
        rows, lane = (lax.dynamic_slice_in_dim(a, start, window) for a in (cells, state.lane))
        row = start + jnp.arange(window, dtype=jnp.int32)
        own = (row >= room.width) & (row < state.size) & (lane == at(state.lane, state.size - 1))
        key = jnp.where(own, -rows[:, -1], jnp.where(row < state.size, -jnp.inf, jnp.inf))
        return lax.dynamic_update_slice_in_dim(cells, take(cells, lax.sort_key_val(key, row)[1]), start, 0)

    sorts = [lambda cells, window=window: sort(window, cells) for window in windows]
    return lax.switch(choice(state), [lambda cells: cells, *sorts], state.cells)
