"""The time of a process that solves a whole set of problems, from its start to its end."""

import functools
import tempfile
from typing import Any

from experiments import cases
from experiments.benchmarks.peers import PEERS
from experiments.processes import compile_bytecode, in_a_process, use_cache


def _proved_by_us(name: str, limit: float, cache: str) -> int:
    from experiments.benchmarks.problem_sets import solve_case

    use_cache(cache)
    return sum(bool(solve_case(case, *cases.box(case), time_limit=limit).success) for case in cases.load(name))


def _proved_by_peer(name: str, limit: float, peer: str) -> int:
    solve = functools.partial(PEERS[peer], gap=1e-6, limit=limit)
    return sum(solve(functools.partial(cases.model, case), *cases.box(case)).proved for case in cases.load(name))


def report(settings: dict[str, Any]) -> str:
    from experiments import harness

    compile_bytecode()
    harness.use_all_cores()
    rows = []
    for name in filter(cases.load, ("box", "constrained")):
        row = {"set": f"{name}, {len(cases.load(name))} problems"}
        with tempfile.TemporaryDirectory() as cache:
            runs = dict.fromkeys(("ours", "ours, cached"), (_proved_by_us, cache))
            for solver, (function, detail) in (runs | {peer: (_proved_by_peer, peer) for peer in PEERS}).items():
                proved, seconds = in_a_process(function, name, settings["time_limit"], detail)
                row[solver] = f"{harness.duration(seconds)}, {proved} proved"
        rows.append(harness.logged(row))
    return harness.table(rows)
