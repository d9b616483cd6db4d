"""Hunts for false verdicts of `verify`: no sample may break a proved claim, and a counterexample must be one."""

import collections
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.searches import random_problems as make
from experiments.searches import soundness
from experiments.searches.exactly import is_feasible_exactly
from experiments.searches.random_problems import Trial

_SAMPLES = 100


def verified(fun: Any, lower: Any, upper: Any, *, args: tuple[Any], **options: Any) -> jg.Verification:
    """Stands in for `minimize` in a trial. The level follows the trial's own data."""
    return jg.verify(fun, lower, upper, at_least=args[0][-1], args=(args[0][:-1],), **options)


def _sampled(trial: Trial, rng: np.random.Generator, p: Any, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the feasible ones among random points and the planted one, and their values."""
    points = np.vstack([rng.uniform(lower, upper, (_SAMPLES, trial.size)), p[: trial.size]]).astype(np.longdouble)
    points = points if trial.integers is None else np.where(trial.integers, np.round(points), points)
    points, p = points[((points >= lower) & (points <= upper)).all(1)].T, p.astype(np.longdouble)
    with np.errstate(all="ignore"):
        is_feasible = trial.violation(points, p, np) <= 0
        return points[:, is_feasible], trial.objective(points, p, np)[is_feasible]


def _level(trial: Trial, rng: np.random.Generator, *instance: Any) -> float:
    """Returns a level on either side of the least sample, and often very near it."""
    values = _sampled(trial, rng, *instance)[1]
    least = np.min(values[np.isfinite(values)], initial=1e30)
    return float(least + abs(least) * rng.choice([-3, -0.5, -1e-2, -1e-6, 0, 1e-9, 1e-3]))


def _faults(trial: Trial, rng: np.random.Generator, data: Any, claims: Any) -> Iterator[str]:
    for k, (p, lower, upper, _, level) in enumerate(zip(*data)):
        if claims.proved[k]:
            points, values = _sampled(trial, rng, p, lower, upper)
            with np.errstate(all="ignore"):
                is_low = ~(values >= level - 1e-17 * (1 + abs(level)))
            if any(is_feasible_exactly(lambda *_: 0, trial.violation, x, p, False) for x in points.T[is_low]):
                yield f"instance {k}: proved at {level}, but a sample has {values[is_low][0]}"
            if claims.refuted[k] or not claims.bound[k] >= level:
                yield f"instance {k}: proved, but refuted or with a bound of {claims.bound[k]} at {level}"
        elif claims.refuted[k]:
            x, wide = claims.x[k, : trial.size].astype(np.longdouble), p.astype(np.longdouble)
            with np.errstate(all="ignore"):
                value, violation = trial.objective(x, wide, np), trial.violation(x, wide, np)
            # An equality is checked by substitution, which moves the point by its rounding.
            allowance = 64 * np.finfo(p.dtype).eps * (1 + abs(level)) * (len(claims.x[k]) > trial.size)
            is_low = np.isnan(claims.value[k]) or not value >= level + allowance
            if not (
                is_low
                and violation <= 64 * np.finfo(p.dtype).eps * (1 + abs(x).max())
                and (lower <= x).all()
                and (x <= upper).all()
            ):
                yield f"instance {k}: refuted at {level} by {x}, with value {value} and violation {violation}"


def run_trial(
    trial: Trial, rng: np.random.Generator, count: int, dtype: Any, most_steps: int, jit: bool = False
) -> tuple[Any, list[str]]:
    """Returns the verdicts and the faults. Under `jit` the instances are neighbours, which form groups."""
    *data, steps = (soundness.neighbours if jit else soundness.instances)(trial, rng, count, dtype, most_steps)
    levels = np.array([_level(trial, rng, *instance) for instance in zip(*data)])
    levels = np.clip(levels, -1e30, 1e30).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        solve = jax.jit(jax.vmap(trial.solve)) if jit else jax.vmap(trial.solve)
        claims = jax.tree.map(np.asarray, solve(np.column_stack([data[0], levels]), *data[1:], steps))
    # The bound is checked as that of a search which was cut short.
    bounds: Any = collections.namedtuple("Bounds", "x bound value status")
    stopped = np.full(count, jg.Status.MAX_STEPS)
    of_bounds = soundness.faults(trial, rng, tuple(data), bounds(claims.x, claims.bound, claims.value, stopped))
    return claims, [*_faults(trial, rng, (*data, steps, levels), claims), *of_bounds]


def report(settings: dict[str, Any]) -> str:
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for seed in range(settings["seed"], settings["seed"] + settings["programs"]):
        rng, dtype = np.random.default_rng(seed), np.float32 if seed % 3 == 2 else np.float64
        engine, is_large = "taylor" if seed % 23 < 2 else "auto", seed % 41 in (4, 5)
        maker: Any = make.constrained if seed % 2 else make.box
        maker = functools.partial(maker, engine=engine, capacities=[None], entry=verified)
        trial = make.with_integers(maker, rng) if seed % 7 == 6 else maker(rng)
        count = settings["large_batch" if is_large else "batch"]
        claims, found = run_trial(trial, rng, count, dtype, settings["most_steps"], is_large)
        print(seed, trial.kind, dtype.__name__, claims.summary, len(found), *found[:3], flush=True)
        counts = {"programs": 1, "instances": count, "in float32": count * (dtype == np.float32)}
        counts |= {"proved": int(claims.proved.sum()), "refuted": int(claims.refuted.sum()), "faults": len(found)}
        tally[trial.kind].update(counts)
    return harness.table([{"class": kind} | {name: f"{n:,}" for name, n in row.items()} for kind, row in tally.items()])
