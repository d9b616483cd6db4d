"""Ctrl-C ends work that would otherwise take hours. `experiments/responsiveness.py` measures how soon."""

import signal
import time

import jax
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.sweeps.stages import cut_at_loops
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


@pytest.mark.slow
def test_a_map_of_solves_is_cut_into_slices_too():
    def solve(p):
        return jg.minimize(lambda x: (x - p) ** 2, -1.0, 1.0, solver=jg.SQP()).x

    params = np.linspace(-1, 1, 100)
    assert any(stage.loop for stage in cut_at_loops(jax.make_jaxpr(jax.vmap(solve))(params))[1])
    np.testing.assert_allclose(jg.sweep(solve, params), params, atol=1e-9)
