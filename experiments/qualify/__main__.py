"""Qualifies a GPU. A run is one part of under eight minutes, and the next run goes on with the jobs that are left.

The exit code is 0 once all the chosen jobs have passed, 1 after a fault, and 3 while some are left.
"""

import argparse
import functools
import math
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax

from experiments import harness
from experiments.qualify import plan
from experiments.qualify.job import Job
from experiments.qualify.record import Record, shown, source_digest
from experiments.qualify.scheduler import Scheduler
from experiments.run import SHARING_A_MACHINE, WITHOUT_CHECKSUM_PASS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m experiments.qualify", description=__doc__)
    about = f"sections ({', '.join(plan.SECTIONS)}) or patterns such as 'classes/*/float32'; default: all"
    parser.add_argument("jobs", nargs="*", metavar="JOBS", help=about)
    parser.add_argument("--list", action="store_true", help="only name the jobs")
    parser.add_argument("--again", action="store_true", help="also run the jobs that have a result")
    parser.add_argument("--minutes", type=float, help="the length of this part (default: 7.5; no limit in a rehearsal)")
    parser.add_argument("--out", type=Path, default=harness.ROOT / "results" / "qualify", help="the results' folder")
    parser.add_argument("--cache", type=Path, default=harness.ROOT / ".jax_cache", help="that of compiled programs")
    parser.add_argument("--rehearse", action="store_true", help="run small batches on the CPU, in the form for GPUs")
    parser.add_argument("--quick", action="store_true", help="rehearse a job of each kind")
    return parser


def _environment(is_rehearsal: bool, cache: Path) -> dict[str, str]:
    """Returns the environment of a job on the device."""
    environment = os.environ | SHARING_A_MACHINE | {"JAX_COMPILATION_CACHE_DIR": str(cache.resolve())}
    if not is_rehearsal:
        return environment | {"JAX_PLATFORMS": "cuda,cpu", "JAXOPT_GLOBAL_FORM": ""}
    flags = f"{environment.get('XLA_FLAGS', '')} {WITHOUT_CHECKSUM_PASS}"
    return environment | {"JAX_PLATFORMS": "cpu", "JAXOPT_GLOBAL_FORM": "accelerator", "XLA_FLAGS": flags}


def _gpu(environment: dict[str, str]) -> str:
    """Names the GPU. Another process asks, so that this one holds none of its memory."""
    code = "import jax; print(jax.devices('cuda')[0].device_kind)"
    asked = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    if asked.returncode:
        cause = asked.stderr.strip().rpartition("\n")[2]
        raise ValueError(f"JAX finds no GPU; install jax[cuda13], or try --rehearse. {cause}")
    return asked.stdout.strip()


def _launch(
    jobs: dict[str, Job],
    environment: dict[str, str],
    is_rehearsal: bool,
    key: str,
    core: int,
    pipe: int,
    **options: Any,
) -> "subprocess.Popen[bytes]":
    environment = environment | {"JAX_ENABLE_X64": str(int(key.endswith("float64"))), "JAX_NUM_CPU_DEVICES": "1"}
    if jobs[key].on_one_core:
        environment |= {"JAX_PLATFORMS": "cpu", "JAXOPT_GLOBAL_FORM": ""}
        options["preexec_fn"] = functools.partial(os.sched_setaffinity, 0, {core})
    command = [sys.executable, "-m", "experiments.qualify.worker", key, str(pipe), str(is_rehearsal)]
    return subprocess.Popen(command, env=environment, cwd=harness.ROOT, **options)


def main() -> int:
    start, parser = time.monotonic(), _parser()
    options = parser.parse_args()
    is_rehearsal = options.rehearse or options.quick
    settings, environment = plan.settings_for(is_rehearsal), _environment(is_rehearsal, options.cache)
    jobs = plan.all_jobs(settings)
    try:
        chosen = plan.matching(list(jobs), options.jobs + (settings["quick"] if options.quick else []))
        if options.list:
            print(*chosen, sep="\n")
            return 0
        device = "A rehearsal, whose times say nothing of a GPU" if is_rehearsal else _gpu(environment)
    except ValueError as error:
        parser.error(str(error))
    setup = f"{device}; {harness.processor()}; jax {jax.__version__}; source {source_digest()}"
    record, launch = Record(options.out, setup, settings), functools.partial(_launch, jobs, environment, is_rehearsal)
    scheduler = Scheduler(launch, sorted(os.sched_getaffinity(0)), settings["job_seconds"], settings["turn_seconds"])
    minutes = options.minutes or (math.inf if is_rehearsal else settings["minutes"])
    left = [key for key in chosen if options.again or key not in record.rows]
    print(f"{setup}\n{len(left)} jobs on {len(scheduler.cores)} cores", flush=True)
    for key, row in scheduler.run(list(left), start + 60 * minutes):
        record.add(key, row)
        left.remove(key)
        columns = (f"{name}: {value}" for name, value in shown(record.rows[key]).items())
        print(f"{time.monotonic() - start:4.0f} s", key, *columns, sep=" | ", flush=True)
    record.write_report()
    failed = {key: row for key, row in record.rows.items() if key in chosen and row.get("faults")}
    for key, row in failed.items():
        print(f"FAILED {key}", *row["faults"], row.get("_details", ""), sep="\n")
    print(f"{len(failed)} jobs have failed and {len(left)} are left; see {os.path.relpath(record.report)}")
    return 1 if failed else 3 if left else 0


if __name__ == "__main__":
    sys.exit(main())
