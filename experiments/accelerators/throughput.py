"""Batches of each kind on whichever device runs them, with no peer to install."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.accelerators.entry_points import ENTRY_POINTS
from experiments.benchmarks import families
from experiments.harness import duration, rounded


def report(settings: dict[str, Any]) -> str:
    count = settings["instances_on_a_cpu" if jax.default_backend() == "cpu" else "instances"]

    def row(name: str, solve: Callable[[Any], jg.Solution], draw: Callable[..., np.ndarray]) -> dict[str, Any]:
        run = harness.timed(jax.vmap(solve), jnp.asarray(draw(np.random.default_rng(0), count)))
        steps = np.sum(run.result.stats["steps"], dtype=float)
        return {
            "batch": name,
            "proved": harness.proved(run.result),
            "steps": rounded(steps / count),
            "first call": duration(run.cold),
            "warm, each": duration(run.warm / count),
            "steps a second": rounded(steps / run.warm),
        }

    chosen = {name: (families.BOX | families.CONSTRAINED)[name] for name in settings["families"]}
    batches = [
        (name, functools.partial(family.solve, max_steps=settings["most_nodes"]), family.draw)
        for name, family in chosen.items()
    ]
    batches += [(name, ENTRY_POINTS[name], families.uniform(-1, 1, 2)) for name in settings["entry_points"]]
    return harness.table([harness.logged(row(*batch)) for batch in batches])
