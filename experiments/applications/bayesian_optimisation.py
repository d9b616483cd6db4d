"""Bayesian optimisation in which each next point is the proved minimiser of the lower confidence bound."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg

import jaxopt_global as jg
from experiments import harness
from experiments.benchmarks.multistart import best_of_starts, random_starts
from experiments.harness import duration

BOX = np.full(2, -1.0), np.full(2, 1.0)


def expensive(x: Array) -> Array:
    return jnp.sin(6 * x[0]) * jnp.cos(5 * x[1]) + jnp.sum((x - 0.2) ** 2)


def kernel(a: Array, b: Array) -> Array:
    return jnp.exp(-6 * jnp.sum((a - b) ** 2, -1))


def confidence_bound(x: Array, points: Array, values: Array, used: Array) -> Array:
    """The arrays keep their size, so one compiled solve serves every step."""
    gram = jnp.where(used & used[:, None], kernel(points[:, None], points), 0) + 1e-3 * jnp.eye(len(points))
    factor, similarity = jnp.linalg.cholesky(gram), used * kernel(points, x)
    whitened = linalg.solve_triangular(factor, similarity, lower=True)
    return similarity @ linalg.cho_solve((factor, True), values) - 2 * jnp.sqrt(1 - whitened @ whitened)


def report(settings: dict[str, Any]) -> str:
    rng, first = np.random.default_rng(0), settings["first_points"]
    size, next_point = first + settings["steps"], jax.jit(lambda *data: jg.minimize(confidence_bound, *BOX, args=data))
    steps, regrets, seconds, least = [], [], [], jg.minimize(expensive, *BOX).value
    for _ in range(settings["runs"]):
        points = jnp.asarray(rng.uniform(*BOX, (size, 2)))
        for count in range(first, size):
            data = jax.block_until_ready((points, jax.vmap(expensive)(points), jnp.arange(size) < count))
            solution, taken = harness.clocked(next_point, *data)
            seconds.append(taken)
            steps.append((data, solution))
            points = points.at[count].set(solution.x)
        regrets.append(np.minimum.accumulate(jax.vmap(expensive)(points)) - least)
    data, solutions = jax.tree.map(lambda *leaves: jnp.stack(leaves), *steps)
    row = {"steps proved": harness.proved(solutions), "each": duration(np.mean(seconds[1:]))}
    row["first call"] = duration(seconds[0])
    for number in settings["starts"]:
        local = functools.partial(
            best_of_starts, confidence_bound, *BOX, random_starts(rng, number, 2), settings["local_steps"]
        )
        theirs = harness.timed(functools.partial(jax.lax.map, lambda step, local=local: local(*step)), data)
        missed = (theirs.result > solutions.value + 1e-3).mean()
        row |= {f"{number} starts, each": duration(theirs.warm / len(steps)), f"{number} starts miss": f"{missed:.0%}"}
    _draw(*steps[10], regrets)
    return harness.table([row])


def _draw(data: tuple[Array, ...], solution: jg.Solution, regrets: list[np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure, side = Figure(figsize=(8, 3.4), layout="constrained"), np.linspace(-1, 1, 120)
    left, right = figure.subplots(1, 2)
    grid = jnp.stack(jnp.meshgrid(side, side), -1)
    figure.colorbar(left.contourf(side, side, jax.vmap(jax.vmap(lambda x: confidence_bound(x, *data)))(grid), 24))
    left.plot(*data[0][data[2]].T, "w.", label="observed")
    left.plot(*solution.x, "r*", markersize=14, clip_on=False, label="next, proved")
    left.set(title="the lower confidence bound")
    figure.legend(facecolor="0.7", loc="outside lower left", ncols=2)
    for regret in regrets:
        right.semilogy(np.arange(len(regret)) + 1, regret)
    right.set(xlabel="evaluations", ylabel="best value less the minimum", title=f"{len(regrets)} runs")
    figure.savefig(harness.ROOT / "docs" / "images" / "bayesian_optimisation.png", dpi=100)
