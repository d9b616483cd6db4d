"""`verify` on ACAS Xu beside Marabou, and what back substitution gains on other networks."""

import functools
import statistics
import subprocess
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import acas_xu as acas
from experiments import harness, programs
from experiments.benchmarks import marabou
from experiments.harness import duration
from experiments.processes import in_a_process
from jaxopt_global.enclosure import engine
from jaxopt_global.enclosure.taylor.form import Form

_NETWORKS = {
    "`relu_network`: 4-64-64, ReLU": programs.relu_network,
    "4-32-32-32, leaky ReLU": functools.partial(programs.network, 0, (4, 32, 32, 32, 1), jax.nn.leaky_relu),
    "4 inputs, six layers of 50, ReLU": functools.partial(programs.network, 0, (4, *[50] * 6, 1), jax.nn.relu),
    "4 inputs, six layers of 50, tanh": functools.partial(programs.network, 0, (4, *[50] * 6, 1)),
}


def acas_xu(settings: dict[str, Any]) -> str:
    runs, first_calls = [], {}
    for k, case in enumerate(acas.cases()):
        verify = functools.partial(jg.verify, acas.margin(case.number), case.lower, case.upper, args=(case.layers,))
        if case.number not in first_calls:
            first_calls[case.number] = harness.clocked(verify)[1]
        claim, seconds = harness.clocked(verify)
        limits = acas.HIGHEST_SCORE, settings["time_limit"]
        try:
            (verdict, theirs), _ = in_a_process(marabou.decide, str(acas.FILE), k % 30, case.number, *limits)
        except subprocess.CalledProcessError:
            verdict, theirs = "killed", np.inf
        is_right = bool(claim.proved if case.holds else claim.refuted)
        runs.append((case.number, is_right, seconds, verdict == ("unsat" if case.holds else "sat"), theirs))
        print(case.network, *runs[-1], int(claim.stats["steps"]), verdict, flush=True)

    def row(name: Any, own: list[Any]) -> dict[str, Any]:
        _, is_right, seconds, is_decided, theirs = map(np.array, zip(*own))
        both = is_right & is_decided
        return {
            "property": name,
            "decided rightly": f"{is_right.sum()}/{len(own)}",
            "median": duration(statistics.median(seconds)),
            "longest": duration(seconds.max()),
            "total": duration(seconds.sum()),
            "Marabou decides": is_decided.sum(),
            "and we do not": (is_decided & ~is_right).sum(),
            "speed-up": harness.rounded(harness.geometric_mean(theirs[both] / seconds[both])) if both.any() else "–",
        }

    rows = [row(number, [run for run in runs if run[0] == number]) for number in first_calls] + [row("all", runs)]
    return f"{harness.table(rows)}\n\nThe longest first call took {duration(max(first_calls.values()))}."


def _minimised(name: str, has_passes: bool, time_limit: float) -> dict[str, Any]:
    fun, lower, upper, keywords = _NETWORKS[name]()
    with mock.patch.object(engine, "form_for", engine.form_for if has_passes else lambda *_: Form(2)):
        form = jg.BranchAndBound().enclosure(jg.make_problem(fun, lower, upper, **keywords))[-1]
        run = harness.repeated(lambda: jg.minimize(fun, lower, upper, time_limit=time_limit, **keywords))
    outcome = duration(run.warm) if run.result.success else f"gap {run.result.gap:.1g} after {time_limit} s"
    return {
        "form": str(form),
        "nodes": f"{int(run.result.stats['steps']):,}",
        "warm": outcome,
        "first call": duration(run.cold),
    }


def deep(settings: dict[str, Any]) -> str:
    rows = [
        harness.logged({"network": name} | in_a_process(_minimised, name, has_passes, settings["time_limit"])[0])
        for name in _NETWORKS
        for has_passes in (True, False)
    ]
    margin, radius, centres = programs.network_margin()
    box, margins = (jnp.full(centres.shape[1], -radius), jnp.full(centres.shape[1], radius)), []
    for entry in (jg.verify, jg.minimize):
        runs = [harness.repeated(functools.partial(entry, margin, *box, args=(centre,))) for centre in centres]
        row = {"call": f"`{entry.__name__}`", "decided": f"{sum(bool(run.result.success) for run in runs)}/{len(runs)}"}
        row |= {"median": duration(statistics.median(run.warm for run in runs))}
        margins.append(row | {"longest": duration(max(run.warm for run in runs)), "first call": duration(runs[0].cold)})
    lead = "The margin of a Flax classifier with six layers of 50, on a box around each of eight centres:"
    return f"{harness.table(rows)}\n\n{lead}\n\n{harness.table(margins)}"
