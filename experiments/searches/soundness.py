"""Hunts for false certificates: no sampled feasible point may lie below a bound, whatever the status."""

import collections
import concurrent.futures
import functools
import itertools
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.searches import random_problems as make
from experiments.searches.exactly import is_feasible_exactly
from experiments.searches.random_problems import DATA, Trial
from jaxopt_global.backend.form import ACCELERATOR, in_form

SAMPLES = 200
_MOST_ENUMERATED = 20_000
Draw = Callable[..., tuple[np.ndarray, ...]]
Plan = list[tuple[Callable[[np.random.Generator], Trial], int]]  # makers of trials, each with its batch size
Tally = tuple[str, dict[str, int]]  # a class, and the counts of one trial


def instances(
    trial: Trial, rng: np.random.Generator, count: int, dtype: Any, most_steps: int
) -> tuple[np.ndarray, ...]:
    """Data, boxes and step limits. Some boxes have no width along a side."""
    n, scale = trial.size, 10.0 ** rng.choice([0, 0, 0, 0, -6, -2, 2, 6] if trial.wild else [0], (count, 1))
    lower = np.round(rng.uniform(-3, 1, (count, n)) * 4) / 4 * scale
    upper = lower + rng.uniform(0.5, 4, (count, n)) * scale * (rng.random((count, n)) > 0.03)
    p = np.round(rng.normal(size=(count, DATA)) * 64) / 64
    p[:, :n], p[:, -1] = rng.uniform(lower, upper), np.arange(count) % trial.programs
    steps = rng.choice([1, 3, 20, most_steps, most_steps], count).astype(np.int32)
    return *(array.astype(dtype) for array in (p, lower, upper)), steps


def neighbours(
    trial: Trial, rng: np.random.Generator, count: int, dtype: Any, most_steps: int
) -> tuple[np.ndarray, ...]:
    """As `instances`, but in clusters that a search can share, with ties, duplicates, moving boxes and wild rows."""
    clusters = int(rng.choice([1, 2, 5]))
    cluster = rng.integers(clusters, size=count)
    p, lower, upper = (a[cluster] for a in instances(trial, rng, clusters, np.float64, most_steps)[:3])
    spread = 10.0 ** rng.uniform(-3, 0, (clusters, DATA)) * (rng.random((clusters, DATA)) < 0.4)
    spread[:, : trial.size] = spread[:, -1] = 0
    moves = rng.uniform(-1, 1, (count, DATA + 2 * trial.size))
    moves = np.where(rng.random((count, 1)) < 0.3, np.round(moves * 2) / 2, moves)
    p += spread[cluster] * moves[:, :DATA]
    give = (upper - lower) * rng.choice([0, 0, 0.01, 0.3], (clusters, 1))[cluster]
    lower, upper = (end + give * move for end, move in zip((lower, upper), np.split(moves[:, DATA:], 2, 1)))
    wild = np.flatnonzero(rng.random(count) < 0.02)
    p[wild, rng.integers(trial.size, DATA - 1, len(wild))] = rng.choice([np.nan, 1e6, -1e3, 0, 10], len(wild))
    copied = np.where(rng.random(count) < 0.1, rng.integers(8, size=count), np.arange(count))
    steps = rng.choice([0, 1, 20, *[most_steps] * 17], count).astype(np.int32)
    return *(array[copied].astype(dtype) for array in (p, lower, upper)), steps


