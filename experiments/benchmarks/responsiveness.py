"""How soon the package answers a person: after Ctrl-C, and on a large file."""

import re
import signal
import string
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments import harness

_ENDLESS = """
import jax, jax.numpy as jnp, jaxopt_global as jg
jax.config.update("jax_enable_x64", True)
def solve(p, **options):
    print("traced", flush=True)
    ripples = lambda x: jnp.sin(p * x[0] * x[1]) + jnp.sin(p * x[0] * x[1] + 3)
    return jg.minimize(ripples, [1.0, 1], 2, max_steps=2**31, **options)
"""
_READ = """
import pathlib, sys, time
from jaxopt_global.cli.table import read_table
start = time.perf_counter()
read_table(pathlib.Path(sys.argv[1]), list(sys.argv[2]))
print(time.perf_counter() - start, [line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line][0])
"""


def interrupts(settings: dict[str, Any]) -> str:
    """From the signal to the end of the process, at moments when it traces, compiles and searches."""
    programs = {
        "`minimize`": ["-c", "from model import *; solve(1e7)"],
        "`jg.sweep`": ["-c", "from model import *; jg.sweep(solve, [1e7] * 64)"],
        "the command": ["-m", "jaxopt_global", "sweep", "c.toml", "--no-cache"],
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(_ENDLESS)
        Path(folder, "c.toml").write_text('problem = "model.py:solve"\ngrid.p = [1e7, 2e7]')
        for name, arguments in programs.items():
            delays = [_exit_delay(arguments, folder, wait) for wait in settings["seconds_before_the_signal"]]
            rows.append(harness.logged({"Ctrl-C in": name, "longest delay": harness.duration(max(delays))}))
    return harness.table(rows)


def _exit_delay(arguments: list[str], folder: str, wait: float) -> float:
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stdout is not None and process.stdout.readline()
        time.sleep(wait)
        assert process.poll() is None
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        try:
            process.wait(60)  # the search never ends, so a lost signal must fail the experiment
        finally:
            process.kill()
        return time.perf_counter() - start


def large_files(settings: dict[str, Any]) -> str:
    rows = []
    for count, width in settings["shapes"]:
        numbers, names = np.random.default_rng(0).normal(size=(count, width)).tolist(), string.ascii_lowercase[:width]
        lines = [["label", *names], *([f"run {k}", *map(repr, row)] for k, row in enumerate(numbers))]
        text = "".join(",".join(line) + "\n" for line in lines)
        forms = {"commas": text, "decimal commas": text.replace(",", ";").replace(".", ",")}
        for form, content in (forms | {"quoted labels": re.sub(r"run \d+", r'"\g<0>"', text)}).items():
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "p.csv")).write_text(content)
                seconds, peak = map(float, subprocess.check_output([sys.executable, "-c", _READ, path, names]).split())
            row = {"rows": f"{count:,}", "parameters": width, "form": form, "file": f"{len(content) / 1e6:.0f} MB"}
            rows.append(harness.logged(row | {"time": harness.duration(seconds), "peak": f"{peak / 976.6:.0f} MB"}))
    return harness.table(rows)
