"""Ctrl-C ends work that would otherwise take hours. The experiment `interrupts` measures how soon."""

import gc
import signal
import sys
import time

import jax
import numpy as np
import pytest
from jax.extend.core import Jaxpr

import jaxopt_global as jg
from jaxopt_global.backend.interrupts import keeping_interrupts
from tests.support import python

ENDLESS = """
import jax.numpy as jnp, numpy as np, jaxopt_global as jg
def solve(p, **options):
    ripples = lambda x: jnp.sin(p * x[0] * x[1]) + jnp.sin(p * x[0] * x[1] + 3)
    return jg.minimize(ripples, [1.0, 1], 2, max_steps=2**31, **options)
"""


def interrupt(process, is_ready):
    """The exit code."""
    with process:
        try:
            while not is_ready():
                assert process.poll() is None
                time.sleep(0.1)
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            return process.wait(60)
        finally:
            process.kill()


@pytest.mark.slow
def test_minimize_stops():
    process = python(ENDLESS + "solve(1e7, progress=lambda *_: print(flush=True))")
    assert interrupt(process, process.stdout.readline) in (130, -signal.SIGINT)


def test_a_sweep_stops_keeps_its_chunks_and_leaves_nothing_running(tmp_path):
    code = "try: jg.sweep(solve, [0, 1e7], chunk_size=1, checkpoint=sys.argv[1])\nexcept KeyboardInterrupt: sys.exit(7)"
    assert interrupt(python(ENDLESS + code, tmp_path), lambda: any(tmp_path.glob("chunk-*"))) == 7
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_the_command_stops(tmp_path):
    (tmp_path / "model.py").write_text(ENDLESS)
    (tmp_path / "c.toml").write_text('problem = "model.py:solve"\nchunk_size = 1\ncheckpoint = "."\ngrid.p = [0, 1e7]')
    process = python("import jaxopt_global.__main__", "sweep", tmp_path / "c.toml", "--no-cache")
    assert interrupt(process, lambda: any(tmp_path.glob("chunk-*"))) == 130


@pytest.fixture
def interrupted_while_collecting():
    """A function that gets Ctrl-C inside a callback of the collector, twice running, and then traces for long."""

    def collect_until_interrupted(*_):
        signals = [signal.SIGINT]

        def callback(*_):
            if signals:
                signal.raise_signal(signals.pop())
            else:
                time.sleep(0.2)  # so that the signal sent again is dropped too

        gc.callbacks.append(callback)
        try:
            gc.collect(0)
        finally:
            gc.callbacks.remove(callback)
        for _ in range(1000):
            time.sleep(0.01)
        pytest.fail("the interrupt was lost")

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background would ignore it
    yield collect_until_interrupted
    signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize(
    "call",
    [
        lambda f: jg.minimize(f, 0.0, 1.0),
        lambda f: jg.maximize(f, 0.0, 1.0),
        lambda f: jg.minimize_concave(f, 0.0, 1.0),
        lambda f: jg.minimize_dc(f, f, 0.0, 1.0),
        lambda f: jg.minimize_reverse_convex(f, f, 0.0, 1.0),
        lambda f: jg.minimize_convex(f, 0.0, 1.0),
        lambda f: jg.minimize_fractional(f, f, 0.0, 1.0),
        lambda f: jg.minimize_semi_infinite(f, f, 0.0, 1.0, 0.0, 1.0),
        lambda f: jg.find_roots(f, 0.0, 1.0),
        lambda f: jg.find_minimizers(f, 0.0, 1.0),
        lambda f: jg.sweep(f, [0.0]),
    ],
)
def test_an_interrupt_inside_the_garbage_collector_is_not_lost(call, interrupted_while_collecting):
    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        call(interrupted_while_collecting)
    assert sys.unraisablehook is hook


def test_other_dropped_errors_are_still_reported(monkeypatch):
    class Faulty:
        def __del__(self):
            raise ValueError

    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda dropped: reported.append(dropped.exc_type))
    with keeping_interrupts():
        Faulty()
    assert reported == [ValueError]


def test_tracing_prints_no_program(monkeypatch):
    """JAX does that under a bare `except`, to name a callable."""
    printed = []
    monkeypatch.setattr(Jaxpr, "pretty_print", lambda *_, **__: printed.append(1))
    jax.make_jaxpr(jax.vmap(lambda p: jg.solve_lp(p, lb=0, ub=1).value))(np.ones((3, 2)))
    assert not printed


@pytest.mark.slow
def test_a_sweep_may_chain_solves_map_them_and_loop_over_them():
    def nearest(p, upper=1.0):
        return jg.minimize(lambda x: (x - p) ** 2, -1.0, upper, solver=jg.SQP()).x

    def solve(p):
        chained = nearest(2 * nearest(p) + 1, nearest(0.5, 0.25))
        return chained, jax.vmap(nearest)(p * np.arange(3.0)), jax.lax.map(nearest, p * np.arange(2.0)), p

    params = np.linspace(-1, 1, 100)
    multiples = np.clip(params[:, None] * np.arange(3), -1, 1)
    for found, expected in zip(
        jg.sweep(solve, params), ((2 * params + 1).clip(max=0.25), multiples, multiples[:, :2], params)
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9)
