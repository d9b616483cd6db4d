"""`sweep`: `vmap` for batches of any size."""

import contextlib
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_global.backend.cores import core_count, in_threads
from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.core.function import Function, trace
from jaxopt_global.core.solution import Result
from jaxopt_global.jaxpr.insides import Tracer
from jaxopt_global.solve.chunks import UNDIVIDED, WIDEST, Chunking, on_the_host
from jaxopt_global.solve.runners import Host
from jaxopt_global.solve.shapes import will_be_cut
from jaxopt_global.solve.watch import Watch, Watcher, is_interactive
from jaxopt_global.sweeps.checkpoint import Checkpoint
from jaxopt_global.sweeps.devices import ChunkSolver, chunking_of
from jaxopt_global.sweeps.hosts import Hosts
from jaxopt_global.sweeps.identity import Identity, identify
from jaxopt_global.sweeps.progress import ProgressBar
from jaxopt_global.sweeps.resume import Resumption


@keeping_interrupts()
def sweep(
    solve: Callable[[Any], Any],
    params: Any,
    *,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[int, int], None] | None = None,
) -> Any:
    """Computes `jax.vmap(solve)(params)` in chunks, on all cores or local devices, and on all hosts.

    Args:
        solve: takes the parameters of one instance, and returns any pytree of arrays.
        params: a pytree of arrays with the same leading axis.
        chunk_size: instances that a core solves at a time, or all the devices together. It bounds the memory.
            The default is up to 4,096 for each.
        checkpoint: a folder for finished chunks. The same call resumes from it; another sweep gets a `ValueError`.
        progress: whether to show a bar and a summary by status (by default, on a terminal or in a notebook), or a
            function to call with the numbers done and in all.

    Returns:
        The results of `solve`, each with a leading axis over the instances.

    >>> jg.sweep(lambda p: jg.solve_lp(p, lb=0, ub=1), np.array([[1.0], [-2.0]])).value.tolist()
    [0.0, -2.0]
    """
    leaves, tree = _host_leaves(params)
    total = len(leaves[0])
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size >= 1):
        raise ValueError(f"chunk_size must be a whole number, at least 1, got {chunk_size!r}")
    hosts = Hosts()
    shown = (is_interactive() and hosts.own == 0) if progress is None else progress
    with hosts.apart():
        function, shapes = _traced(solve, leaves, tree)
        identity = identify(function, leaves) if checkpoint is not None or hosts.count > 1 else None
    results = _Results(shapes, total)
    host = Host(jax.local_devices(), Watcher(Watch(has_outer_bar=shown is True)), total)
    chunking = chunking_of(function, total) if host.has_threads else UNDIVIDED
    chunking, widths = _agreed(hosts, chunking, total, chunk_size, identity)
    solve_rows = ChunkSolver(function, leaves, widths[hosts.own], host)
    resumed = None
    with hosts.apart():
        if checkpoint is not None and identity is not None:
            resumed = Resumption(Checkpoint(Path(checkpoint), identity), results.arrays, results.finished)
            for chunk in resumed.own_chunks():
                results.keep(chunk.rows, chunk.results)
    hosts.share(list(results.arrays.values()), results.finished)

    def own_chunk(turn: list[np.ndarray]) -> dict[str, np.ndarray]:
        return results.named(solve_rows(turn[hosts.own])) if len(turn[hosts.own]) else {}

    with ProgressBar() as bar:
        report = shown if callable(shown) else bar if shown else lambda done, total: None
        with hosts.apart():
            report(done := int(results.finished.sum()), total)
            if resumed is not None:
                resumed.prepare()
            left = np.flatnonzero(~results.finished)
            turns = _turns(chunking.chunks(leaves, left, min(*widths, WIDEST)), widths)
            threads = min(core_count(), -(-len(left) // sum(widths))) if host.has_threads else 1
            with contextlib.closing(in_threads(own_chunk, turns, threads)) as finished:
                for turn, found in finished:
                    if len(rows := turn[hosts.own]):
                        results.keep(rows, found)
                        if resumed is not None:
                            resumed.save(rows, found)
                    report(done := done + sum(map(len, turn)), total)
    hosts.share(list(results.arrays.values()), results.finished)
    if resumed is not None:
        with hosts.apart():
            resumed.check(np.arange(total))  # those that other hosts solved
    solved = results.release()
    if shown is True and isinstance(solved, Result):
        print(solved.summary, file=sys.stderr)
    return solved


class _Results:
    """On the host, by their path in the result's pytree."""

    def __init__(self, shapes: Any, total: int) -> None:
        paths, self._tree = jax.tree.flatten_with_path(shapes)
        self.arrays = {jax.tree_util.keystr(path): np.zeros((total, *s.shape), s.dtype) for path, s in paths}
        self.finished = np.zeros(total, bool)

    def named(self, leaves: list[np.ndarray]) -> dict[str, np.ndarray]:
        return dict(zip(self.arrays, leaves))

    def keep(self, rows: np.ndarray, found: dict[str, np.ndarray]) -> None:
        for name, array in self.arrays.items():
            array[rows] = found[name]
        self.finished[rows] = True

    def release(self) -> Any:
        """As JAX arrays. Each is let go of here once it is copied."""
        return jax.tree.unflatten(self._tree, [jax.device_put(self.arrays.pop(name)) for name in list(self.arrays)])


def _agreed(
    hosts: Hosts, chunking: Chunking, total: int, chunk_size: int | None, identity: Identity | None
) -> tuple[Chunking, list[int]]:
    """Returns one order for all hosts, and the chunk size of each. By default that follows its devices."""
    share = -(-total * jax.local_device_count() // jax.device_count())
    usual = min(chunking.width(total) * jax.local_device_count(), 1 << max(share - 1, 0).bit_length())
    width = usual if chunk_size is None else min(int(chunk_size), max(total, WIDEST))
    digest = int(identity.parameters[:15], 16) if identity else 0
    widths, groups, digests = hosts.gather([width, chunking.forms_groups, digest]).T
    if (digests != digests[0]).any():
        raise ValueError("the processes were given different params; each must pass all of them")
    return chunking._replace(forms_groups=bool(groups.any())), widths.tolist()


def _host_leaves(params: Any) -> tuple[list[Any], Any]:
    leaves, tree = jax.tree.flatten(
        params,
        is_leaf=lambda v: (
            isinstance(v, list)
            and np.asarray(v, object).size > 0
            and all(isinstance(a, int | float) for a in np.asarray(v, object).flat)
        ),
    )
    if any(isinstance(leaf, Tracer) for leaf in leaves):
        raise TypeError("sweep runs on the host, so params cannot be traced; use jax.vmap under jit and grad")
    leaves = list(map(on_the_host, leaves))
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or not leaves[0].ndim:
        raise ValueError(
            f"params must be arrays with the same leading axis, got shapes {[leaf.shape for leaf in leaves]}"
        )
    return leaves, tree


def _traced(solve: Callable[[Any], Any], leaves: list[Any], tree: Any) -> tuple[Function, Any]:
    shapes = []

    def flat(*row: Any) -> Any:
        result = jax.tree.map(jnp.asarray, solve(jax.tree.unflatten(tree, row)))
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), result))
        return jax.tree.leaves(result)

    row = [
        jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))
        for leaf in leaves
    ]
    with will_be_cut(True):
        return trace(flat, *row, is_differentiated=False), shapes[0]


def _turns(pieces: Iterator[np.ndarray], widths: list[int]) -> Iterator[list[np.ndarray]]:
    """Yields the rows of the pieces in turns. In each, every host gets one chunk, which at the end may be empty."""
    rows, edges = np.zeros(0, int), list(itertools.accumulate(widths))
    for piece in pieces:
        rows = np.concatenate([rows, piece])
        while len(rows) >= edges[-1]:
            *turn, rows = np.split(rows, edges)
            yield turn
    if len(rows):
        yield np.split(rows, edges[:-1])
