"""Waits for XLA in a way that Ctrl-C can end.

XLA neither compiles nor runs with an eye on signals. So that work goes to another thread, and long loops run in
short slices, of which at most one is left behind.
"""

import atexit
import contextlib
import contextvars
import os
import queue
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import NoReturn, TypeVar

import numpy as np

T = TypeVar("T")

_GLANCE = 0.1  # seconds between looks at anything else that could end the wait
_SLICE = 0.2  # seconds; long beside the cost of a call, and short for a person
_MOST_GROWTH = 8  # of a slice over the last, since the steps of a search differ in cost
_GRACE = 0.5  # seconds that work left behind may delay an exit on Ctrl-C

_workers: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
_check: contextvars.ContextVar[Callable[[], None]] = contextvars.ContextVar("check", default=lambda: None)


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


def interruptibly(work: Callable[[], T]) -> T:
    """Returns the result of `work`, unless Ctrl-C or the check of `checked_by` gives it up."""
    if threading.current_thread() not in _workers:
        return wait_for(in_background(work)).result()
    _check.get()()  # nothing waits for a worker, so it need only begin no more
    return work()


def wait_for(future: Future[T]) -> Future[T]:
    """Returns the future once it is done, with the same ways out."""
    _check.get()()
    while not wait([future], _GLANCE).done:
        _check.get()()
    return future


def next_from(messages: queue.SimpleQueue[T]) -> T:
    """Returns the next message, with the same ways out."""
    while True:
        _check.get()()
        with contextlib.suppress(queue.Empty):
            return messages.get(timeout=_GLANCE)


@contextlib.contextmanager
def checked_by(check: Callable[[], None]) -> Iterator[None]:
    """In this context `check` is called during every wait, and may raise to end it."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


class Pace:
    """Holds the number of steps to take in the next slice."""

    def __init__(self, first: int) -> None:
        self.steps = np.int32(first)

    def adjust(self, took: float, seconds_left: float) -> None:
        """Learns from a slice that took so many seconds."""
        growth = min(min(_SLICE, seconds_left) / max(took, 1e-6), _MOST_GROWTH)
        self.steps = np.int32(min(max(int(self.steps) * growth, 1), 2**30))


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
