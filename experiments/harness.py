"""Timing, tables and plots, shared by all the experiments."""

import dataclasses
import importlib.metadata
import math
import os
import platform
import re
import statistics
import subprocess
import time
import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopt_global as jg

ROOT = Path(__file__).resolve().parents[1]


def settings(name: str) -> dict[str, Any]:
    return tomllib.loads((ROOT / "configs" / "experiments.toml").read_text())[name]


@dataclasses.dataclass(frozen=True)
class Timed:
    result: Any
    cold: float  # the first call, with tracing and compiling
    warm: float  # the fastest later call


def clocked(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of one call, and the seconds until it was ready."""
    start = time.perf_counter()
    return jax.block_until_ready(function(*args)), time.perf_counter() - start


def timed(function: Callable[..., Any], *args: Any) -> Timed:
    return repeated(jax.jit(function), *args)


def repeated(function: Callable[..., Any], *args: Any) -> Timed:
    """Calls the function twice, and up to six times if it is fast."""
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 6 and sum(seconds[1:]) < 1):
        result, taken = clocked(function, *args)
        seconds.append(taken)
    return Timed(result, seconds[0], min(seconds[1:]))


def looped(function: Callable[[int], Any], count: int) -> tuple[list[Any], float]:
    """A peer's results on the first instances, and its mean time after one call to warm up."""
    function(0)
    start = time.perf_counter()
    results = [function(k) for k in range(count)]
    return results, (time.perf_counter() - start) / count


def use_all_cores() -> None:
    """For work that is not timed. `run` pins each experiment to one."""
    if cores := os.environ.get("EXPERIMENT_CORES"):
        os.sched_setaffinity(0, map(int, cores.split(",")))


def geometric_mean(values: Iterable[float]) -> float:
    return statistics.geometric_mean(list(values))


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{rounded(seconds * scale)} {unit}"


def rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}" if math.isfinite(value) else "–"


def status(solution: jg.Solution) -> str:
    return jg.Status(int(solution.status)).name


def proved(solutions: jg.Solution) -> str:
    return f"{int(np.sum(solutions.status == jg.Status.OPTIMAL))}/{solutions.status.size}"


def break_even(run: Timed, count: int, peer_seconds: float) -> str:
    """The batch size from which we beat the peer with compiling counted."""
    saved = peer_seconds - run.warm / count
    return f"{math.ceil((run.cold - run.warm) / saved):,}" if saved > 0 else "never"


def table(rows: Sequence[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([str(row.get(name, "–")) for name in columns] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def logged(row: dict[str, Any]) -> dict[str, Any]:
    print(*row.values(), sep=" | ", flush=True)
    return row


def performance_profile(name: str, seconds: dict[str, list[float]]) -> str:
    """Dolan and Moré's (2002) profile. A problem that was not proved takes `inf`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.4), layout="constrained")
    panel, best = figure.subplots(), np.min(list(seconds.values()), 0)
    factors = np.geomspace(1, 1e4, 400)
    for solver, times in seconds.items():
        panel.semilogx(
            factors, (np.isfinite(times) & (np.array(times) <= factors[:, None] * best)).mean(1), label=solver
        )
    panel.set(xlabel="time over the fastest solver's", ylabel="share of problems proved", ylim=(0, 1.02))
    panel.legend(loc="lower right")
    figure.savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=100)
    return f"![Performance profile](../images/{name}.png)"


def processor() -> str:
    cpu = (
        re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) if Path("/proc/cpuinfo").exists() else None
    )
    return cpu[1] if cpu else platform.processor()


def commit() -> str:
    """Names the commit of the checkout. A copy without its history has none."""
    asked = subprocess.run("git rev-parse --short HEAD", shell=True, cwd=ROOT, capture_output=True, text=True)
    return asked.stdout.strip() or "unknown"


def publish(name: str, text: str, peers: Sequence[str], page: Path) -> None:
    """Replaces the experiment's section of the page, or adds it."""
    hardware = processor()
    hardware = hardware if jax.default_backend() == "cpu" else f"{jax.devices()[0].device_kind}, peers on {hardware}"
    versions = ", ".join(f"{package} {importlib.metadata.version(package)}" for package in ("jax", *peers))
    dtype = jax.numpy.zeros(()).dtype
    note = f"`python -m experiments.run {name}` at commit {commit()} on {hardware}; {dtype}; {versions}."
    section = f"<!-- {name} -->\n{text}\n\n{note}\n<!-- end -->"
    old = page.read_text() if page.exists() else ""
    new, found = re.subn(rf"<!-- {name} -->.*?<!-- end -->", lambda _: section, old, flags=re.DOTALL)
    page.write_text(new if found else f"{old}\n{section}\n")
