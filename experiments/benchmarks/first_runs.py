"""The time of a whole job in a new process, with an empty cache and with a filled one, beside the last release."""

import compileall
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from experiments import harness, programs
from experiments.benchmarks import first_run_jobs
from experiments.harness import duration

_SAME, _EDITED = 0.3, -0.4


def _seconds(package: Path | str, job: str, *ripples: float) -> list[float]:
    """Runs the job once for each ripple, starting from an empty cache. The release needs JAX's to be switched on."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"PYTHONPATH": str(package), "JAX_COMPILATION_CACHE_DIR": cache, "JAX_ENABLE_COMPILATION_CACHE": "1"}
        environment = os.environ | settings | {"JAXOPT_GLOBAL_CACHE": ""}
        commands = ([sys.executable, "-P", first_run_jobs.__file__, job, str(ripple)] for ripple in ripples)
        return [float(subprocess.check_output(command, env=environment)) for command in commands]


def report(settings: dict[str, Any]) -> str:
    harness.use_all_cores()
    rows = []
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", settings["release"], "jaxopt_global"], cwd=harness.ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for package in (release, harness.ROOT):
            compileall.compile_dir(Path(package, "jaxopt_global"), quiet=1)
        for job in first_run_jobs.JOBS:
            ripples = (_SAME,) if "jit" in job else (_SAME, _SAME, _EDITED)
            old, new = (
                _seconds(package, job, *own) for package, own in ((release, ripples[:2]), (harness.ROOT, ripples))
            )
            row = {"job": job} | dict(zip(("first run", "second run", "edited"), map(duration, new)))
            row |= dict(zip(("release, first", "release, second"), map(duration, old)))
            rows.append(harness.logged(row | {"first, over the release": f"{new[0] / old[0]:.2f}"}))
    return harness.table(rows)


def of_programs(settings: dict[str, Any]) -> str:
    harness.use_all_cores()
    rows = []
    for name in (program.__name__ for program in programs.PROGRAMS):
        first, second = _seconds(harness.ROOT, name, _SAME, _SAME)
        rows.append(harness.logged({"program": name, "first run": duration(first), "second run": duration(second)}))
    return harness.table(rows)
