"""Hunts for wrong derivatives of solutions, against finite differences of solves to a much smaller gap."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

import jaxopt_global as jg
from experiments import harness
from experiments.searches.jax_calls import pick, same

SIZE = 2
STEP = 1e-4
GAP = 1e-4  # loose, which leaves the polish more to do
_SAMPLE = np.random.default_rng(0).normal(size=31)
_TIMES = np.linspace(-1, 1, 9, dtype=np.float32)  # exact, and of one type in both precisions

# Each term takes two affine functions of the variables and the parameters.
CONVEX_TERMS: dict[str, Callable[[Any, Any], Any]] = {
    "abs": lambda u, v: jnp.abs(u),
    "many shallow kinks": lambda u, v: 4 * jnp.mean(jnp.abs(u - _SAMPLE / 4)),
    "repeated kink": lambda u, v: (jnp.abs(u) + jnp.abs(2 * u)) / 3,
    "hinge": lambda u, v: 2 * jax.nn.relu(u) + jax.nn.relu(-v),
    "curved kink": lambda u, v: jnp.maximum(u**2 + v**2, 0.5 - u),
    "largest": lambda u, v: jnp.max(jnp.abs(u + v * _TIMES - _TIMES**2)),
    "sort": lambda u, v: jnp.sort(jnp.stack([u, v, -u - v])) @ jnp.array([0.0, 1, 2]),
    "cummax": lambda u, v: lax.cummax(jnp.stack([u, v, -u, -v])).sum() / 2,
    "kink by where": lambda u, v: jnp.where(u > v, u, v) + jnp.where(u <= 0, -u, 0),
    "huber": lambda u, v: jnp.where(jnp.abs(u) < 0.3, u**2 / 0.6, jnp.abs(u) - 0.15),
    "scan": lambda u, v: lax.scan(lambda total, t: (total + jnp.abs(u - t * v) / 2, None), 0 * u, _TIMES[::4])[0],
    "cond": lambda u, v: lax.cond(u > 0, lambda: 2 * u + jnp.abs(v), lambda: jnp.abs(v) - u),
    "logsumexp": lambda u, v: jax.nn.logsumexp(jnp.stack([u, v, -u])),
    "hypot": jnp.hypot,
    "norm": lambda u, v: jnp.linalg.norm(jnp.stack([u, v])),
}
OTHER_TERMS: dict[str, Callable[[Any, Any], Any]] = {
    "clamp": lambda u, v: 2 * lax.clamp(v - 1, u, v + 1),
    "ripple": lambda u, v: jnp.sin(3 * u * v) / 2,
    "concave kink": lambda u, v: jnp.minimum(jnp.abs(u), jnp.abs(v) + 0.2),
    "jump": lambda u, v: jnp.where(u >= 0, 0, 0.7),
    "stairs": lambda u, v: -jnp.floor(u) / 2,
    "root": lambda u, v: jnp.sqrt(u + 0.5),
    "power": lambda u, v: (u + 0.3) ** 1.5 + u,
    "arcsin": lambda u, v: jnp.arcsin(u),
    "guarded root": lambda u, v: jnp.where(u > 0, jnp.sqrt(u), 0),
    "entropy": lambda u, v: 0.15 * ((u + 0.5) * jnp.log(u + 0.5)) + u,
    "entr": lambda u, v: -0.15 * special.entr(jnp.abs(u) + 0.01),
    "barrier": lambda u, v: -1e-3 * jnp.log(u + 0.5) + u,
}
CONSTRAINTS: dict[str, dict[str, Callable[[Any, Any], Any]]] = {
    "half plane": {"ineq": lambda x, p: x[0] + x[1] - p[0]},
    "line": {"eq": lambda x, p: x[0] - 2 * x[1] - p[1]},
    "disc": {"ineq": lambda x, p: jnp.sum((x - p[:2]) ** 2) - 1},
    "diamond": {"ineq": lambda x, p: jnp.abs(x - p[1:]).sum() - 1},
}


class Trial(NamedTuple):
    """Each instance of `solve(choice, scale, p, gap)` has its own term, and its own scale of the objective."""

    terms: list[str]
    solve: Callable[..., jg.Solution]
    slope: float  # of the parameters, according to their derivative rule


def make_trial(
    terms: Sequence[str], entry: Callable[..., Any] = jg.minimize, slope: float = 1, **options: Any
) -> Trial:
    table = CONVEX_TERMS | OTHER_TERMS

    def with_rule(row: Callable[[Any, Any], Any] | None) -> Any:
        return row and (lambda x, p: row(x, same(p, slope)))

    rows = {name: with_rule(options.pop(name, None)) for name in ("ineq", "eq")}

    def solve(choice: Any, scale: Any, p: Any, gap: Any) -> jg.Solution:
        def objective(x: Any, p: Any) -> Any:
            p = same(p, slope)
            u, v = x[0] + 0.3 * x[1] - p[0], x[1] - 0.4 * p[2] * x[0] - p[1]
            term = (
                lax.switch(choice, [table[name] for name in terms], u, v) if len(terms) > 1 else table[terms[0]](u, v)
            )
            return scale * (term + jnp.sum((x - p[1:]) ** 2) / 4 + p[0] * p[2])

        limits = {"atol": gap, "rtol": 0, "max_steps": jnp.where(gap == GAP, 5000, 600)}
        lower = jnp.stack([-1.5, same(p, slope)[2] / 4 - 1.5])
        return entry(objective, lower, 1.5, args=(p,), **rows, **limits, **options)

    return Trial(list(map(str, terms)), solve, slope)


def run_trial(trial: Trial, rng: np.random.Generator, count: int) -> tuple[collections.Counter[str], list[str]]:
    """An instance is compared if its solution is smooth along a random direction, as five close solves show."""
    choice, scale = np.arange(count, dtype=np.int32) % len(trial.terms), rng.choice([1, 1, 1, 1e-3, 100], count)
    p, direction = rng.normal(size=(2, count, 3)) * 0.7
    offsets = STEP * np.array([0, -2, -1, 0, 1, 2])
    gaps = np.where(np.arange(6) == 0, GAP, 1e-9 * scale[:, None])

    def moved(choice: Any, scale: Any, p: Any, direction: Any, offset: Any, gap: Any) -> Any:
        def outputs(t: Any) -> tuple[Any, jg.Solution]:
            found = trial.solve(choice, scale, p + t * direction, gap)
            return jnp.append(found.x, found.value / scale), found

        results, slopes, found = jax.jvp(outputs, (offset,), (1 / trial.slope,), has_aux=True)
        return results, slopes, found.success, getattr(found, "derivative_trusted", True)

    lanes = *(np.repeat(a, 6, 0) for a in (choice, scale, p, direction)), np.tile(offsets, count), gaps.ravel()
    results, slopes, solved, trusted = (
        np.asarray(a).reshape((count, 6, *a.shape[1:])) for a in jax.jit(jax.vmap(moved))(*lanes)
    )
    with np.errstate(invalid="ignore"):
        differences = np.diff(results[:, 1:], axis=1) / STEP
        expected = differences.mean(1)
        tolerance = 1e-4 + 1e-2 * np.abs(expected)
        same_minimum = np.abs(results[:, 0] - results[:, 3])[:, :SIZE].max(1) < 0.05
        compared = solved[:, 0] & same_minimum & (np.ptp(differences, axis=1) <= 4 * tolerance).all(1)
        right = (np.abs(slopes[:, 0] - expected) <= 2 * tolerance).all(1)
    tally = {"instances": count, "compared": int(compared.sum()), "not trusted": int((compared & ~trusted[:, 0]).sum())}
    faults = [
        f"{trial.terms[choice[k]]} times {scale[k]} at p = {p[k].tolist()}: {slopes[k, 0]}, and not {expected[k]}"
        for k in np.flatnonzero(compared & trusted[:, 0] & ~right)
    ]
    return collections.Counter(tally | {"wrong": len(faults)}), faults


def report(settings: dict[str, Any]) -> str:
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for seed in range(settings["trials"]):
        rng, convex = np.random.default_rng(seed), seed % 3 == 2
        terms = rng.choice(list(CONVEX_TERMS | ({} if convex else OTHER_TERMS)), settings["terms"], replace=False)
        name, rows = pick(rng, CONSTRAINTS) if seed % 2 else ("box", {})
        entry = jg.minimize_convex if convex else jg.minimize
        for slope in (1, 3) if seed % 6 == 0 else (1,):  # the second must not be served by the first's program
            counts, faults = run_trial(make_trial(terms, entry, slope, **rows), rng, settings["instances"])
            print(seed, entry.__name__, name, *terms, dict(counts), *faults[:3], sep="; ", flush=True)
            tally[entry.__name__ + (", constrained" if rows else "")].update(counts)
        jax.clear_caches()
    return harness.table([{"search": kind} | {name: f"{n:,}" for name, n in tally[kind].items()} for kind in tally])
