"""What JAX users do today: L-BFGS from several starts under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from experiments import harness
from experiments.benchmarks import families
from experiments.harness import duration


def random_starts(rng: np.random.Generator, count: int, size: int) -> Array:
    """Uniform in the box."""
    return jnp.arcsin(rng.uniform(-1, 1, (count, size)))


def best_of_starts(fun: Callable[..., Array], lower: Any, upper: Any, starts: Array, steps: int, *args: Any) -> Array:
    """A sine maps the whole space onto the box."""
    lower, upper, optimizer = np.array(lower), np.array(upper), optax.lbfgs(5)

    def objective(u: Array) -> Array:
        return fun(lower + (upper - lower) * (1 + jnp.sin(u)) / 2, *args)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        u, memory = carry
        value, slope = optax.value_and_grad_from_state(objective)(u, state=memory)
        update, memory = optimizer.update(slope, memory, u, value=value, grad=slope, value_fn=objective)
        return u + update, memory

    def going(carry: tuple[Array, Any]) -> Array:
        count, slope = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < steps) & (jnp.linalg.norm(slope) > 1e-4))

    return jnp.nanmin(jax.vmap(lambda u: objective(jax.lax.while_loop(going, step, (u, optimizer.init(u)))[0]))(starts))


def report(settings: dict[str, Any]) -> str:
    rows, count = [], settings["instances"]
    for name in settings["families"]:
        family, rng = families.BOX[name], np.random.default_rng(0)
        params = jnp.asarray(family.draw(rng, count))
        ours = harness.timed(jax.vmap(family.solve), params)
        box = (lambda x, p, family=family: family.objective(x, p, jnp)), family.lower, family.upper
        row = {"family": name, "proved, each": duration(ours.warm / count)}
        for number in settings["starts"]:
            starts = random_starts(rng, number, len(family.lower))
            theirs = harness.timed(jax.vmap(functools.partial(best_of_starts, *box, starts, settings["steps"])), params)
            missed = (theirs.result > ours.result.value + 1e-3).mean()
            row |= {f"{number} starts, each": duration(theirs.warm / count), f"{number} starts miss": f"{missed:.1%}"}
        rows.append(harness.logged(row))
    return harness.table(rows)
