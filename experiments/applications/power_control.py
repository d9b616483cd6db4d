"""Worked application: transmit powers that maximise the worst signal-to-interference-plus-noise ratio."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_global as jg
from experiments import harness
from experiments.harness import duration, rounded

NOISE, LEAST_POWER = 0.1, 0.01


def allocate(gains: Array) -> jg.Solution:
    """`gains[i, j]` is from transmitter j to receiver i. The value is the reciprocal of the worst ratio."""
    own, users = jnp.diag(gains), len(gains)
    return jg.minimize_fractional(
        lambda p: (gains - jnp.diag(own)) @ p + NOISE,
        lambda p: own * p,
        [LEAST_POWER] * users,
        [1] * users,
        ineq=lambda p: p.sum() - users / 2,
    )


def _by_cvxpy(gains: np.ndarray) -> float:
    import cvxpy

    own, p = np.diag(gains), cvxpy.Variable(len(gains), pos=True)
    ratios = [((gains - np.diag(own))[k] @ p + NOISE) / (own[k] * p[k]) for k in range(len(own))]
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.maximum(*ratios)), [p >= LEAST_POWER, p <= 1, cvxpy.sum(p) <= len(own) / 2]
    )
    with warnings.catch_warnings(action="ignore"):
        return problem.solve(qcp=True, solver="HIGHS")


def report(settings: dict[str, Any]) -> str:
    rows, count, few = [], settings["instances"], settings["peer_instances"]
    for users in settings["users"]:
        rng = np.random.default_rng(users)
        gains = np.where(
            np.eye(users, dtype=bool),
            rng.uniform(0.5, 2, (count, users, users)),
            rng.exponential(0.1, (count, users, users)),
        )
        run = harness.timed(jax.vmap(allocate), jnp.asarray(gains))
        values, seconds = harness.looped(lambda k, gains=gains: _by_cvxpy(gains[k]), few)
        row = {
            "users": users,
            "proved": harness.proved(run.result),
            "first call": duration(run.cold),
            "warm, each": duration(run.warm / count),
        }
        row |= {"CVXPY": duration(seconds), "speed-up": rounded(seconds * count / run.warm)}
        row |= {
            "difference": f"{np.abs(np.array(values) - run.result.value[:few]).max():.0e}",
            "break-even batch": harness.break_even(run, count, seconds),
        }
        rows.append(harness.logged(row))
    return harness.table(rows)
