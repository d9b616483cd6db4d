"""A batch of local DC solves beside the dccp package, from the same starts."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_global as jg
from experiments import harness
from experiments.harness import duration, rounded


def solve(A: Array, b: Array, start: Array) -> jg.Solution:
    """Least squares with a reward for leaving zero."""
    return jg.minimize_dc(
        lambda x: jnp.sum((A @ x - b) ** 2),
        lambda x: jnp.abs(x).sum(),
        -jnp.ones_like(start),
        1,
        x0=start,
        solver=jg.DCA(),
    )


def _by_dccp(A: np.ndarray, b: np.ndarray, start: np.ndarray) -> float:
    import cvxpy
    import dccp

    x, reward = cvxpy.Variable(len(start)), cvxpy.Variable()
    x.value, reward.value = start, np.abs(start).sum()
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(A @ x - b) - reward), [reward <= cvxpy.norm1(x), cvxpy.abs(x) <= 1]
    )
    with warnings.catch_warnings(action="ignore"):
        dccp.dccp(problem, tau_ini=2.0)  # a smaller first penalty leaves the subproblem unbounded
    return np.sum((A @ x.value - b) ** 2) - np.abs(x.value).sum()


def report(settings: dict[str, Any]) -> str:
    rows, few = [], settings["peer_instances"]
    for n, count in settings["batches"]:
        rng = np.random.default_rng(n)
        data = (
            rng.normal(size=(count, 2 * n, n)) / n**0.5,
            rng.normal(size=(count, 2 * n)),
            rng.uniform(-1, 1, (count, n)),
        )
        run = harness.timed(jax.vmap(solve), *map(jnp.asarray, data))
        row = {
            "n": n,
            "LOCAL": f"{int(run.result.success.sum())}/{count}",
            "first call": duration(run.cold),
            "warm, each": duration(run.warm / count),
        }
        if count >= few:
            values, seconds = harness.looped(lambda k, data=data: _by_dccp(*(a[k] for a in data)), few)
            row |= {
                "dccp": duration(seconds),
                "speed-up": rounded(seconds * count / run.warm),
                "break-even batch": harness.break_even(run, count, seconds),
            }
            row |= {"mean value": f"{run.result.value[:few].mean():.5f}", "dccp's": f"{np.mean(values):.5f}"}
        rows.append(harness.logged(row))
    return harness.table(rows)
