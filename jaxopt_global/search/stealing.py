"""Divides the nodes of a long search among several pools, and merges what those have found. It runs on the host."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxopt_global.search.multistart_schedule import retired
from jaxopt_global.search.pool import PoolState


def in_agreement(pools: Sequence[PoolState], earlier_steps: np.ndarray) -> list[PoolState]:
    """Returns the pools, each with the best points, the lost bounds, the statuses and the steps of them all.

    They had all taken `earlier_steps` when they last agreed.
    """
    x, value, bound, status, steps = (
        np.stack([getattr(pool, name) for pool in pools]) for name in ("x", "value", "bound", "status", "steps")
    )
    known = {
        "x": x[value.argmin(0), np.arange(len(earlier_steps))],
        "value": value.min(0),
        "bound": bound.min(0),
        "status": status.max(0),
        "steps": earlier_steps + (steps - earlier_steps).sum(0, dtype=steps.dtype),
    }
    return [dataclasses.replace(pool, **known) for pool in pools]


def summary(pools: Sequence[PoolState], earlier_steps: np.ndarray, width: int) -> PoolState:
    """Returns a pool with the same result as all these together. It holds only the lowest node of each part."""
    lowest: dict[int, np.ndarray] = {}
    for rows, part in (_nodes(pool, width) for pool in pools):
        starts = np.flatnonzero(np.diff(part, prepend=-1))  # the nodes of a part are adjacent
        for start, own in zip(starts, np.split(rows, starts[1:])):
            row = own[own[:, -1].argmin()]
            lowest[part[start]] = min(lowest.get(part[start], row), row, key=lambda row: row[-1])
    first, parts = in_agreement(pools, earlier_steps)[0], sorted(lowest)
    rows = np.reshape([lowest[part] for part in parts], (-1, first.cells.shape[1]))
    return _holding(_copied(first), rows, np.array(parts), width)


def shared_out(pools: Sequence[PoolState], most: int, width: int, may_share: np.ndarray) -> list[PoolState]:
    """Lets each empty pool steal every other node of the part on top of the fullest one.

    Args:
        pools: they must be in agreement. Only the first runs multistarts, so it is kept even if it is empty.
        most: the number of pools that there may be.
        width: of a block.
        may_share: marks the parts whose nodes may be stolen.

    Returns:
        The pools, which hold the same nodes as before.
    """
    pools = [pool for k, pool in enumerate(pools) if k == 0 or pool.size > width]

    def spare(pool: PoolState) -> int:
        part = _nodes(pool, width)[1]
        return int((part == part[-1]).sum()) if len(part) and may_share[part[-1]] else 0

    counts = list(map(spare, pools))
    for thief in [0] * bool(pools[0].size == width) + list(range(len(pools), most)):
        if counts[victim := int(np.argmax(counts))] < 2 * width:
            break
        if thief:
            fresh = _copied(pools[victim])
            pools.append(dataclasses.replace(fresh, schedule=fresh.schedule and retired(fresh.schedule)))
            counts.append(0)
        rows, part = _nodes(pools[victim], width)
        stolen = (part == part[-1]) & (np.arange(len(part)) % 2 == 0)
        for k, own in ((thief, stolen), (victim, ~stolen)):
            pools[k] = _holding(pools[k], rows[own], part[own], width)
            counts[k] = spare(pools[k])
    return pools


def _nodes(pool: PoolState, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the open nodes, and the part of each. Below them lies a block of padding."""
    return np.asarray(pool.cells)[width : int(pool.size)], np.asarray(pool.part)[width : int(pool.size)]


def _holding(pool: PoolState, rows: np.ndarray, part: np.ndarray, width: int) -> PoolState:
    """Returns the pool with these nodes in place of its own."""
    cells, owners = np.full(pool.cells.shape, -np.inf, pool.cells.dtype), np.zeros(pool.part.shape, pool.part.dtype)
    cells[width : width + len(rows)], owners[width : width + len(rows)] = rows, part
    return dataclasses.replace(pool, cells=cells, part=owners, size=np.int32(width + len(rows)))  # type: ignore[arg-type]


def _copied(pool: PoolState) -> PoolState:
    """Copies all but the stack, which `_holding` replaces. A step overwrites the JAX arrays that it is given."""
    copy = jax.tree.map(np.array, dataclasses.replace(pool, cells=None, part=None))  # type: ignore[arg-type]
    return dataclasses.replace(copy, cells=pool.cells, part=pool.part)
