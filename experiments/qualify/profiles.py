"""The jobs that profile one warm call, and count the kernels of the very program that the device runs."""

import collections
import functools
import tempfile
from pathlib import Path
from typing import Any

import jax

from experiments import harness
from experiments.accelerators import census
from experiments.qualify import throughput
from experiments.qualify.job import Job, Row, TakeTurn

_LISTED = 25  # kernels


def jobs(settings: dict[str, Any]) -> list[Job]:
    every = throughput.batches(settings)
    names = "README", throughput.RING, "Colville", *(f"QP {n}" for n in settings["qp_sizes"])
    return [Job(name, functools.partial(_profile, every[name])) for name in names]


def _profile(batch: throughput.Batch, take_turn: TakeTurn) -> Row:
    executable, data = throughput.compiled(batch)
    hlo = executable.as_text()
    take_turn()
    jax.block_until_ready(executable(*data))
    with tempfile.TemporaryDirectory() as folder:
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with jax.profiler.trace(folder, profiler_options=options):
            _, seconds = harness.clocked(executable, *data)
        durations = _durations(jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))))
    longest = sorted(durations, key=lambda name: -sum(durations[name]))[:_LISTED]
    kernels = [
        {
            "kernel": name,
            "launches": len(durations[name]),
            "in all": harness.duration(sum(durations[name])),
            "from": census.source_of(hlo, name),
        }
        for name in longest
    ]
    return {
        "call": harness.duration(seconds),
        "in kernels": harness.duration(sum(map(sum, durations.values()))),
        "launches": f"{sum(map(len, durations.values())):,}",
        "_details": f"{harness.table(kernels)}\n\n```\n{census.count(hlo)}\n```",
        "faults": ["the profiler saw no kernel"] * (not durations),
    }


def _durations(profile: Any) -> dict[str, list[float]]:
    """Returns the seconds of each launch by its operation. On a CPU, the host's threads stand in for streams."""
    on_device = [plane for plane in profile.planes if plane.name.startswith("/device:GPU")]
    found = collections.defaultdict(list)
    for plane in on_device or profile.planes:
        for line in plane.lines:
            for event in line.events if not on_device or line.name.startswith("Stream") else ():
                if name := dict(event.stats).get("hlo_op", event.name if on_device else None):
                    found[name].append(event.duration_ns / 1e9)
    return found