def faults(
    trial: Trial, rng: np.random.Generator, data: tuple[np.ndarray, ...], solutions: jg.Solution
) -> Iterator[str]:
    """Samples lie all over each box, at its corners, at the planted point, and closer and closer to the answer.

    The answers of other instances are samples too.
    """
    solutions, n = jax.tree.map(np.asarray, solutions), trial.size
    corners, eps = np.array(list(itertools.product([0, 1], repeat=n))), float(np.finfo(data[0].dtype).eps)
    for k, (p, lower, upper) in enumerate(zip(*(array.astype(np.longdouble) for array in data[:3]))):
        x, bound, value = solutions.x[k, :n], solutions.bound[k], solutions.value[k]
        nearby = x + rng.normal(size=(SAMPLES // 2, n)) * np.geomspace(1e-7, 0.1, SAMPLES // 2)[:, None] * (
            upper - lower
        )
        shares = np.concatenate([rng.random((SAMPLES // 2, n)), corners])
        others = solutions.x[rng.integers(len(solutions.x), size=SAMPLES // 10), :n]
        points = np.concatenate([lower + shares * (upper - lower), nearby, others, [p[:n], x]])
        points = np.clip(points, lower, upper).T
        if trial.integers is not None:
            points = _whole_points(points, lower, upper, trial.integers)
            if np.isfinite(value) and not ((x == np.round(x)) & (x >= lower) & (x <= upper))[trial.integers].all():
                yield f"instance {k}: {x} is no whole point of the box"
        try:  # whole points often lie on poles, and are then left to mpmath
            with np.errstate(all="ignore", divide="raise" if trial.integers is None else "ignore"):
                values, violations = trial.objective(points, p, np), trial.violation(points, p, np)
        except (
            FloatingPointError
        ):  # a sample sits on a pole, where floating point has a value and the function has none
            points = points[:, : SAMPLES // 2] if (lower < upper).all() else points[:, :0]
            with np.errstate(all="ignore"):
                values, violations = trial.objective(points, p, np), trial.violation(points, p, np)
        # The allowance is for the reference's own rounding.
        below = (
            (violations <= 0)
            & (values < bound - (eps * abs(bound) if np.isfinite(bound) else 0) - 1e-17)
            & np.isfinite(values)
        )
        holds = functools.partial(
            is_feasible_exactly, trial.objective, trial.violation, p=p, in_doubt=trial.integers is None
        )
        witness = next((j for j in np.flatnonzero(below) if holds(points[:, j])), None)
        status = jg.Status(solutions.status[k])
        if witness is not None:
            yield f"instance {k}: {status.name} with bound {bound}, but {values[witness]} at {points[:, witness]}"
        elif np.isnan(bound):
            yield f"instance {k}: {status.name} with a bound of NaN"
        elif status == jg.Status.OPTIMAL and not (np.isfinite(value) and bound <= value):
            yield f"instance {k}: OPTIMAL with value {value} and bound {bound}"


def _whole_points(samples: np.ndarray, lower: np.ndarray, upper: np.ndarray, integers: np.ndarray) -> np.ndarray:
    """The samples rounded, and every choice of the integers if there are few, with the rest from the last sample."""
    low, high = np.ceil(lower[integers]), np.floor(upper[integers])
    if (low > high).any():
        return samples[:, :0]
    whole = np.clip(np.round(samples[integers]), low[:, None], high[:, None])
    if np.prod(high - low + 1) <= _MOST_ENUMERATED:
        whole = np.concatenate([whole, np.transpose(list(itertools.product(*map(np.arange, low, high + 1))))], 1)
    points = np.pad(samples, ((0, 0), (0, whole.shape[1] - samples.shape[1])), "edge")
    points[integers] = whole
    return points


def run_trial(
    trial: Trial,
    rng: np.random.Generator,
    count: int,
    dtype: Any,
    most_steps: int,
    draw: Draw = instances,
    jit: bool = True,
) -> tuple[np.ndarray, list[str]]:
    """The statuses and the faults. A count of 1 is a solve without `vmap`, repeated 20 times."""
    data = draw(trial, rng, 20 if count == 1 else count, dtype, most_steps)
    with jax.enable_x64(dtype == np.float64):
        if count == 1:
            solve = jax.jit(trial.solve)
            solutions = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(solve(*row) for row in zip(*data)))
        else:
            solutions = (jax.jit(jax.vmap(trial.solve)) if jit else jax.vmap(trial.solve))(*data)
    return np.asarray(solutions.status), list(faults(trial, rng, data, solutions))


def plan(settings: dict[str, Any]) -> Plan:
    large, small = settings["large_batch"], settings["small_batch"]
    methods: dict[Callable[..., Trial], list[Any]] = {
        make.quadratic: [None, None, jg.AdaptiveMethod(), jg.SupportMethod(), jg.Wolfe(), jg.Complementarity()],
        make.nonsmooth_convex: [None, None, jg.ProximalPoint(), jg.Bundle(capacity=4)],
        make.semi_infinite: [None, jg.CentralCuttingPlane()],
        make.fractional: [None, jg.Dinkelbach(convex=True), jg.DualDinkelbach(), jg.ProximalDinkelbach()],
        make.concave: [
            None,
            jg.OuterApproximation(),
            jg.TuyCuts(),
            jg.ConeSplitting(),
            jg.ConeBisection(bound="B"),
            jg.TuyCuts(minorant=True),
        ],
        make.reverse_convex: [
            None,
            jg.EdgeCuts(),
            jg.VertexRanking(),
            jg.TwoPhase(),
            jg.EdgeSearch(),
            jg.TwoPhase(variant=1),
        ],
    }
    return [
        *((make.box, 1 if k % 3 == 0 else large) for k in range(settings["box"])),
        *((make.constrained, (1, large, small, small, small)[k % 5]) for k in range(settings["constrained"])),
        *[(functools.partial(make.constrained, by_qbb=True), small), (make.difference, small)] * 2,
        *(
            (functools.partial(maker, solver=solver), large if maker is make.quadratic else small)
            for maker in methods
            for solver in methods[maker]
        ),
    ]


def plan_for_models(settings: dict[str, Any]) -> Plan:
    makers = [make.box] * settings["box"] + [make.constrained] * settings["constrained"]
    return [(functools.partial(maker, engine="taylor"), settings["batch"]) for maker in makers]


def report(settings: dict[str, Any]) -> str:
    return _search(plan(settings), settings["most_steps"])


def report_on_models(settings: dict[str, Any]) -> str:
    return _search(plan_for_models(settings), settings["most_steps"])


def report_on_larger(settings: dict[str, Any]) -> str:
    return _outside_jit([make.large_quadratic, make.many_operations] * settings["programs"], settings)


def report_on_integers(settings: dict[str, Any]) -> str:
    """The classes with a compilation for each program get fewer, and larger batches."""
    shared = [functools.partial(maker, polish=False, capacities=[None]) for maker in (make.box, make.constrained)]
    larger = [make.large_quadratic, make.many_operations] * settings["larger"]
    own = [functools.partial(maker, engine="taylor") for maker in (make.box, make.constrained)]
    own += [make.box, make.constrained, make.quadratic, functools.partial(make.quadratic, is_linear=True)]
    many, few = (
        [functools.partial(make.with_integers, maker) for maker in group]
        for group in (shared * settings["programs"] + larger, own)
    )
    under_jit = _search([(maker, settings["large_batch"]) for maker in few + few[::-1]], settings["most_steps"])
    return f"{_outside_jit(many, settings)}\n\n{under_jit}"


def _outside_jit(makers: list[Callable[[np.random.Generator], Trial]], settings: dict[str, Any]) -> str:
    tallies = []
    for seed, maker in enumerate(makers):
        rng, dtype = np.random.default_rng(seed), np.float32 if seed % 3 == 2 else np.float64
        trial = maker(rng)
        found = run_trial(trial, rng, settings["batch"], dtype, settings["most_steps"], jit=False)
        tallies.append(_tally(seed, trial, dtype, *found))
    return tabulated(tallies)


def report_on_groups(settings: dict[str, Any]) -> str:
    makers = [make.box] * settings["box"] + [make.constrained] * settings["constrained"]
    return _search([(maker, settings["batch"]) for maker in makers], settings["most_steps"], neighbours)


def report_on_accelerator_groups(settings: dict[str, Any]) -> str:
    with in_form(ACCELERATOR):
        return report_on_groups(settings)


def report_on_accelerators(settings: dict[str, Any]) -> str:
    with in_form(ACCELERATOR):
        return _search(plan(settings) + plan_for_models(settings["models"]), settings["most_steps"])


def report_on_programs(settings: dict[str, Any]) -> str:
    """Outside `jit`, where programs share their compiled stages. Each precision gets a process, and a core if any."""
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as workers:
        parts = workers.map(functools.partial(search_programs, settings), (np.float64, np.float32))
        return tabulated(itertools.chain.from_iterable(parts))


def search_programs(settings: dict[str, Any], dtype: Any) -> list[Tally]:
    """Half of the programs. Few are polished, since a minimum on a kink then costs a compilation."""
    harness.use_all_cores()
    tallies = []
    for seed in range(settings["first_seed"] + (dtype == np.float32), settings["first_seed"] + settings["programs"], 2):
        rng, turn = np.random.default_rng(seed), seed // 2
        maker = make.constrained if turn % settings["one_constrained_in"] == 0 else make.box
        trial = maker(rng, polish=turn % settings["one_polished_in"] == 0, capacities=[None])
        run = functools.partial(run_trial, trial, rng, settings["batch"], dtype, settings["most_steps"], jit=False)
        statuses, found = zip(*(run() for _ in range(settings["batches"])))
        tallies.append(_tally(seed, trial, dtype, np.concatenate(statuses), list(itertools.chain(*found))))
    return tallies


def _search(trials: Plan, most_steps: int, draw: Draw = instances) -> str:
    tallies = []
    for seed, (maker, count) in enumerate(trials):
        rng, dtype = np.random.default_rng(seed), np.float32 if seed % 3 == 2 else np.float64
        trial = maker(rng)
        tallies.append(_tally(seed, trial, dtype, *run_trial(trial, rng, count, dtype, most_steps, draw)))
        jax.clear_caches()
    return tabulated(tallies)


def _tally(seed: int, trial: Trial, dtype: Any, statuses: np.ndarray, found: list[str]) -> Tally:
    print(seed, trial.kind, dtype.__name__, np.bincount(statuses), len(found), *found[:3], flush=True)
    counts = {"programs": trial.programs, "instances": len(statuses)}
    counts |= {"in float32": len(statuses) * (dtype == np.float32)}
    counts |= {status.name: int((statuses == status).sum()) for status in (jg.Status.OPTIMAL, jg.Status.INFEASIBLE)}
    return trial.kind, counts | {"faults": len(found)}


def tabulated(tallies: Iterable[Tally]) -> str:
    totals: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for kind, counts in tallies:
        for row in (kind, "all"):
            totals[row].update(counts)
    rows = sorted(totals, key=lambda kind: kind == "all")
    return harness.table([{"class": row} | {name: f"{n:,}" for name, n in totals[row].items()} for row in rows])
