"""What a user may ask of a solve that the host runs: a time limit, and a report of its progress."""

import contextlib
import math
import numbers
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from jaxopt_global.core.solver import State, require
from jaxopt_global.jaxpr.insides import Tracer

Progress = bool | Callable[[int, float, float], None] | None

_QUIET_SECONDS = 1.5  # a shorter search shows nothing unless asked to


class Watch(NamedTuple):
    """Holds the arguments `time_limit` and `progress` of an entry point."""

    time_limit: float | None = None
    progress: Progress = False
    sign: int = 1  # of the value that the user sees
    has_outer_bar: bool = False  # a sweep shows progress, so only compilation is left to tell of

    @property
    def needs_the_host(self) -> bool:
        return self.time_limit is not None or bool(self.progress)

    def check(self) -> None:
        """Raises an error that names an argument which is not valid."""
        limit, progress = self.time_limit, self.progress
        if limit is not None:
            is_number = isinstance(limit, numbers.Real) or getattr(limit, "shape", None) == ()
            if isinstance(limit, bool | Tracer) or not is_number:
                raise TypeError(f"time_limit must be a number of seconds, given outside jit and vmap, got {limit!r}")
            require(bool(limit >= 0), f"time_limit must be zero or more, got {limit}")
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"progress must be True, False or a function of (nodes, value, gap), got {progress!r}")

    def refusal(self) -> TypeError:
        """Returns the error for a solve whose values the host does not see."""
        name = "progress" if self.time_limit is None else "time_limit"
        return TypeError(f"{name} needs the host, so it cannot be used under jit; set max_steps instead")


def is_interactive() -> bool:
    """Says whether someone is likely to watch standard error: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(**options: Any) -> Any:
    """Returns a bar of tqdm's, which is a widget in a notebook. It is imported late, since few calls show one."""
    from tqdm.auto import tqdm

    return tqdm(**options)


class _Standing(NamedTuple):
    """Holds the nodes of some instances, with the gap and the value of the one whose gap is widest."""

    nodes: int
    gap: float
    value: float


def _standing(found: State) -> _Standing:
    values, bounds = np.ravel(found.value), np.ravel(found.bound)
    with np.errstate(invalid="ignore"):
        gaps = np.where(np.isfinite(values), np.maximum(values - bounds, 0), np.where(bounds < np.inf, np.inf, 0))
    nodes, widest = int(np.sum(np.asarray(found.steps), dtype=np.int64)), gaps.argmax()
    return _Standing(nodes, float(gaps[widest]), float(values[widest]))


class Watcher:
    """Keeps the clock of one call, and shows how it stands. Leaving its context ends the line."""

    def __init__(self, watch: Watch) -> None:
        self.watch = watch
        self._compiling = 0.0  # seconds
        self._start: float | None = None  # of the first search
        self._standings: dict[Hashable, _Standing] = {}
        self._bar: Any = None

    def seconds(self) -> float:
        """Returns the time since it was first asked, less that of compiling."""
        now = time.monotonic() - self._compiling
        self._start = now if self._start is None else self._start
        return now - self._start

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Stops the clock, and says that the solve is compiling once that has taken a while."""
        start, bars = time.monotonic(), []
        # Tracing keeps the main thread busy, so another one must show it.
        timer = threading.Timer(
            max(_QUIET_SECONDS - self._compiling, 0),
            lambda: bars.append(progress_bar(bar_format="compiling...", leave=False)),
        )
        progress = self.watch.progress
        if self.watch.has_outer_bar or (is_interactive() if progress is None else progress is True):
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()
            for bar in bars:
                bar.close()
            self._compiling += time.monotonic() - start

    def report(self, chunk: Hashable, found: State) -> float:
        """Shows the standing of all the chunks after a slice of one, and returns the seconds so far."""
        progress, seconds = self.watch.progress, self.seconds()
        if not (is_interactive() if progress is None else progress):
            return seconds
        self._standings[chunk] = _standing(found)
        nodes = sum(standing.nodes for standing in self._standings.values())
        _, gap, value = max(self._standings.values(), key=lambda standing: standing.gap)
        value *= self.watch.sign
        if callable(progress):
            progress(nodes, value, gap)
        elif progress or seconds >= _QUIET_SECONDS:
            text = f"{nodes:,} nodes" + (f", value {value:.8g}, gap {gap:.2g}" if math.isfinite(value) else "")
            self._bar = progress_bar(bar_format="{desc}") if self._bar is None else self._bar
            self._bar.set_description_str(f"{text}, {seconds:.0f} s")
        return seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
