"""Sweeps of global solves beside loops of SCIP and MAiNGO."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.benchmarks import families
from experiments.benchmarks.families import Family
from experiments.benchmarks.peers import PEERS, PeerResult
from experiments.harness import duration, rounded


def ask_peers(family: Family, params: np.ndarray, settings: dict[str, Any]) -> dict[str, list[PeerResult]]:
    box = np.array(family.lower, float), np.array(family.upper, float)
    return {
        name: [
            PEERS[name](family.model(p), *box, 1e-6, settings["time_limit"])
            for p in params[: settings["peer_instances"]]
        ]
        for name in settings["solvers"]
    }


def compare(run: harness.Timed, answers: dict[str, list[PeerResult]]) -> tuple[dict[str, Any], float]:
    """A table row, and the speed-up over the faster peer. A peer that runs out of time counts at its limit."""
    solutions, count = run.result, len(run.result.value)
    seconds = {name: float(np.mean([answer.seconds for answer in found])) for name, found in answers.items()}
    pairs = [
        (answer.value, solutions.value[k])
        for found in answers.values()
        for k, answer in enumerate(found)
        if answer.proved
    ]
    # The peers' points use their feasibility tolerance, which is worth more than the gap.
    agreeing = sum(
        abs(theirs - ours) <= 1e-4 * max(1, abs(ours)) + 10 * jnp.finfo(ours.dtype).eps ** 0.5 for theirs, ours in pairs
    )
    speed_up = min(seconds.values()) * count / run.warm
    row = {
        "proved": harness.proved(solutions),
        "steps": rounded(solutions.stats["steps"].mean()),
        "first call": duration(run.cold),
    }
    row |= {"warm, each": duration(run.warm / count), **{name: duration(mean) for name, mean in seconds.items()}}
    row |= {"speed-up": rounded(speed_up), "agree": f"{agreeing}/{len(pairs)}"}
    return row | {
        "break-even batch": " / ".join(harness.break_even(run, count, mean) for mean in seconds.values())
    }, speed_up


def _sweep_all(chosen: dict[str, Family], settings: dict[str, Any], draw: Callable[[Family], np.ndarray]) -> str:
    rows, speed_ups = [], []
    for name, family in chosen.items():
        params = draw(family)
        run = harness.timed(jax.vmap(family.solve), jnp.asarray(params))
        row, speed_up = compare(run, ask_peers(family, params, settings))
        rows.append(harness.logged({"family": name, "n": len(family.lower)} | row))
        speed_ups.append(speed_up)
    return f"{harness.table(rows)}\n\nGeometric mean of the speed-up: **{rounded(harness.geometric_mean(speed_ups))}**."


def box(settings: dict[str, Any]) -> str:
    return _sweep_all(families.BOX, settings, lambda f: f.draw(np.random.default_rng(0), settings["instances"]))


def grids(settings: dict[str, Any]) -> str:
    """Shuffled, so that the first instances, which the peers get, are a fair sample."""
    return _sweep_all(families.BOX, settings, lambda f: np.random.default_rng(0).permutation(f.grid(settings["side"])))


def constrained(settings: dict[str, Any]) -> str:
    return _sweep_all(families.CONSTRAINED, settings, lambda f: f.draw(np.random.default_rng(0), settings["instances"]))


def growing_grids(settings: dict[str, Any]) -> str:
    """`jg.sweep` on ever finer grids. Its chunks have one size, so there is one compilation for each family."""

    def cost(family: Family, side: int) -> str:
        params = family.grid(side)
        found, seconds = harness.clocked(jg.sweep, family.solve, params)
        assert found.success.all()
        return f"{duration(seconds / len(params))}, {rounded(found.stats['steps'].mean())} nodes"

    rows = []
    for name in settings["families"]:
        cost(families.BOX[name], settings["sides"][0])
        costs = {f"{side**2:,}": cost(families.BOX[name], side) for side in settings["sides"]}
        rows.append(harness.logged({"family": name} | costs))
    return harness.table(rows)


def _solve_reverse(p: Any, solver: jg.Solver) -> jg.Solution:
    family = families.REVERSE
    return jg.minimize_reverse_convex(
        lambda x: family.objective(x, p, jnp),
        lambda x: -family.ineq(x, p)[-1],
        family.lower,
        family.upper,
        ineq=lambda x: family.ineq(x, p)[:-1],
        solver=solver,
    )


def concave(settings: dict[str, Any]) -> str:
    """The default on the whole batch, and the classical methods on a part of it."""
    classes: dict[str, tuple[Family, Callable[..., jg.Solution], list[jg.Solver]]] = {
        "concave, n = 5": (
            families.CONCAVE,
            functools.partial(families.CONCAVE.solve, entry=jg.minimize_concave),
            [jg.OuterApproximation(), jg.ConeSplitting(), jg.TuyCuts()],
        ),
        "reverse-convex, n = 4": (families.REVERSE, _solve_reverse, [jg.EdgeSearch(), jg.EdgeCuts(), jg.TwoPhase()]),
    }
    rows = []
    for name, (family, solve, others) in classes.items():
        params = family.draw(np.random.default_rng(0), settings["instances"])
        answers = ask_peers(family, params, settings)
        for solver, count in [
            (jg.BranchAndBound(), len(params)),
            *((other, settings["other_instances"]) for other in others),
        ]:
            run = harness.timed(jax.vmap(functools.partial(solve, solver=solver)), jnp.asarray(params[:count]))
            rows.append(harness.logged({"problem": name, "method": type(solver).__name__} | compare(run, answers)[0]))
    return harness.table(rows)
