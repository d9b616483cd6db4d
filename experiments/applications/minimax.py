"""Worked application: linear-phase low-pass filters of least ripple, over their band edges."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_global as jg
from experiments import harness
from experiments.benchmarks import quadratic
from experiments.harness import duration, rounded

TAPS = 7


def errors(taps: Any, t: Any, edges: Any, m: Any = jnp) -> Any:
    """The response's error in the pass band and in the stop band, at the share t of the way through each."""
    frequencies = m.stack([t * edges[0], edges[1] + t * (np.pi - edges[1])])
    return (m.cos(frequencies[..., None] * np.arange(TAPS)) @ taps).T - np.array([1, 0])


def design(edges: Array) -> jg.Solution:
    """The variables are the taps, then the ripple."""

    def within_ripple(x: Array, t: Array) -> Array:
        error = errors(x[:-1], t, edges)
        return jnp.concatenate([error, -error]) - x[-1]

    return jg.minimize_semi_infinite(lambda x: x[-1], within_ripple, [-2] * (TAPS + 1), [2] * (TAPS + 1), 0.0, 1.0)


def _on_grid(edges: np.ndarray, points: int, highs: Any) -> np.ndarray:
    t = np.linspace(0, 1, points // 2)
    basis = np.cos(np.concatenate([t * edges[0], edges[1] + t * (np.pi - edges[1])])[:, None] * np.arange(TAPS))
    wanted = np.repeat([1.0, 0.0], len(t))
    rows = np.pad(np.concatenate([basis, -basis]), ((0, 0), (0, 1)), constant_values=-1)
    return quadratic.by_highs(np.eye(TAPS + 1)[-1], rows, np.concatenate([wanted, -wanted]), -2, 2, highs)[1]


def _worst_violation(points: Any, edges: np.ndarray) -> float:
    t = np.linspace(0, 1, 200_001)
    return max(np.abs(errors(x[:-1], t, edge, np)).max() - x[-1] for x, edge in zip(np.asarray(points, float), edges))


def report(settings: dict[str, Any]) -> str:
    rng, count, few, highs = (
        np.random.default_rng(0),
        settings["instances"],
        settings["peer_instances"],
        quadratic.quiet_highs(),
    )
    edges = np.cumsum(rng.uniform([0.5, 0.4], [1.8, 0.8], (count, 2)), 1)
    run = harness.timed(jax.vmap(design), jnp.asarray(edges))
    theirs, seconds = harness.looped(lambda k: _on_grid(edges[k], settings["grid"], highs), few)
    ours = {
        "solver": "jaxopt_global",
        "each": duration(run.warm / count),
        "worst violation": f"{_worst_violation(run.result.x[:few], edges):.1e}",
    }
    grid = {
        "solver": f"HiGHS, {settings['grid']:,} points",
        "each": duration(seconds),
        "worst violation": f"{_worst_violation(theirs, edges):.1e}",
    }
    return (
        f"{harness.table([ours, grid])}\n\nSpeed-up **{rounded(seconds * count / run.warm)}**; "
        f"{harness.proved(run.result)} proved; first call "
        f"{duration(run.cold)}; break-even batch {harness.break_even(run, count, seconds)}. "
        f"The violations are measured on 200,001 points "
        f"a band, over the first {few} designs; "
        f"the largest proved bound on ours, over all designs, is {run.result.stats['violation'].max():.1e}."
    )
