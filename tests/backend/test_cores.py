"""Work goes to several threads, while all that needs the caller's thread stays there."""

import contextlib
import threading
import time

import jax
import jax.numpy as jnp
import pytest

from jaxopt_global.backend.cores import by_the_caller, in_threads


def test_the_items_run_at_once_in_the_callers_precision():
    together = threading.Barrier(3, timeout=60)

    def work(item):
        together.wait()
        return 2 * item, jnp.zeros(1).dtype, by_the_caller(threading.current_thread)

    with jax.enable_x64(False):
        found = dict(in_threads(work, range(6), 3))
    assert found == {k: (2 * k, jnp.float32, threading.current_thread()) for k in range(6)}


def fail():
    raise ZeroDivisionError


@pytest.mark.parametrize("way_out", [fail, lambda: by_the_caller(fail), lambda: None], ids=["worker", "caller", "loop"])
def test_an_error_anywhere_reaches_the_caller_and_ends_the_threads(way_out):
    before, begun = set(threading.enumerate()), []

    def work(item):
        begun.append(by_the_caller(int, item))
        return way_out()

    with pytest.raises(ZeroDivisionError), contextlib.closing(in_threads(work, range(10**6), 4)) as finished:
        for _ in finished:
            fail()
    deadline = time.monotonic() + 60
    while set(threading.enumerate()) - before:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert len(begun) < 100
