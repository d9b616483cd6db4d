"""How long a new function waits for its first answer outside `jit`. Each figure comes from a process of its own."""

import statistics
import tempfile
from typing import Any

import jax
import numpy as np

from experiments import harness
from experiments.benchmarks import families
from experiments.benchmarks.families import Family
from experiments.harness import duration
from experiments.processes import compile_bytecode, in_a_process, use_cache


def _on_a_square(objective: Any, **rows: Any) -> Family:
    return Family([-2.0, -2.0], [2.0, 2.0], families.uniform(-1, 1, 2), objective, **rows)


_OBJECTIVES = [
    families.wells(2).objective,
    families.BOX["tilted camel"].objective,
    lambda x, p, m: sum(x[k] ** 2 - 3 * m.cos(3 * x[k] + p[k]) for k in range(2)),
    lambda x, p, m: m.log(3 + x[0]) / 10 - m.exp(-((x[0] - p[0]) ** 2) - (x[1] - p[1]) ** 2) / (5 + x[0] * x[1]),
    lambda x, p, m: m.sqrt(1 + (x[0] - p[0]) ** 2) + m.sin(3 * x[0] * x[1]) + p[1] * x[1],
]
_ROWS = [
    {"ineq": lambda x, p: [2.6 - x[0] ** 2 - x[1] ** 2]},
    {"eq": lambda x, p: [x[0] ** 2 + x[1] ** 2 - 2]},
    {"ineq": lambda x, p: [x[0] * x[1] - 0.1, x[0] + x[1] + 0.3]},
    {"ineq": lambda x, p: [x[0] ** 3 - x[1] + 0.5]},
    {"ineq": lambda x, p: [1 - x[0] - x[1] ** 2], "eq": lambda x, p: [x[0] - x[1] * p[0] / 2]},
]
FUNCTIONS = {
    "box": list(map(_on_a_square, _OBJECTIVES)),
    "constrained": [_on_a_square(objective, **rows) for objective, rows in zip(_OBJECTIVES, _ROWS)],
}


def _calls(kind: str, batch: int, chosen: list[int], repeats: int, cache: str) -> list[list[float]]:
    """The seconds of each call on each function."""
    use_cache(cache)

    def call(family: Family) -> float:
        p = family.draw(np.random.default_rng(0), batch)
        found, seconds = harness.clocked(lambda: family.solve(p[0]) if batch == 1 else jax.vmap(family.solve)(p))
        assert not np.any(np.asarray(found.status))
        return seconds

    return [[call(FUNCTIONS[kind][k]) for _ in range(repeats)] for k in chosen]


def report(settings: dict[str, Any]) -> str:
    from experiments.benchmarks.sweeps import ask_peers

    compile_bytecode()
    rows = []
    for kind, functions in FUNCTIONS.items():
        answers = [ask_peers(f, f.draw(np.random.default_rng(0), 256), settings) for f in functions[1:]]
        peer = statistics.median(min(np.mean([a.seconds for a in own]) for own in each.values()) for each in answers)
        for batch in settings["batches"]:
            with tempfile.TemporaryDirectory() as cache:
                (first, *others), _ = in_a_process(_calls, kind, batch, list(range(len(functions))), 5, cache)
                _, cached = in_a_process(_calls, kind, batch, [1], 1, cache)
            cold, warm = [calls[0] for calls in others], statistics.median(map(min, others))
            run = harness.Timed(None, statistics.median(cold), warm)
            row = {"problem": kind, "batch": f"{batch:,}", "very first call": duration(first[0])}
            row |= {"another function": duration(run.cold), "at most": duration(max(cold)), "warm": duration(warm)}
            row |= {"new process, cached": duration(cached), "faster peer, each": duration(peer)}
            rows.append(harness.logged(row | {"break-even batch": harness.break_even(run, batch, peer)}))
    return harness.table(rows)


def cost_of_sharing(settings: dict[str, Any]) -> str:
    """The shared search beside a function's own program. They take turns, so that noise hits both alike."""
    rows = []
    for name in settings["families"]:
        family = (families.BOX | families.CONSTRAINED)[name]
        params = jax.device_put(family.draw(np.random.default_rng(0), settings["instances"]))
        solves = jax.jit(jax.vmap(family.solve)), jax.vmap(family.solve)
        seconds = [[harness.clocked(solve, params)[1] for solve in solves] for _ in range(settings["repeats"])]
        own, shared = np.min(seconds, 0) / len(params)
        row = {"family": name, "under `jit`": duration(own), "outside `jit`": duration(shared)}
        rows.append(harness.logged(row | {"ratio": f"{shared / own:.2f}"}))
    return harness.table(rows)
