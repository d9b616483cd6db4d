"""Training through solves: an energy learnt from its observed minimisers, and a network with a QP layer."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxopt_global as jg
from experiments import harness
from experiments.harness import duration

TRUTH = {"wells": jnp.array([1.2, 0.7]), "coupling": jnp.array(0.4)}


def energy(x: Array, theta: dict[str, Array], field: Array) -> Array:
    return jnp.sum((x**2 - theta["wells"]) ** 2) + theta["coupling"] * x[0] * x[1] + field @ x


def minimisers(theta: dict[str, Array], fields: Array, **options: Any) -> Array:
    return jax.vmap(lambda field: jg.minimize(energy, [-2, -2], [2, 2], args=(theta, field), **options).x)(fields)


def train(loss: Callable[[Any], Array], theta: Any, steps: int, rate: float) -> tuple[Any, Array, float]:
    """The last parameters, the loss at each step, and the seconds that it all took."""
    optimizer, start = optax.adam(optax.cosine_decay_schedule(rate, steps)), time.perf_counter()

    def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
        value, gradient = jax.value_and_grad(loss)(carry[0])
        updates, memory = optimizer.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), memory), value

    (theta, _), losses = jax.block_until_ready(jax.lax.scan(step, (theta, optimizer.init(theta)), length=steps))
    return theta, losses, time.perf_counter() - start


def learn_energy(settings: dict[str, Any]) -> str:
    fields = jnp.asarray(np.random.default_rng(0).normal(size=(settings["observations"], 2)))
    observed, rows = minimisers(TRUTH, fields), []
    for name, options in {
        "global (default)": {},
        "local (SQP from a fixed start)": {"solver": jg.SQP(), "x0": [0.5, 0.5]},
    }.items():
        predict = functools.partial(minimisers, fields=fields, **options)
        # An absolute error, since a minimiser in the wrong well is an outlier.
        theta, losses, seconds = train(
            lambda theta, predict=predict: jnp.abs(predict(theta) - observed).mean(),
            {"wells": jnp.array([0.6, 1.4]), "coupling": jnp.array(-0.3)},
            settings["steps"],
            0.05,
        )
        wrong = (jnp.sign(predict(theta)) != jnp.sign(observed)).any(1).mean()
        row = {
            "solver": name,
            "wells (1.2, 0.7)": "{:.4f}, {:.4f}".format(*theta["wells"]),
            "coupling (0.4)": f"{theta['coupling']:.4f}",
        }
        rows.append(
            harness.logged(
                row | {"last loss": f"{losses[-1]:.1e}", "in the wrong well": f"{wrong:.0%}", "time": duration(seconds)}
            )
        )
    return harness.table(rows)


def allocate(scores: Array) -> Array:
    """The QP layer: the nearest split of one unit in which no share exceeds a half."""
    n = len(scores)
    return jg.solve_qp(jnp.eye(n), -scores, A=jnp.ones((1, n)), b=[1], lb=0, ub=0.5).x


def learn_allocation(settings: dict[str, Any]) -> str:
    rng = np.random.default_rng(1)
    inputs = jnp.asarray(rng.normal(size=(2 * settings["observations"], 3)))
    targets = jax.vmap(allocate)(jnp.sin(inputs @ rng.normal(size=(3, 5)) / 2) / 2)

    def loss(weights: list[Array], rows: slice = slice(settings["observations"])) -> Array:
        return jnp.mean((jax.vmap(allocate)(jnp.tanh(inputs[rows] @ weights[0]) @ weights[1]) - targets[rows]) ** 2)

    first = [jnp.asarray(rng.normal(size=shape) / 8) for shape in ((3, 24), (24, 5))]
    weights, losses, seconds = train(loss, first, 4 * settings["steps"], 0.03)
    held_out = loss(weights, slice(settings["observations"], None))
    return (
        f"A network with a QP layer: the squared error falls from {losses[0]:.1e} to {losses[-1]:.1e} "
        f"({held_out:.1e} on held-out inputs) in {len(losses)} steps and {duration(seconds)}."
    )


def report(settings: dict[str, Any]) -> str:
    return f"{learn_energy(settings)}\n\n{learn_allocation(settings)}"
