"""How the memory of a process grows in a loop that compiles a new shape in every round."""

import re
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopt_global as jg
from experiments import harness, programs
from experiments.processes import in_a_process

_READINGS = 5


def _quadratic(number: int) -> jg.Solution:
    n, rows = 2 + number % 10, 1 + number // 10
    return jg.solve_qp(np.eye(n), np.ones(n), np.random.default_rng(0).normal(size=(rows, n)), np.ones(rows))


def _gaussian_process(number: int) -> jg.Solution:
    fun, lower, upper, _ = programs.confidence_bound(n=2, count=20 + number)
    return jg.minimize(fun, lower, upper)


_LOOPS = {"QPs of ever new sizes": _quadratic, "a Gaussian process that gains a point": _gaussian_process}


def _readings(loop: str, rounds: int) -> list[str]:
    """Returns the resident memory and the number of memory maps after each fifth of the rounds."""
    readings = []
    for number in range(rounds):
        assert jax.block_until_ready(_LOOPS[loop](number)).success
        if (number + 1) % (rounds // _READINGS) == 0:
            kilobytes = int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0])
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            readings.append(f"{kilobytes / 2**20:.2f} GiB, {maps:,} maps")
            print(loop, number + 1, readings[-1], file=sys.stderr)
    return readings


def report(settings: dict[str, Any]) -> str:
    rows = []
    for loop, rounds in zip(_LOOPS, settings["rounds"], strict=True):
        readings, _ = in_a_process(_readings, loop, rounds)
        shares = [f"after {100 * (k + 1) // _READINGS}%" for k in range(_READINGS)]
        rows.append({"loop": loop, "rounds": rounds} | dict(zip(shares, readings)))
    return harness.table(rows)
