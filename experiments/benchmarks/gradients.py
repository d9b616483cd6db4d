"""What a gradient costs on top of a batch of solves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.benchmarks import families, quadratic
from experiments.harness import duration, rounded


def _with_gradient(solve: Callable[..., Any], *data: Any) -> harness.Timed:
    return harness.timed(jax.value_and_grad(lambda data: jax.vmap(solve)(*data).sum()), data)


def cost(settings: dict[str, Any]) -> str:
    count, rows = settings["instances"], []
    batches: dict[str, tuple[Callable[..., jg.Solution], Any]] = {
        f"minimize, {name}": (family.solve, [family.draw(np.random.default_rng(0), count)])
        for name, family in (families.BOX | families.CONSTRAINED).items()
        if name in settings["families"]
    }
    batches |= {f"solve_qp, n = {n}": (jg.solve_qp, quadratic.random_qps(n, count)) for n in settings["sizes"]}
    for name, (solve, data) in batches.items():
        data = list(map(jnp.asarray, data))
        alone = harness.timed(jax.vmap(solve), *data)
        row = {"batch": name, "solve, each": duration(alone.warm / count)}
        for label, loss in {"value": lambda s: s.value, "x": lambda s: jnp.sum(s.x**2)}.items():
            both = _with_gradient(lambda *a, loss=loss, solve=solve: loss(solve(*a)), *data)
            row[f"with the gradient of {label}"] = f"{rounded(both.warm / alone.warm)} ×"
        if solve is jg.solve_qp:
            theirs = _with_gradient(lambda *a: jnp.sum(quadratic.by_qpax(*a) ** 2), *data)
            row |= {"that, each": duration(both.warm / count), "qpax": duration(theirs.warm / count)}
        rows.append(harness.logged(row))
    return harness.table(rows)
