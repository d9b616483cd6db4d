"""What a user may ask of a solve that the host runs: a time limit, and a report of its progress."""

import contextlib
import math
import numbers
import sys
import threading
from collections.abc import Callable, Iterator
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


@contextlib.contextmanager
def compiling_notice(watch: Watch, waited: float) -> Iterator[None]:
    """Says that a solve is compiling, once that has taken a while. It has already `waited` for so many seconds."""
    if not (watch.has_outer_bar or (is_interactive() if watch.progress is None else watch.progress is True)):
        yield
        return
    bars: list[Any] = []
    # Tracing keeps the main thread busy, so another one must show it.
    timer = threading.Timer(
        max(_QUIET_SECONDS - waited, 0), lambda: bars.append(progress_bar(bar_format="compiling...", leave=False))
    )
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        for bar in bars:
            bar.close()


class Reporter:
    """Shows how a search stands after each slice of it. Leaving its context ends the line."""

    def __init__(self, watch: Watch) -> None:
        self._progress, self._sign = watch.progress, watch.sign
        self._bar: Any = None

    def __call__(self, found: State, seconds: float) -> None:
        """Reports the nodes of all instances, with the value and the gap of the one whose gap is widest."""
        if not (seconds >= _QUIET_SECONDS and is_interactive() if self._progress is None else self._progress):
            return
        values, bounds = np.ravel(found.value), np.ravel(found.bound)
        with np.errstate(invalid="ignore"):
            gaps = np.where(np.isfinite(values), np.maximum(values - bounds, 0), np.where(bounds < np.inf, np.inf, 0))
        nodes, widest = int(np.sum(np.asarray(found.steps), dtype=np.int64)), gaps.argmax()
        value, gap = self._sign * float(values[widest]), float(gaps[widest])
        if callable(self._progress):
            self._progress(nodes, value, gap)
            return
        text = f"{nodes:,} nodes" + (f", value {value:.8g}, gap {gap:.2g}" if math.isfinite(value) else "")
        self._bar = progress_bar(bar_format="{desc}") if self._bar is None else self._bar
        self._bar.set_description_str(f"{text}, {seconds:.0f} s")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
