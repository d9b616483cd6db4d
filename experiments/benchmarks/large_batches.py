"""What an instance costs in a very large batch, and what a second core gains."""

import hashlib
import os
import resource
import tempfile
from typing import Any

import jax
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.accelerators.entry_points import ENTRY_POINTS
from experiments.benchmarks import families
from experiments.harness import duration
from experiments.processes import in_a_process, use_cache

_FAMILIES = families.BOX | families.CONSTRAINED | {"rippled wells 10": families.wells(10)}
_SMALL = 2**14


def million(settings: dict[str, Any]) -> str:
    """A class that would take too long gets the largest power of two that fits the time."""
    params, rows = np.random.default_rng(0).uniform(-1, 1, (2**20, 2)), []
    for name, solve in ENTRY_POINTS.items():
        small = harness.timed(jax.vmap(solve), params[:_SMALL]).warm / _SMALL
        count = 2 ** int(np.clip(np.log2(settings["seconds"] / small), 16, 20))
        found, seconds = harness.clocked(jax.jit(jax.vmap(solve)).lower(params[:count]).compile(), params[:count])
        row = {"entry point": name, "each of 16,384": duration(small), "large batch": f"{count:,}"}
        row |= {"each": duration(seconds / count), "ratio": f"{seconds / count / small:.2f}"}
        rows.append(harness.logged(row | {"proved": harness.proved(found)}))
        jax.clear_caches()
    return harness.table(rows)


def _on_cores(cores: list[int], call: str, name: str, count: int, cache: str) -> tuple[float, str, float]:
    """Returns the warm seconds, a digest of the results, and the peak memory in GiB."""
    os.sched_setaffinity(0, cores)
    use_cache(cache)
    rng = np.random.default_rng(0)
    solve = _FAMILIES[name].solve if name in _FAMILIES else ENTRY_POINTS[name]
    params = _FAMILIES[name].draw(rng, count) if name in _FAMILIES else rng.uniform(-1, 1, (count, 2))
    batched = jax.vmap(solve) if call == "vmap" else lambda params: jg.sweep(solve, params)
    found, _ = harness.clocked(batched, params)
    digest = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(found))).hexdigest()
    seconds = min(harness.clocked(batched, params)[1] for _ in range(3))
    return seconds, digest, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cores(settings: dict[str, Any]) -> str:
    harness.use_all_cores()
    usable, rows = sorted(os.sched_getaffinity(0)), []
    with tempfile.TemporaryDirectory() as cache:
        for call, name, count in settings["jobs"]:
            (one, alone, _), (many, spread, peak) = (
                in_a_process(_on_cores, own, call, name, count, cache)[0] for own in (usable[:1], usable)
            )
            row = {"call": f"`{call}`", "problem": name, "instances": f"{count:,}", "1 core": duration(one / count)}
            row |= {f"{len(usable)} cores": duration(many / count), "gain": f"{one / many:.2f}"}
            rows.append(harness.logged(row | {"same bits": alone == spread, "peak memory": f"{peak:.2f} GiB"}))
    return harness.table(rows)
