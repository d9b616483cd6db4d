"""Hunts for trusted derivatives that are wrong where data tie: on zeros, symmetries, tips and thresholds.

The problems are strictly convex in two variables, so nested golden-section searches give a reference that shares
nothing with the solvers. At some ties there is no derivative. Those are counted, but not judged.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.searches.against_differences import CONVEX_TERMS

_STEP = 2.0**-11
_SIDE = 4.0
_PENALTY = 64  # it exceeds every multiplier, and so is exact

TERMS: dict[str, Callable[[Any, Any], Any]] = {
    **{name: term for name, term in CONVEX_TERMS.items() if name != "many shallow kinks"},
    "nothing": lambda u, v: 0 * u,
    "two flat sides": lambda u, v: jnp.maximum(u, 0) ** 2 + jnp.minimum(u, 0) ** 2,
    "two flat sides, by where": lambda u, v: jnp.where(u > 0, u**2, 0) + jnp.where(u < 0, u**2, 0),
    "two hinges": lambda u, v: jax.nn.relu(u) + jax.nn.relu(-u),
    "two hinges, by where": lambda u, v: jnp.where(u > 0, u, 0) + jnp.where(u < 0, -u, 0),
    "squared hinges": lambda u, v: jax.nn.relu(u) ** 2 + jax.nn.relu(v) ** 2,
    "lasso": lambda u, v: jnp.abs(u) + jnp.abs(v),
    "no kink after all": lambda u, v: jnp.maximum(u, v) + jnp.minimum(u, v),
    "root of squares": lambda u, v: jnp.sqrt(u**2 + 4 * v**2),
    "squared norm": lambda u, v: jnp.linalg.norm(jnp.stack([u, v])) ** 2,
    "modulus": lambda u, v: jnp.abs(u + 1j * v),
    "two distances": lambda u, v: jnp.hypot(u, v) + jnp.hypot(u - 1, v) / 2,
    "sparse group": lambda u, v: jnp.linalg.norm(jnp.stack([u, v])) + (jnp.abs(u) + jnp.abs(v)) / 4,
    "norm of three": lambda u, v: jnp.linalg.norm(jnp.stack([u, v, u + v])),
    "norm by a matrix": lambda u, v: jnp.sqrt(u**2 + u * v + v**2),
    "3-norm": lambda u, v: jnp.linalg.norm(jnp.stack([u, v]), 3),
}
CONSTRAINTS: dict[str, Callable[[Any, Any], Any] | None] = {
    "box": None,
    "half plane": lambda x, p: x[:1] + x[1] - p[4],
    "two opposite rows": lambda x, p: jnp.stack([x[0] - p[4], p[4] - x[0]]),
    "rows that turn": lambda x, p: jnp.stack([-x[1], p[4] * x[0] - x[1]]),
    "quadrant": lambda x, p: p[4] - x,
}


def _objective(terms: Sequence[str], choice: Any, x: Any, p: Any) -> Any:
    u, v = x - p[:2]
    term = jax.lax.switch(choice, [TERMS[name] for name in terms], u, v) if terms[1:] else TERMS[terms[0]](u, v)
    return term + jnp.sum((x - p[2:4]) ** 2) / 2


def _golden(function: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Returns the minimiser of a convex function on the side of the box, and its value."""

    def narrow(_: Any, ends: Any) -> Any:
        inner = ends[0] + (ends[1] - ends[0]) * jnp.array([0.382, 0.618])
        left, right = jax.vmap(function)(inner)
        return jnp.where(left < right, jnp.stack([ends[0], inner[1]]), jnp.stack([inner[0], ends[1]]))

    x = jax.lax.fori_loop(0, 80, narrow, jnp.array([-_SIDE, _SIDE])).mean()
    return x, function(x)


def _reference(terms: Sequence[str], rows: Any, choice: Any, p: Any) -> Any:
    """Returns the minimiser and the minimum."""

    def along_second(first: Any) -> tuple[Any, Any]:
        def penalised(second: Any) -> Any:
            x = jnp.stack([first, second])
            return _objective(terms, choice, x, p) + (_PENALTY * jax.nn.relu(rows(x, p)).sum() if rows else 0)

        return _golden(penalised)

    first, _ = _golden(lambda first: along_second(first)[1])
    return jnp.stack([first, *along_second(first)])


