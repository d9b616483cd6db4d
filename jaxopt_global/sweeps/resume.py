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
    """Results with a proof must not contradict each other. Any others must be close."""
    both = {name: np.stack([array[: len(new[name])], new[name]]) for name, array in old.items()}
    verdicts = [
        agree({key.removeprefix(prefix): pair for key, pair in both.items() if key.startswith(prefix)})
        for field, agree in ((".bound", _solutions_agree), (".unique", _points_agree))
        for prefix in (name.removesuffix(field) for name in both if name.endswith(field))
    ]
    return all(verdicts or (_are_close(pair) for pair in both.values()))


def _are_close(pair: np.ndarray) -> bool:
    return np.allclose(pair[0], pair[1], 1e-3, 1e-3, equal_nan=True)


def _solutions_agree(both: dict[str, np.ndarray]) -> bool:
    """Neither's value beats the other's bound."""
    values, bounds = both[".value"], both[".bound"]
    sign = -1 if (bounds > values).any() else 1  # a maximum's bound is above it
    others = np.where(both[".status"] == Status.LOCAL, values, bounds)[::-1]
    tolerance = 1e3 * np.finfo(values.dtype).eps + 1e-6
    return not ((sign * values < sign * others) & ~np.isclose(values, others, tolerance, tolerance)).any()


def _points_agree(both: dict[str, np.ndarray]) -> bool:
    """Where both lists are complete and all unique, they hold the same points."""
    found, is_complete = both[".found"], np.isin(both[".status"], [Status.OPTIMAL, Status.INFEASIBLE])
    is_settled = (is_complete & (both[".unique"] == found).all(-1)).all(0)
    places = (
        pair[:, is_settled[..., None] & found[0]] for name, pair in both.items() if name.startswith((".x", ".value"))
    )
    return bool((found[0] == found[1])[is_settled].all()) and all(map(_are_close, places))
