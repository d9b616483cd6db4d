"""The jobs that solve and differentiate a batch of each class, on the device and on the CPU, and compare the two."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.accelerators.entry_points import ENTRY_POINTS
from experiments.qualify.job import Job, Row, untimed
from jaxopt_global.backend.form import CPU, in_form

_BOX = [-2, -2], [2, 2]
_MOST_APART = 0.02  # the share of instances whose status or trust may differ, since rounding decides borderline ones


def _network(p: Any) -> jg.Solution:
    """Has products of the variables and of data alone, both large enough for a GPU's tensor cores."""
    rng = np.random.default_rng(0)
    first, second, mixing = (rng.normal(size=shape).astype(p.dtype) for shape in ((32, 2), (32, 32), (32, 32)))

    def fun(x: Any, p: Any) -> Any:
        return jnp.tanh(second @ jnp.tanh(first @ x) / 8 + mixing @ jnp.sin(first @ p) / 8).mean() + x @ x / 8

    return jg.minimize(fun, *_BOX, args=(p,))


def _wells(x: Any, p: Any) -> Any:
    return jnp.sum((x**2 - 1) ** 2) + p @ x


CLASSES: dict[str, Callable[[Any], Any]] = {name.replace("`", ""): solve for name, solve in ENTRY_POINTS.items()} | {
    "a network, by Taylor models": _network,
    "kinks": lambda p: jg.minimize(lambda x: _wells(x, p) + jnp.abs(x[0] - x[1]), *_BOX),
    "integers": lambda p: jg.minimize(_wells, *_BOX, args=(p,), integrality=[True, False]),
    "an integer LP": lambda p: jg.solve_lp(p, [[2, 3]], 4 + p[:1], lb=-3, ub=3, integrality=[True, False]),
    "find_roots": lambda p: jg.find_roots(jax.grad(_wells), *_BOX, args=(p,), most=9),
    "find_minimizers": lambda p: jg.find_minimizers(_wells, *_BOX, args=(p,), most=4),
}


def jobs(settings: dict[str, Any]) -> list[Job]:
    return [Job(name, untimed(_compare, solve, settings["class_instances"])) for name, solve in CLASSES.items()]


def _with_gradient(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def loss(p: Any) -> tuple[Any, Any]:
        found = solve(p)
        return sum(
            jnp.where(jnp.isfinite(a), a, 0).sum() for a in (found.value, jnp.sin(jnp.nan_to_num(found.x)))
        ), found

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


def _compare(solve: Callable[[Any], Any], count: int) -> Row:
    params = np.random.default_rng(0).uniform(-1, 1, (count, 2)).astype(jnp.zeros(()).dtype)
    on_device = _with_gradient(solve)
    ours, again = (jax.device_get(on_device(params)) for _ in range(2))
    with jax.default_device(jax.devices("cpu")[0]), in_form(CPU):
        theirs = jax.device_get(_with_gradient(solve)(params))
    (slopes, found), (true_slopes, reference) = ours, theirs
    tolerance = 1e-5 if params.dtype == np.float64 else 2e-2

    def differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return ~np.isclose(a, b, tolerance, tolerance, equal_nan=True).reshape(count, -1).all(1)

    trusted, truly_trusted = (s.derivative_trusted.reshape(count, -1) for s in (found, reference))
    proved = (found.status == jg.Status.OPTIMAL) & (reference.status == jg.Status.OPTIMAL)
    apart = (found.status != reference.status) | (trusted != truly_trusted).any(1)
    # Minimisers whose values tie to within the gap may differ, and then so do their gradients.
    comparable = proved & ~apart & trusted.any(1) & ~differ(found.x, reference.x)
    problems = {
        "a proved value differs from the CPU's": proved & differ(found.value, reference.value),
        "a trusted gradient differs from the CPU's": comparable & differ(slopes, true_slopes),
        "a second call gives another value, as after a race": differ(found.value, again[1].value),
        "the status or the trust differs from the CPU's": apart & (apart.mean() > _MOST_APART),
    }
    return {
        "proved": harness.proved(found),
        "on the CPU": harness.proved(reference),
        "gradients compared": int(comparable.sum()),
        "faults": [
            f"{what} in instances {np.flatnonzero(where)[:8]}" for what, where in problems.items() if where.any()
        ]
        + ["no gradient could be compared"] * (not comparable.any()),
    }
