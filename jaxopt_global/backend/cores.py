"""Spreads work over the cores, with one thread for each. XLA lets go of Python's lock while it runs.

JAX's contexts belong to one thread, and so does Ctrl-C. So the workers only run what is compiled. They hand all else,
such as tracing and reports, to the thread that called them.
"""

import contextvars
import functools
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any, Generic, TypeVar

import jax

from jaxopt_global.backend.waiting import checked_by, in_background, next_from, wait_for

T = TypeVar("T")
R = TypeVar("R")

_crew: contextvars.ContextVar["_Crew[Any, Any] | None"] = contextvars.ContextVar("crew", default=None)


def core_count() -> int:
    """Returns the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[T], R], items: Iterable[T], threads: int) -> Generator[tuple[T, R], None, None]:
    """Yields each item with the result of `work`, as they finish. Closing the iterator stops the threads."""
    if threads <= 1:
        yield from ((item, work(item)) for item in items)
        return
    crew = _Crew(work, iter(items))
    try:
        for _ in range(threads):
            in_background(crew.labour)
        while threads:
            match next_from(crew.messages):
                case None:  # a thread found nothing left to take
                    threads -= 1
                case BaseException() as error:
                    raise error
                case (item, result):
                    yield item, result
                case request:
                    request()
    finally:
        crew.is_dismissed = True


def by_the_caller(function: Callable[..., R], *args: Any) -> R:
    """Returns `function(*args)`. In a thread of `in_threads`, it is the thread which waits for them that calls it."""
    if (crew := _crew.get()) is None:
        return function(*args)
    answer: Future[R] = Future()
    crew.messages.put(lambda: answer.set_result(by_the_caller(function, *args)))
    return wait_for(answer).result()


class _Crew(Generic[T, R]):
    """Holds what the threads of one job share."""

    def __init__(self, work: Callable[[T], R], items: Iterator[T]) -> None:
        self.messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.is_dismissed = False
        self._work, self._items, self._lock = work, items, threading.Lock()
        self._precision = functools.partial(jax.enable_x64, jax.config.values["jax_enable_x64"])

    def labour(self) -> None:
        _crew.set(self)
        try:
            with self._precision(), checked_by(self._check):
                while taken := self._take():
                    self.messages.put((taken[0], self._work(taken[0])))
        except BaseException as error:
            self.messages.put(error)
        else:
            self.messages.put(None)

    def _take(self) -> list[T]:
        self._check()
        with self._lock:
            return next(([item] for item in self._items), [])

    def _check(self) -> None:
        if self.is_dismissed:
            raise CancelledError
