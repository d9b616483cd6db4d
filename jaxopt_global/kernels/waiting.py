"""Waits for XLA in a way that Ctrl-C can end.

XLA neither compiles nor runs with an eye on signals. So that work goes to another thread, and long loops run in
short slices, of which at most one is left behind.
"""

import atexit
import contextlib
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, NoReturn, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_GLANCE = 0.1  # seconds between looks at anything else that could end the wait
_SLICE = 0.2  # seconds; long beside the cost of a call, and short for a person
_MOST_GROWTH = 8  # of a slice over the last, since the steps of a search differ in cost
_GRACE = 0.5  # seconds that work left behind may delay an exit on Ctrl-C

_workers: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
_executables: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


class Stranded(RuntimeError):
    """After this error, an orderly exit would wait for something that never comes."""


def in_background(work: Callable[[], T]) -> Future[T]:
    """JAX's context managers do not reach that thread, so `work` must not trace."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    worker = threading.Thread(target=run, daemon=True)
    _workers.add(worker)
    worker.start()
    return future


def interruptibly(work: Callable[[], T], check: Callable[[], None] = lambda: None) -> T:
    """The result of `work`. `check` may raise, to give it up."""
    future = in_background(work)
    while not wait([future], _GLANCE).done:
        check()
    return future.result()


def compiled(jitted: Any, *args: Any, check: Callable[[], None] = lambda: None, **static: Any) -> Callable[..., Any]:
    """`jitted` for arguments like these, which must be on their devices. It returns once its results are ready."""
    traced = jitted.trace(*args, **static)
    known = _executables.setdefault(traced.jaxpr, {})
    places = jax.config.jax_default_device, *(leaf.sharding for leaf in jax.tree.leaves(args))  # type: ignore[attr-defined]
    if places not in known:
        known[places] = interruptibly(traced.lower().compile, check)
    return waited_for(known[places], check)


def waited_for(executable: Any, check: Callable[[], None] = lambda: None) -> Callable[..., Any]:
    return lambda *values: interruptibly(lambda: jax.block_until_ready(executable(*values)), check)


class Pace:
    """How many steps to take in the next slice."""

    def __init__(self, first: int) -> None:
        self.steps = np.int32(first)

    def timed(self, run: Callable[[np.int32], T], seconds_left: float = np.inf) -> T:
        start = time.monotonic()
        result = run(self.steps)
        took = max(time.monotonic() - start, 1e-6)
        growth = min(min(_SLICE, seconds_left - took) / took, _MOST_GROWTH)
        self.steps = np.int32(np.clip(int(self.steps) * growth, 1, 2**30))
        return result


def exit_now(code: int) -> NoReturn:
    """Ends the process without waiting for XLA or for other hosts."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    os._exit(code)


@atexit.register
def _end_workers() -> None:
    """XLA can crash if Python shuts down around it. So wait for it, unless the program is ending on Ctrl-C."""
    uncaught = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)
    if isinstance(uncaught, Stranded):
        exit_now(1)
    interrupted = isinstance(uncaught, KeyboardInterrupt)
    for worker in list(_workers):
        worker.join(_GRACE if interrupted else None)
        if worker.is_alive():
            exit_now(130)
