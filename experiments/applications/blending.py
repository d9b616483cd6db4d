"""Worked application: the cheapest fuel blend, over the price of one stock. All the data are synthetic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_global as jg
from experiments import harness
from experiments.harness import duration

STOCKS = ("naphtha", "reformate", "alkylate", "butane")
PRICES = np.array([0.55, 0.85, 0.95, 0.40])
# Octane number and vapour pressure: each is linear in the fractions, plus a term for each pair of stocks.
LINEAR = np.array([[72.0, 99, 96, 92], [70, 25, 35, 350]])
PAIRS = np.array(
    [
        [[0, 9, -6, 2], [0, 0, -5, 4], [0, 0, 0, -2], [0, 0, 0, 0]],
        [[0, -8, 6, 30], [0, 0, 4, -20], [0, 0, 0, 25], [0, 0, 0, 0]],
    ],
    float,
)
LOW, HIGH = np.array([92.0, 45]), np.array([np.inf, 62])


def _prices(reformate: Array) -> Array:
    return jnp.asarray(PRICES).at[1].set(reformate)


def blend(reformate: Array) -> jg.Solution:
    def off_specification(x: Array) -> Array:
        properties = (PAIRS @ x + LINEAR) @ x
        return jnp.concatenate([LOW - properties, properties - HIGH])

    return jg.minimize(
        lambda x: _prices(reformate) @ x, [0] * 4, [1] * 4, ineq=off_specification, eq=lambda x: x.sum() - 1
    )


def blend_in_canonical_form(reformate: Array) -> jg.Solution:
    return jg.reductions.blending(_prices(reformate), PAIRS, LINEAR, LOW, HIGH).solve()


def report(settings: dict[str, Any]) -> str:
    prices = jnp.linspace(0.7, 1.2, settings["instances"])
    direct, reduced = (harness.timed(jax.vmap(solve), prices) for solve in (blend, blend_in_canonical_form))
    rows = [
        {"price of reformate": f"{prices[k]:.2f}", "cost": f"{direct.result.value[k]:.4f}"}
        | {s: f"{share:.3f}" for s, share in zip(STOCKS, direct.result.x[k])}
        for k in np.linspace(0, len(prices) - 1, 6).astype(int)
    ]
    return (
        f"{harness.table(rows)}\n\nAs written, {harness.proved(direct.result)} are proved "
        f"in {duration(direct.warm / len(prices))} each. Through "
        f"`reductions.blending`, {harness.proved(reduced.result)} "
        f"in {duration(reduced.warm / len(prices))} each. The costs differ by at most "
        f"{jnp.abs(direct.result.value - reduced.result.value).max():.0e}."
    )