def draw(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns parameters on a coarse grid, often zero or equal, and directions. A quarter of them have no ties."""
    p = rng.integers(-4, 5, (count, 5)) / 2 * (rng.random((count, 5)) < 0.6)
    p[:, [1, 3]] = np.where(rng.random((count, 1)) < 0.3, p[:, [0, 2]], p[:, [1, 3]])
    p[:, 2:4] = np.where(rng.random((count, 1)) < 0.3, p[:, :2], p[:, 2:4])
    p = np.where(rng.random((count, 1)) < 0.25, rng.uniform(-1.5, 1.5, p.shape).astype(np.float32), p)
    return p, rng.uniform(-1, 1, p.shape)


def run_trial(
    terms: Sequence[str], rows: Any, dtype: Any, rng: np.random.Generator, count: int
) -> tuple[collections.Counter[str], list[str]]:
    """Returns the counts of one batch, in which each instance has one of the terms, and a line for each fault."""
    choice, (p, direction) = np.arange(count, dtype=np.int32) % len(terms), draw(rng, count)

    def moved(choice: Any, p: Any, direction: Any) -> Any:
        def outputs(p: Any) -> tuple[Any, Any]:
            fun, box = functools.partial(_objective, terms, choice), jnp.full(2, _SIDE, dtype)
            found = jg.minimize(fun, -box, box, args=(p,), ineq=rows, max_steps=3000)
            return jnp.append(found.x, found.value), found.derivative_trusted

        return jax.jvp(outputs, (p,), (direction,), has_aux=True)[1:]

    with jax.enable_x64(dtype == np.float64):
        slopes, trusted = jax.device_get(jax.jit(jax.vmap(moved))(choice, p.astype(dtype), direction.astype(dtype)))
    places = p[:, None] + _STEP * np.arange(-2, 3)[:, None] * direction[:, None]
    with jax.enable_x64(True):
        reference = jax.vmap(jax.vmap(functools.partial(_reference, terms, rows), (None, 0)))
        differences = np.diff(jax.jit(reference)(choice, places), axis=1) / _STEP

    def agree(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
        return np.isclose(a, b, tolerance, tolerance).all(-1)

    far_left, left, right, far_right = differences.swapaxes(0, 1)
    is_smooth = agree(far_left, left, 1e-2) & agree(left, right, 1e-2) & agree(right, far_right, 1e-2)
    wrong = is_smooth & trusted & ~agree(slopes, (left + right) / 2, 3e-2)
    faults = [f"{terms[choice[k]]} at p = {p[k].tolist()}: {slopes[k]}, not {right[k]}" for k in np.flatnonzero(wrong)]
    counts = {"instances": count, "differentiable": is_smooth.sum(), "and trusted": (is_smooth & trusted).sum()}
    return collections.Counter(counts | {"and wrong": len(faults)}), faults


def report(settings: dict[str, Any]) -> str:
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    names, size = list(TERMS), settings["terms"]
    for seed in range(settings["trials"]):
        rng, dtype = np.random.default_rng(seed), (np.float32, np.float64)[seed % 2]
        terms = [names[(seed // 2 * size + k) % len(names)] for k in range(size)]
        constraint = list(CONSTRAINTS)[rng.integers(len(CONSTRAINTS)) * (seed % 3 == 2)]
        counts, faults = run_trial(terms, CONSTRAINTS[constraint], dtype, rng, settings["instances"])
        print(
            f"trial {seed}, {dtype.__name__}, {constraint}: { {name: int(n) for name, n in counts.items()} }",
            *faults[:4],
            sep="\n  ",
            flush=True,
        )
        tally[dtype.__name__].update(counts)
        jax.clear_caches()
    return harness.table([{"precision": kind} | {name: f"{n:,}" for name, n in tally[kind].items()} for kind in tally])
