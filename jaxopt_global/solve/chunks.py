"""Divides a large batch into chunks, which the cores take in turn. Sizes alone decide, and not the number of cores."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_global.backend.cores import core_count, in_threads
from jaxopt_global.solve.arguments import Mapped
from jaxopt_global.solve.neighbours import neighbours_together
from jaxopt_global.solve.runners import Host

WIDEST = 4096  # instances; groups gain little from more
_ENOUGH_CHUNKS = 256  # to keep the cores of any machine busy until near the end


class Chunking(NamedTuple):
    """Says how a class of problems is best divided."""

    fewest: int  # instances that take far longer than the Python around them
    forms_groups: bool = False  # so a chunk should hold neighbours

    def width(self, total: int) -> int:
        """Returns a power of two, so that jobs of many lengths share their stages."""
        return 1 << min(max(self.fewest, total // _ENOUGH_CHUNKS, 1), WIDEST).bit_length() - 1

    def chunks(self, leaves: list[Any], rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
        """Yields those rows of the leaves, so many at a time."""
        return neighbours_together(leaves if self.forms_groups else [], rows, width)


UNDIVIDED = Chunking(WIDEST, forms_groups=True)  # for a device that takes as much at a time as it can get


def on_the_host(leaf: Any) -> Any:
    """Returns a NumPy array, unless the leaf holds random keys."""
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key else np.asarray(leaf)


def in_chunks(host: Host, task: Any, problem: Mapped, size: int | None) -> Any:
    """Returns the results of a task for a batch of that size."""
    chunking = task.chunking(problem.tree, size) if size and size > 1 and host.has_threads else None
    if not (size and chunking) or size <= (width := chunking.width(size)):
        return host.awaited(host.run(task, problem, size))
    leaves, tree = jax.tree.flatten(problem.tree)
    own = {k: on_the_host(leaf) for k, leaf in enumerate(leaves) if problem.axes[k] == 0}
    common = {k: jax.device_put(leaf) for k, leaf in enumerate(leaves) if k not in own}

    def solved(rows: np.ndarray) -> Any:
        # The filler repeats the rows in turn, so that one hard instance is not multiplied.
        index = np.resize(rows, width)
        chunk = [jax.device_put(own[k][index]) if k in own else common[k] for k in range(len(leaves))]
        found = host.awaited(host.run(task, Mapped(jax.tree.unflatten(tree, chunk), problem.axes), width))
        return jax.tree.map(lambda result: np.asarray(result)[: len(rows)], found)

    chunks, results = chunking.chunks(list(own.values()), np.arange(size), width), None
    with contextlib.closing(in_threads(solved, chunks, min(core_count(), -(-size // width)))) as finished:
        for rows, found in finished:
            results = results or jax.tree.map(lambda a: np.empty((size, *a.shape[1:]), a.dtype), found)
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found)):
                whole[rows] = part
    return jax.device_put(results)
