"""All the jobs, with the most valuable first."""

import fnmatch
from collections.abc import Sequence
from typing import Any

from experiments import harness
from experiments.qualify import checks, classes, profiles, throughput
from experiments.qualify.job import Job

SECTIONS = {
    "rounding": checks.rounding_jobs,
    "sweep": checks.sweep_jobs,
    "classes": classes.jobs,
    "throughput": throughput.jobs,
    "search": checks.search_jobs,
    "profile": profiles.jobs,
}
PRECISIONS = "float64", "float32"


def settings_for(is_rehearsal: bool) -> dict[str, Any]:
    settings = harness.settings("qualify")
    return settings | (settings["rehearsal"] if is_rehearsal else {})


def all_jobs(settings: dict[str, Any]) -> dict[str, Job]:
    """Returns them by their keys, such as `classes/solve_lp/float32`."""
    return {
        f"{section}/{job.name}/{precision}": job
        for section, jobs in SECTIONS.items()
        for precision in PRECISIONS
        for job in jobs(settings)
    }


def matching(keys: Sequence[str], patterns: Sequence[str]) -> list[str]:
    """Returns the keys that match a shell pattern or lie in a named section. Each pattern must match some."""
    found = {p: fnmatch.filter(keys, f"{p}/*" if p in SECTIONS else p) for p in patterns}
    if idle := [pattern for pattern, own in found.items() if not own]:
        raise ValueError(f"no job matches {', '.join(idle)}; --list shows them all")
    return [key for key in keys if not patterns or any(key in own for own in found.values())]
