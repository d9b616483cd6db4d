"""`sweep`: `vmap` for batches of any size."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_global.core.function import Function, trace
from jaxopt_global.core.solution import Solution, count_statuses
from jaxopt_global.core.status import Status
from jaxopt_global.sweeps import devices
from jaxopt_global.sweeps.checkpoint import Checkpoint, Chunk
from jaxopt_global.sweeps.identity import identify
from jaxopt_global.sweeps.progress import ProgressBar

_ROWS_PER_DEVICE = 4096


def sweep(
    solve: Callable[[Any], Any],
    params: Any,
    *,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[int, int], None] | None = None,
) -> Any:
    """What `jax.vmap(solve)(params)` returns, computed in chunks on all local devices and all hosts.

    Args:
        params: a pytree of arrays with the same leading axis.
        chunk_size: instances solved at a time, which bounds the memory. The default is 4,096 for each device.
        checkpoint: a folder for finished chunks. The same call resumes from it; another sweep gets a `ValueError`.
        progress: whether to show a bar and a summary by status (by default, on a terminal), or a function to call
            with the numbers done and in all.

    >>> jg.sweep(lambda p: jg.solve_lp(p, lb=0, ub=1), np.array([[1.0], [-2.0]])).value.tolist()
    [0.0, -2.0]
    """
    leaves, tree = _host_leaves(params)
    total = len(leaves[0])
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size >= 1):
        raise ValueError(f"chunk_size must be a whole number, at least 1, got {chunk_size!r}")
    usual = min(
        _ROWS_PER_DEVICE * jax.local_device_count(), 1 << max(-(-total // jax.process_count()) - 1, 0).bit_length()
    )
    width = usual if chunk_size is None else min(int(chunk_size), max(total, _ROWS_PER_DEVICE))
    function, shapes = _traced(solve, leaves, tree)
    results = {
        jax.tree_util.keystr(path): np.zeros((total, *s.shape), s.dtype)
        for path, s in jax.tree.leaves_with_path(shapes)
    }
    finished, shown = (
        np.zeros(total, bool),
        (sys.stderr.isatty() and jax.process_index() == 0) if progress is None else progress,
    )
    report = shown if callable(shown) else ProgressBar() if shown else lambda done, total: None

    def solve_rows(rows: slice) -> dict[str, np.ndarray]:
        return dict(zip(results, devices.solve_rows(function, leaves, rows, width)))

    def keep(rows: slice, found: dict[str, np.ndarray]) -> None:
        for name, result in results.items():
            result[rows] = found[name]
        finished[rows] = True

    store = None if checkpoint is None else Checkpoint(Path(checkpoint), identify(function, leaves))
    if store is not None:
        for chunk in _stored_chunks(
            store, results, lambda start, stop: solve_rows(slice(start, min(stop, start + width)))
        ):
            keep(chunk.rows, chunk.results)
        devices.share(list(results.values()), finished)
    pending, done = list(_gaps(finished, width)), int(finished.sum())
    report(done, total)
    for start in range(0, len(pending), jax.process_count()):
        turn = pending[start : start + jax.process_count()]
        for rows in turn[jax.process_index() :][:1]:
            keep(rows, found := solve_rows(rows))
            if store is not None:
                store.save(rows, found)
        report(done := done + sum(rows.stop - rows.start for rows in turn), total)
    devices.share(list(results.values()), finished)
    solved = jax.tree.unflatten(
        jax.tree.structure(shapes), [jax.device_put(results.pop(name)) for name in list(results)]
    )
    if shown is True and isinstance(solved, Solution):
        print(count_statuses(solved.status), file=sys.stderr)
    return solved


def _host_leaves(params: Any) -> tuple[list[Any], Any]:
    leaves, tree = jax.tree.flatten(
        params,
        is_leaf=lambda v: (
            isinstance(v, list)
            and np.asarray(v, object).size > 0
            and all(isinstance(a, int | float) for a in np.asarray(v, object).flat)
        ),
    )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError("sweep runs on the host, so params cannot be traced; use jax.vmap under jit and grad")
    leaves = [
        leaf
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        else np.asarray(leaf)
        for leaf in leaves
    ]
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
    return trace(flat, *row), shapes[0]


def _stored_chunks(
    store: Checkpoint, results: dict[str, np.ndarray], solve_again: Callable[[int, int], Any]
) -> Iterator[Chunk]:
    """After an upgrade the traced programs differ anyway, so one chunk is solved again and must agree."""
    checked = {store.identity}
    for chunk in store.chunks():
        count = chunk.rows.stop - chunk.rows.start
        # Releases before this field did not check their derivatives.
        unchecked = {
            name: np.zeros((count, *array.shape[1:]), bool)
            for name, array in results.items()
            if name.endswith(".derivative_trusted")
        }
        chunk = chunk._replace(results=unchecked | chunk.results)
        if {name: (a.shape, a.dtype) for name, a in chunk.results.items()} != {
            name: ((count, *a.shape[1:]), a.dtype) for name, a in results.items()
        }:
            raise store.refusal("another problem")
        if chunk.identity not in checked and not _agree(chunk.results, solve_again(chunk.rows.start, chunk.rows.stop)):
            raise store.refusal("another problem")
        checked.add(chunk.identity)
        yield chunk


def _agree(old: dict[str, np.ndarray], new: dict[str, np.ndarray]) -> bool:
    """Solutions agree if neither's value is below the other's bound. Any other results must be close."""
    old = {name: array[: len(new[name])] for name, array in old.items()}
    prefixes = [name.removesuffix(".bound") for name in new if name.endswith(".bound")]
    if not prefixes:
        return all(np.allclose(old[name], new[name], 1e-3, 1e-3, equal_nan=True) for name in new)
    for prefix in prefixes:
        for first, second in ((old, new), (new, old)):
            value, bound = first[prefix + ".value"], second[prefix + ".bound"]
            bound = np.where(second[prefix + ".status"] == Status.LOCAL, second[prefix + ".value"], bound)
            if ((value < bound) & ~np.isclose(value, bound, *[1e3 * np.finfo(value.dtype).eps + 1e-6] * 2)).any():
                return False
    return True


def _gaps(finished: np.ndarray, width: int) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(finished, prepend=True, append=True)).tolist()
    for start, stop in zip(edges[::2], edges[1::2]):
        yield from (slice(first, min(first + width, stop)) for first in range(start, stop, width))
