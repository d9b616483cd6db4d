"""Runs one long search on all the cores, with a result that depends neither on their number nor on timing.

The search is divided among several pools. Each expands a fixed number of blocks on its own, which is an epoch. Then
they share their best points, and those that ran out of nodes steal some.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxopt_global.backend.cores import core_count
from jaxopt_global.search import stealing
from jaxopt_global.search.forest import Forest
from jaxopt_global.search.pool import Pool, PoolState
from jaxopt_global.solve.runners import Host, Slice

_MOST_POOLS, _MOST_BYTES = 16, 2**29  # of all their stacks
_USUAL_PATIENCE = 1024  # of an expander that has none of its own
# In units of the expander's patience: the nodes of each pool in an epoch, and those that a part must have had before
# it is shared. By then it has had its multistarts, so few nodes are expanded in vain.
_EPOCH, _LASTED = 6, 4


class Epoch(NamedTuple):
    """Holds the state of the search within an epoch."""

    pools: list[PoolState]
    blocks_left: np.ndarray  # to each pool
    earlier_steps: Any  # of each part, when the epoch began


class Epochs:
    """Advances a search in slices, as its `advance` does for one pool.

    Args:
        host: runs the threads.
        advance: expands exactly so many blocks of a pool, unless it ends sooner.
        forest: the search, with a leading axis for the instances of a batch.
    """

    def __init__(self, host: Host, advance: Callable[[PoolState, Any], Slice], forest: Forest) -> None:
        self._host, self._advance, self._forest = host, advance, forest
        self._width = forest.width(math.prod(forest.roots.shape[:-2]))
        self._patience = getattr(forest.expander, "patience", _USUAL_PATIENCE)

    def first(self, pool: PoolState) -> Epoch:
        return self._epoch([pool], _EPOCH * self._patience, None)

    def timed(self, epoch: Epoch, seconds: float, hurries: bool) -> Epoch:
        return epoch._replace(pools=[Pool().timed(epoch.pools[0], seconds, hurries), *epoch.pools[1:]])

    def __call__(self, epoch: Epoch, steps: Any) -> Slice:
        """Gives each core about so many blocks to expand."""
        left, cores = epoch.blocks_left.copy(), core_count()
        pieces = -(-left // max(steps, 1))  # equal ones keep the cores in step
        blocks = np.minimum(-(-left // np.maximum(pieces, 1)), steps)
        chosen = np.flatnonzero(blocks)[: cores * max(int(steps) // max(blocks.max(), 1), 1)].tolist() or [0]
        slices = self._host.side_by_side(lambda k: self._advance(epoch.pools[k], np.int32(blocks[k])), chosen)
        pools = list(epoch.pools)
        for k, own in zip(chosen, slices):
            pools[k], left[k] = own.state, left[k] - blocks[k]
        epoch, whole = Epoch(pools, left, epoch.earlier_steps), slices[0]
        if len(pools) > 1:
            whole = self._advance(stealing.summary(pools, epoch.earlier_steps, self._width), np.int32(0))
        goes_on = not left.any() and self._host.may_hold(whole.is_unfinished)
        return whole._replace(state=self._next(epoch) if goes_on else epoch)

    def _next(self, epoch: Epoch) -> Epoch:
        pools = stealing.in_agreement(epoch.pools, epoch.earlier_steps) if len(epoch.pools) > 1 else epoch.pools
        steps = np.array(pools[0].steps)
        allowed = np.broadcast_to(self._forest.tol.max_steps, self._forest.roots.shape[:-2]).ravel() - steps
        may_share = (steps >= _LASTED * self._patience) & (allowed > 0)
        # A new pool has to touch its memory, so their number grows only as the search goes on.
        most = min(4 * len(pools), _MOST_POOLS, _MOST_BYTES // pools[0].cells.nbytes)
        pools = stealing.shared_out(pools, most, self._width, may_share)
        if len(pools) == 1:
            return self.first(pools[0])
        # No pool sees the steps of the others, so epochs shorten towards the limit on steps.
        tops = [np.asarray(pool.part)[int(pool.size) - 1] for pool in pools]
        shares = [allowed[part] // len(pools) for part in tops if allowed[part] > 0]
        return self._epoch(pools, min([_EPOCH * self._patience, *shares]), steps)

    def _epoch(self, pools: list[PoolState], nodes: int, steps: Any) -> Epoch:
        return Epoch(pools, np.full(len(pools), max(1, int(nodes) // self._width)), steps)
