"""Runs one job as a user's script would, and prints its seconds less those of the imports.

It uses public names alone, so that the released package can run it too: `python first_run_jobs.py JOB RIPPLE`.
"""

import contextlib
import importlib
import io
import runpy
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from jaxopt_global.cli.main import main

_ROOT = Path(__file__).parents[2]
_PARAMS = np.random.default_rng(0).normal(size=(4096, 2))


def _jobs(ripple: float) -> dict[str, Callable[[], Any]]:
    """Another `ripple` stands for an edit of the formula."""

    def energy(x: Any, p: Any) -> Any:
        return jnp.sum((x**2 - 1) ** 2) + p @ x + ripple * (jnp.sin if ripple > 0 else jnp.cos)(5 * x[0] * x[1])

    def box(p: Any, **rows: Any) -> Any:
        return jg.minimize(energy, [-2, -2], [2, 2], args=(p,), **rows)

    def disc(p: Any) -> Any:
        return box(p, ineq=lambda x, p: 2.6 - x @ x)

    def qp(p: Any) -> Any:
        return jg.solve_qp((1 + ripple) * np.eye(10), np.ones((10, 2)) @ p, np.tri(5, 10), np.ones(5))

    def command() -> None:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            for name in ("wells.py", "wells.toml"):
                Path(folder, name).write_text((_ROOT / "configs" / name).read_text().replace("0.3", str(ripple)))
            assert main(["sweep", f"{folder}/wells.toml", "-o", f"{folder}/wells.csv"]) == 0

    return {
        "one solve on a box": lambda: box(_PARAMS[0]),
        "one solve outside a disc": lambda: disc(_PARAMS[0]),
        "`vmap` of 4,096 on a box": lambda: jax.vmap(box)(_PARAMS),
        "`vmap` of 256 outside a disc": lambda: jax.vmap(disc)(_PARAMS[:256]),
        "`sweep` of 4,096 on a box": lambda: jg.sweep(box, _PARAMS),
        "the README's command": command,
        "`find_roots`": lambda: jg.find_roots(jax.grad(energy), [-2, -2], [2, 2], args=(_PARAMS[0],), most=64),
        "one QP": lambda: qp(_PARAMS[0]),
        "`vmap` of 4,096 QPs": lambda: jax.vmap(qp)(_PARAMS),
        "`jit(vmap)` of 4,096 on a box": lambda: jax.jit(jax.vmap(box))(_PARAMS),
        "`jit(vmap)` of 256 outside a disc": lambda: jax.jit(jax.vmap(disc))(_PARAMS[:256]),
        "`jit(vmap)` of 4,096 QPs": lambda: jax.jit(jax.vmap(qp))(_PARAMS),
    }


JOBS = list(_jobs(0))


def _with_gradient(name: str) -> Callable[[], Any]:
    """Differentiates the minimiser of a program in a tilt. Making the program, as by training it, is not timed."""
    fun, lower, upper, keywords = jax.block_until_ready(runpy.run_path(str(_ROOT / "experiments/programs.py"))[name]())

    def position(tilt: Any) -> Any:
        return jg.minimize(lambda x, *args: fun(x, *args) + tilt @ x, lower, upper, **keywords).x.sum()

    return lambda: jax.grad(position)(np.zeros(len(lower)))


if __name__ == "__main__":
    for module in ("_public", "cli.run"):
        importlib.import_module(f"jaxopt_global.{module}")
    jax.config.update("jax_enable_x64", True)
    job = _jobs(float(sys.argv[2])).get(sys.argv[1]) or _with_gradient(sys.argv[1])
    start = time.perf_counter()
    found = jax.block_until_ready(job())
    print(time.perf_counter() - start)
    assert np.all(getattr(found, "success", True))
