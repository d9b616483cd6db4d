"""Which chunks of a checkpoint a sweep takes over, and which it only checks its own results against."""

from collections.abc import Iterator

import numpy as np

from jaxopt_global.core.status import Status
from jaxopt_global.sweeps.checkpoint import Checkpoint, Chunk

Arrays = dict[str, np.ndarray]  # by their path in the result's pytree


class Resumption:
    """A chunk whose program cannot be compared, as after an upgrade, may hold another function's results.

    So its rows are solved again. What it stores only serves to tell a user who has picked another problem's folder.
    """

    def __init__(self, store: Checkpoint, results: Arrays, finished: np.ndarray) -> None:
        self._store, self._results, self._finished = store, results, finished
        self._stored: Arrays = {}  # of the chunks that are not taken over
        self._is_due = np.zeros_like(finished)  # to be checked against those
        self._may_differ, self._is_saving = 0, True

    def own_chunks(self) -> Iterator[Chunk]:
        """The caller is to mark their rows as finished."""
        for chunk in self._store.chunks():
            is_own = self._store.identity.can_compare_programs(chunk.identity)
            alike = {name for name, array in chunk.results.items() if self._fits(name, array, len(chunk.rows))}
            # Another release may have fewer fields, and other statistics.
            needed = {*self._results, *chunk.results} if is_own else {n for n in chunk.results if ".stats[" not in n}
            if not alike >= needed:
                raise self._store.refusal("another problem")
            if is_own:
                yield chunk
                continue
            if not self._is_due.any():
                self._stored = {name: np.zeros_like(self._results[name]) for name in needed}
            self._stored = {name: array for name, array in self._stored.items() if name in needed}
            for name, array in self._stored.items():
                array[chunk.rows] = chunk.results[name]
            self._is_due[chunk.rows] = True
        self._is_due &= ~self._finished
        self._may_differ = self._is_due.sum() // 2  # ties may fall otherwise, and a release may mend a derivative

    def _fits(self, name: str, array: np.ndarray, count: int) -> bool:
        own = self._results.get(name)
        return own is not None and (array.shape, array.dtype) == ((count, *own.shape[1:]), own.dtype)

    def prepare(self) -> None:
        """Fails now if new rows could not be saved. A folder that has all the rows may be read-only."""
        if self._finished.all():
            return
        try:
            self._store.check_writable()
        except OSError:
            if not (self._finished | self._is_due).all():
                raise
            self._is_saving = False

    def save(self, rows: np.ndarray, found: Arrays) -> None:
        self.check(rows)
        if self._is_saving:
            self._store.save(rows, found)

    def check(self, rows: np.ndarray) -> None:
        """No proof may contradict a stored one, and most results without a proof must be close."""
        rows = rows[self._is_due[rows]]
        if not len(rows):
            return
        self._is_due[rows] = False
        both = {name: np.stack([array[rows], self._results[name][rows]]) for name, array in self._stored.items()}
        verdicts = [
            judge({key.removeprefix(prefix): pair for key, pair in both.items() if key.startswith(prefix + ".")})
            for field, judge in ((".bound", _judge_solutions), (".unique", _judge_points))
            for prefix in (name.removesuffix(field) for name in both if name.endswith(field))
            if prefix + ".status" in both
        ] or [(False, _differs(pair)) for pair in both.values()]
        self._may_differ -= np.any([differs for _, differs in verdicts], 0).sum()
        if self._may_differ < 0 or any(is_refuted for is_refuted, _ in verdicts):
            self._store.withdraw()
            raise self._store.refusal("another problem")


def _differs(pair: np.ndarray) -> np.ndarray:
    """For each row."""
    return ~np.isclose(pair[0], pair[1], 1e-3, 1e-3, equal_nan=True).all(tuple(range(1, pair.ndim - 1)))


def _judge_solutions(both: Arrays) -> tuple[bool, np.ndarray]:
    """Whether a value beats the other's bound, and the rows in which local values differ."""
    values, bounds = both[".value"], both[".bound"]
    sign = -1 if (bounds > values).any() else 1  # a maximum's bound is above it
    tolerance = 1e3 * np.finfo(values.dtype).eps + 1e-6
    beats = (sign * values < sign * bounds[::-1]) & ~np.isclose(values, bounds[::-1], tolerance, tolerance)
    return bool(beats.any()), _differs(np.where((both[".status"] == Status.LOCAL).any(0), values, 0))


def _judge_points(both: Arrays) -> tuple[bool, np.ndarray]:
    """Where both lists are complete and all unique, they must hold the same points."""
    found, is_complete = both[".found"], np.isin(both[".status"], [Status.OPTIMAL, Status.INFEASIBLE])
    is_decided = (is_complete & (both[".unique"] == found).all(-1)).all(0)
    places = (
        pair[:, is_decided[..., None] & found[0]] for name, pair in both.items() if name.startswith((".x", ".value"))
    )
    is_refuted = (found[0] != found[1])[is_decided].any() or any(_differs(pair).any() for pair in places)
    return bool(is_refuted), np.zeros(found.shape[1], bool)
