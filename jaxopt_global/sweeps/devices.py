"""Spreads a chunk over the local devices, and results over the hosts."""

import functools
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from jaxopt_global.core.function import Function

_SHARED_ROWS = 2**16  # exchanged between hosts at a time


def solve_rows(function: Function, leaves: list[Any], rows: slice, width: int) -> list[np.ndarray]:
    """The results of some rows. Every call has `width` of them, so that there is one compilation."""
    devices, count = tuple(jax.local_devices()), rows.stop - rows.start
    width = -(-width // len(devices)) * len(devices)
    # The filler repeats the rows in turn, so that one hard instance is not multiplied.
    index = rows.start + np.arange(width) % count
    results = _on_devices(function, [leaf[index] for leaf in leaves], devices)
    return [np.asarray(result)[:count] for result in results]


@functools.partial(jax.jit, static_argnames="devices")
def _on_devices(function: Function, leaves: list[Any], devices: tuple[Any, ...]) -> list[Any]:
    def solve_all(function: Function, leaves: list[Any]) -> list[Any]:
        return jax.vmap(function.outputs)(*leaves)

    if len(devices) == 1:
        return solve_all(function, leaves)
    # Unlike a sharded `jit`, this lets each device's loops end on their own.
    mesh, split = Mesh(np.array(devices), "rows"), PartitionSpec("rows")
    return jax.shard_map(solve_all, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)(
        function, leaves
    )


def share(results: list[np.ndarray], finished: np.ndarray) -> None:
    """Gives every host the rows that any host has finished, in place."""
    if jax.process_count() == 1:
        return
    for start in range(0, len(finished), _SHARED_ROWS):
        rows = slice(start, start + _SHARED_ROWS)
        flags, *blocks = multihost_utils.process_allgather([array[rows] for array in (finished, *results)])
        for result, block in zip(results, blocks):
            result[rows] = block[flags.argmax(0), np.arange(flags.shape[1])]
        finished[rows] = flags.any(0)
