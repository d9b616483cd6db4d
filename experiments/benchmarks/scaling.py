"""Cost against the number of variables, the batch size, the tolerance and the number of cores."""

import json
import os
import resource
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.benchmarks import families
from experiments.harness import duration, rounded


def _row(label: dict[str, Any], run: harness.Timed) -> dict[str, Any]:
    count, nodes = run.result.status.size, run.result.stats["steps"]
    row = {"proved": harness.proved(run.result), "nodes": rounded(nodes.mean()), "first call": duration(run.cold)}
    return harness.logged(
        label | row | {"warm, each": duration(run.warm / count), "a node": duration(run.warm / nodes.sum())}
    )


def cost(settings: dict[str, Any]) -> str:
    def batch(n: int, count: int) -> harness.Timed:
        return harness.timed(
            jax.vmap(families.wells(n).solve), jnp.asarray(families.wells(n).draw(np.random.default_rng(0), count))
        )

    by_size = [_row({"n": n}, batch(n, count)) for n, count in settings["sizes"]]
    by_batch = [_row({"batch, n = 2": f"{count:,}"}, batch(2, count)) for count in settings["batches"]]
    family = families.wells(3)
    params = jnp.asarray(family.draw(np.random.default_rng(0), 1024))

    def solve(params: Any, gap: Any) -> jg.Solution:
        return jax.vmap(lambda p: family.solve(p, atol=gap, rtol=gap))(params)

    by_gap = [_row({"gap, n = 3": f"{gap:.0e}"}, harness.timed(solve, params, gap)) for gap in settings["gaps"]]
    return "\n\n".join(
        map(harness.table, (by_size, by_batch, [{k: v for k, v in row.items() if k != "first call"} for row in by_gap]))
    )


def million(settings: dict[str, Any]) -> str:
    rows, cores = [], os.environ.get("EXPERIMENT_CORES", "0,1").split(",")
    for how, count, used in settings["runs"]:
        own = ",".join(cores[:used] if used > 1 else map(str, os.sched_getaffinity(0)))
        command = ["taskset", "-c", own, sys.executable, "-m", "experiments.benchmarks.scaling", how, str(count)]
        output = subprocess.run(
            command, env=os.environ | {"JAX_NUM_CPU_DEVICES": str(used)}, check=True, capture_output=True
        ).stdout
        rows.append(harness.logged({"call": how, "instances": f"{count:,}", "cores": used} | json.loads(output)))
    return harness.table(rows)


def _measure_here(how: str, count: int) -> dict[str, str]:
    """In a process of its own, so that the peak memory is this run's."""
    family = families.wells(2)
    params, whole = family.draw(np.random.default_rng(0), count), jax.jit(jax.vmap(family.solve))
    solve = whole if how == "jax.vmap" else lambda params: jg.sweep(family.solve, params)
    jax.block_until_ready(solve(params if how == "jax.vmap" else params[:16384]))
    solutions, seconds = harness.clocked(solve, params)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "proved": harness.proved(solutions),
        "warm, each": duration(seconds / count),
        "peak memory": f"{peak / 2**20:.2f} GiB",
    }


if __name__ == "__main__":
    print(json.dumps(_measure_here(sys.argv[1], int(sys.argv[2]))))
