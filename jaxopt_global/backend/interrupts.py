"""Keeps a Ctrl-C that Python would drop.

Python discards an exception raised in a finaliser or in a callback of the garbage collector. JAX has such a callback,
and tracing collects so often that many signals land in it.
"""

import _thread
import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_PAUSE = 0.05  # seconds for the main thread to leave the place that dropped it


@contextlib.contextmanager
def keeping_interrupts() -> Iterator[None]:
    """A dropped `KeyboardInterrupt` is sent again, until it lands where it can be raised. Also a decorator."""
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield
        return
    report = sys.unraisablehook

    def on_dropped(dropped: Any) -> None:
        if isinstance(dropped.exc_value, KeyboardInterrupt):
            _thread.start_new_thread(_send_again, ())  # `threading` takes locks that the interrupted code may hold
        else:
            report(dropped)

    sys.unraisablehook = on_dropped
    try:
        yield
    finally:
        if sys.unraisablehook is on_dropped:
            sys.unraisablehook = report


def _send_again() -> None:
    time.sleep(_PAUSE)
    _thread.interrupt_main()
