"""A batch of noisy predator and prey counts, each fitted by the proved best rates of a Runge-Kutta model."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_global as jg
from experiments import harness
from experiments.benchmarks.multistart import best_of_starts, random_starts
from experiments.harness import duration

BOX, STEP, STEPS = (np.full(2, 0.5), np.full(2, 5.0)), 0.1, 60


def simulate(rates: Array) -> Array:
    def field(y: Array) -> Array:
        return rates * y * jnp.array([1 - y[1], y[0] - 1])

    def runge_kutta(y: Array, _: None) -> tuple[Array, Array]:
        a = field(y)
        b = field(y + STEP / 2 * a)
        c = field(y + STEP / 2 * b)
        y = y + STEP / 6 * (a + 2 * b + 2 * c + field(y + STEP * c))
        return y, y

    return jax.lax.scan(runge_kutta, jnp.array([1.2, 1.1]), length=STEPS)[1]


def by_tsit5(rates: Array) -> Array:
    term = diffrax.ODETerm(lambda _, y, rates: rates * y * jnp.array([1 - y[1], y[0] - 1]))
    saved = diffrax.SaveAt(steps=True)
    start = jnp.array([1.2, 1.1])
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, STEPS * STEP, STEP, start, rates, saveat=saved, max_steps=STEPS
    ).ys


def misfit(rates: Array, seen: Array, model: Callable[[Array], Array] = simulate) -> Array:
    return jnp.sum((model(rates) - seen) ** 2)


def report(settings: dict[str, Any]) -> str:
    rng, count = np.random.default_rng(0), settings["instances"]
    seen = jax.vmap(simulate)(rng.uniform(0.7, 4, (count, 2))) + 0.02 * rng.normal(size=(count, STEPS, 2))

    def fitted(model: Callable[[Array], Array], name: str) -> tuple[harness.Timed, dict[str, Any]]:
        fit = jax.vmap(lambda seen: jg.minimize(functools.partial(misfit, model=model), *BOX, args=(seen,)))
        run = harness.timed(fit, seen)
        row = {"steps by": name, "fits proved": harness.proved(run.result), "each": duration(run.warm / count)}
        return run, row | {"tracing and compiling": duration(run.cold - run.warm)}

    ours, row = fitted(simulate, "Runge-Kutta, in a `scan`")
    for number in settings["starts"]:
        local = functools.partial(best_of_starts, misfit, *BOX, random_starts(rng, number, 2), settings["local_steps"])
        theirs = harness.timed(jax.vmap(local), seen)
        missed = (~(theirs.result <= ours.result.value + 1e-3)).mean()
        row |= {f"{number} starts, each": duration(theirs.warm / count), f"{number} starts miss": f"{missed:.0%}"}
    _draw(seen[0], ours.result.x[0])
    return harness.table([row, fitted(by_tsit5, "`diffrax.Tsit5`")[1]])


def _draw(seen: Array, rates: Array) -> None:
    from matplotlib.figure import Figure

    figure, side, times = (
        Figure(figsize=(8, 3.4), layout="constrained"),
        np.linspace(0.5, 5, 120),
        STEP * np.arange(STEPS),
    )
    left, right = figure.subplots(1, 2)
    grid = jnp.stack(jnp.meshgrid(side, side), -1)
    figure.colorbar(left.contourf(side, side, jax.vmap(jax.vmap(lambda rates: misfit(rates, seen)))(grid), 24))
    left.plot(*rates, "r*", markersize=14)
    left.set(xlabel="rate of the prey", ylabel="rate of the predators", title="the misfit, and its proved minimum")
    for name, counts, fitted in zip(("prey", "predators"), seen.T, simulate(rates).T):
        (line,) = right.plot(times + STEP, fitted, label=name)
        right.plot(times + STEP, counts, ".", color=line.get_color())
    right.set(xlabel="time", title="the fit")
    right.legend()
    figure.savefig(harness.ROOT / "docs" / "images" / "ode_fits.png", dpi=100)
