"""Single problems from the literature, beside SCIP and MAiNGO."""

import functools
import math
import statistics
from typing import Any

import jax.numpy as jnp

import jaxopt_global as jg
from experiments import cases, harness
from experiments.benchmarks.peers import PEERS
from experiments.harness import duration, rounded


def solve_case(case: dict[str, Any], lower: Any, upper: Any, **options: Any) -> jg.Solution:
    rows = {"ineq": cases.formulas(case["inequalities"]), "eq": cases.formulas(case["equalities"])}
    return jg.minimize(cases.formula(case["objective"]), lower, upper, **rows, **options)


def _run_set(name: str, settings: dict[str, Any]) -> str:
    limit, rows, cold, false_bounds = settings["time_limit"], [], [], 0
    seconds: dict[str, list[float]] = {solver: [] for solver in ("jaxopt_global", *PEERS)}
    for case in cases.load(name):
        run = harness.timed(
            functools.partial(solve_case, case, max_steps=settings["max_steps"]), *map(jnp.asarray, cases.box(case))
        )
        # The recorded optima have twelve digits.
        false_bounds += bool(run.result.bound > case["optimum"] + 1e-9 * max(1, abs(case["optimum"])))
        seconds["jaxopt_global"].append(run.warm if run.result.success and run.warm <= limit else math.inf)
        row = {
            "problem": case["name"],
            "n": case["n"],
            "status": harness.status(run.result),
            "nodes": f"{int(run.result.stats['steps']):,}",
        }
        row |= {"compile": duration(max(run.cold - run.warm, 1e-6)), "warm": duration(run.warm)}
        for peer, solve in PEERS.items():
            answer = solve(functools.partial(cases.model, case), *cases.box(case), 1e-6, limit)
            seconds[peer].append(answer.seconds if answer.proved else math.inf)
            row[peer] = duration(answer.seconds) if answer.proved else "not proved"
        rows.append(harness.logged(row))
        cold.append(run.cold - run.warm)
    if not rows:
        return f"The problem set was not found in {cases.FOLDER.name}/."
    counts = ", ".join(f"{solver} {sum(map(math.isfinite, times))}" for solver, times in seconds.items())
    ratios = [min(*theirs, limit) / min(ours, limit) for ours, *theirs in zip(*seconds.values())]
    return (
        f"Proved within {limit} s, of {len(rows)}: {counts}. False bounds: {false_bounds}. "
        f"Warm speed-up over the faster peer on each "
        f"problem, with a failure counted as {limit} s: "
        f"**{rounded(harness.geometric_mean(ratios))}** (geometric mean). "
        f"Compile time: median {duration(statistics.median(cold))}, at most {duration(max(cold))}.\n\n"
        f"{harness.performance_profile(name, seconds)}\n\n"
        f"<details><summary>Each problem</summary>\n\n{harness.table(rows)}\n\n</details>"
    )


def box(settings: dict[str, Any]) -> str:
    return _run_set("box", settings)


def constrained(settings: dict[str, Any]) -> str:
    return _run_set("constrained", settings)


def qbb(settings: dict[str, Any]) -> str:
    rows = []
    for case in cases.load("qbb"):
        row = {"problem": case["name"]}
        for name, solver in {"QBB": jg.QBB(), "default": None}.items() if case["optimum"] is not None else ():
            run = harness.timed(functools.partial(solve_case, case, solver=solver), *map(jnp.asarray, cases.box(case)))
            row[name] = f"{harness.status(run.result)}, error {abs(run.result.value - case['optimum']):.0e}"
            row |= {f"{name} nodes": f"{int(run.result.stats['steps']):,}", f"{name} warm": duration(run.warm)}
        rows += [harness.logged(row)] if len(row) > 1 else []
    return harness.table(rows)
