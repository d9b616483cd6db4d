"""Compiles every entry point's default for an H100, with a gradient, and reads the memory that XLA plans for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.accelerators.census import compile_for_h100, memory

_SIZE = 10  # of the LP and the QP, which have as many rows


def _bowl(x: Any, p: Any) -> Any:
    return jnp.sum((x - p) ** 2) + jnp.exp(x[0] - x[1])


def _ripples(x: Any, p: Any) -> Any:
    return _bowl(x, p) + jnp.sin(5 * x[0] * x[1])


def _on_a_box(entry: Callable[..., jg.Solution], *functions: Any, **options: Any) -> Callable[[Any], jg.Solution]:
    return lambda p: entry(*functions, jnp.full_like(p, -2), jnp.full_like(p, 2), args=(p,), **options)


def _matrix(p: Any) -> Any:
    """Each instance has its own."""
    return jnp.sin(p[0] + np.arange(_SIZE**2, dtype=p.dtype).reshape(_SIZE, _SIZE) ** 2)


def _semi_infinite(p: Any) -> jg.Solution:
    def constraint(x: Any, t: Any, _: Any) -> Any:
        return x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1

    return jg.minimize_semi_infinite(_bowl, constraint, jnp.full_like(p, -2), 2, 0, 3, args=(p,))


# Each takes two numbers.
ENTRY_POINTS: dict[str, Callable[[Any], jg.Solution]] = {
    "`minimize`": _on_a_box(jg.minimize, _ripples),
    "`maximize`, with a constraint": _on_a_box(jg.maximize, _ripples, ineq=lambda x, _: x @ x - 1),
    "`solve_lp`": lambda p: jg.solve_lp(_matrix(p)[0], _matrix(p), jnp.ones(_SIZE, p.dtype), lb=-1, ub=1),
    "`solve_qp`": lambda p: jg.solve_qp(_matrix(p) @ _matrix(p).T, _matrix(p)[0], _matrix(p), jnp.ones(_SIZE, p.dtype)),
    "`minimize_convex`": _on_a_box(jg.minimize_convex, _bowl),
    "`minimize_semi_infinite`": _semi_infinite,
    "`minimize_fractional`": _on_a_box(jg.minimize_fractional, _bowl, lambda x, _: 3 + x[0]),
    "`minimize_concave`": _on_a_box(jg.minimize_concave, lambda x, p: -_bowl(x, p)),
    "`minimize_dc`": _on_a_box(jg.minimize_dc, lambda x, _: jnp.sum(x**4), _bowl),
    "`minimize_reverse_convex`": _on_a_box(jg.minimize_reverse_convex, _bowl, lambda x, _: x @ x - 1),
}


def with_gradient(solve: Callable[[Any], jg.Solution]) -> Callable[[Any], Any]:
    def loss(params: Any) -> tuple[Any, jg.Solution]:
        solutions = jax.vmap(solve)(params)
        return solutions.value.sum() + jnp.sum(solutions.x**2), solutions

    return jax.grad(loss, has_aux=True)


def report(settings: dict[str, Any]) -> str:
    def gigabytes(name: str, dtype: Any) -> str:
        with jax.enable_x64(dtype == np.float64):
            params = jax.ShapeDtypeStruct((settings["instances"], 2), dtype)
            return f"{memory(compile_for_h100(with_gradient(ENTRY_POINTS[name]), params)) / 1e9:.1f} GB"

    def row(name: str) -> dict[str, str]:
        return {"entry point": name} | {dtype.__name__: gigabytes(name, dtype) for dtype in (np.float64, np.float32)}

    return harness.table([harness.logged(row(name)) for name in ENTRY_POINTS])
