"""Which chunks of a checkpoint a sweep may take over."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxopt_global.core.status import Status
from jaxopt_global.sweeps.checkpoint import Checkpoint, Chunk


def stored_chunks(
    store: Checkpoint, results: dict[str, np.ndarray], solve_again: Callable[[np.ndarray], Any]
) -> Iterator[Chunk]:
    """After an upgrade the traced programs differ anyway, so one chunk is solved again and must agree."""
    checked = {store.identity}
    for chunk in store.chunks():
        count = len(chunk.rows)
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
        if chunk.identity not in checked and not _agree(chunk.results, solve_again(chunk.rows)):
            raise store.refusal("another problem")
        checked.add(chunk.identity)
        yield chunk


def _agree(old: dict[str, np.ndarray], new: dict[str, np.ndarray]) -> bool:
    """Solutions agree if neither's value beats the other's bound. Any other results must be close."""
    old = {name: array[: len(new[name])] for name, array in old.items()}
    prefixes = [name.removesuffix(".bound") for name in new if name.endswith(".bound")]
    if not prefixes:
        return all(np.allclose(old[name], new[name], 1e-3, 1e-3, equal_nan=True) for name in new)
    for prefix in prefixes:
        values, bounds, statuses = (
            np.stack([old[prefix + f], new[prefix + f]]) for f in (".value", ".bound", ".status")
        )
        sign = -1 if (bounds > values).any() else 1  # a maximum's bound is above it
        others = np.where(statuses == Status.LOCAL, values, bounds)[::-1]
        tolerance = 1e3 * np.finfo(values.dtype).eps + 1e-6
        if ((sign * values < sign * others) & ~np.isclose(values, others, tolerance, tolerance)).any():
            return False
    return True
