"""What the processes of a cluster tell each other during a sweep. A lone process tells nothing."""

import contextlib
import enum
import functools
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_global.backend.waiting import Stranded, checked_by, in_background, interruptibly
from jaxopt_global.jaxpr.insides import multihost_utils

_BEAT = 0.5  # seconds
_SHARED_BYTES = 2**23  # from each host at a time
_ADVICE = "Finished chunks are kept if there is a checkpoint; run the same job again to resume."


class _Pulse(enum.IntEnum):
    WORKING = 0
    DONE = 1
    FAILED = 2


class Hosts:
    def __init__(self) -> None:
        self.count, self.own = jax.process_count(), jax.process_index()
        self._beats: Future[None] | None = None
        if self.count > 1:
            interruptibly(_wait_for_all)

    def gather(self, numbers: Any) -> np.ndarray:
        """That array from each host."""
        return interruptibly(lambda: _gather(np.asarray(numbers))) if self.count > 1 else np.asarray(numbers)[None]

    def share(self, results: list[np.ndarray], finished: np.ndarray) -> None:
        """Gives every host the rows that any host has finished, in place."""
        if self.count == 1:
            return
        flags, tables = self.gather(finished), [result for result in results if result.size]
        source, step = flags.argmax(0), max(1, _SHARED_BYTES // max(1, sum(table[:1].nbytes for table in tables)))
        for start in range(0, len(finished), step):
            rows = slice(start, start + step)
            for table in tables if flags[:, rows].any() and not flags[:, rows].all() else ():
                table[rows] = self.gather(table[rows])[source[rows], np.arange(len(source[rows]))]
        finished |= flags.any(0)

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """For work that takes each host its own time. All leave together, or all fail.

        A collective gives up on a late host, so the hosts keep exchanging a pulse. That also shows a lost one soon.
        """
        if self.count == 1:
            yield
            return
        ended, outcome = threading.Event(), _Pulse.FAILED

        def beat() -> None:
            while True:
                pulses = _gather(np.array(outcome if ended.wait(_BEAT) else _Pulse.WORKING, np.uint8))
                if (pulses == _Pulse.FAILED).any():
                    raise Stranded(f"process {pulses.argmax()} of the sweep has failed or was stopped. {_ADVICE}")
                if (pulses == _Pulse.DONE).all():
                    return

        self._beats = beats = in_background(beat)
        try:
            with checked_by(self._check):
                yield
            outcome = _Pulse.DONE
        finally:
            ended.set()
            wait([beats], 2 * _BEAT)
        interruptibly(beats.result)

    def _check(self) -> None:
        """Raises if another host is gone."""
        if self._beats is not None and self._beats.done():
            self._beats.result()


def _wait_for_all() -> None:
    """This barrier has no time limit, where the first collective allows 30 s to connect."""
    with multihost_utils.live_devices(jax.devices()) as alive:
        if len(alive) < jax.device_count():
            raise Stranded(f"another process of the sweep has died. {_ADVICE}")


@functools.cache
def _exchange() -> tuple[NamedSharding, Any]:
    """Over one device of each host, since hosts need not have as many."""
    firsts = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([firsts[k] for k in sorted(firsts)]), "hosts")
    everywhere = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("hosts")), everywhere


def _gather(array: np.ndarray) -> np.ndarray:
    """As bytes, which no setting of precision can change."""
    (by_host, everywhere), raw = _exchange(), np.frombuffer(array.tobytes(), np.uint8)[None]
    try:
        rows = jax.make_array_from_process_local_data(by_host, raw)
        return np.asarray(everywhere(rows).addressable_data(0)).view(array.dtype).reshape(-1, *array.shape)
    except (RuntimeError, ValueError) as error:
        raise Stranded(f"the connection to another process of the sweep was lost. {_ADVICE}") from error
