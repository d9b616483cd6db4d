"""Puts a certified optimum together as a differentiable `Solution`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.solution import Multipliers, Solution
from jaxopt_global.sensitivity.implicit import STILL, ActiveSet, Model, Optimum, differentiable


def with_derivatives(model: Model, problem: Any, optimum: Optimum, rows: Array, integers: Array | None) -> Optimum:
    """A bound counts as active if its multiplier is not zero, or if it leaves its variable no room."""
    side = jnp.where((optimum.z == 0) & (problem.lower == problem.upper), -1, jnp.sign(optimum.z).astype(jnp.int32))
    side = side if integers is None else jnp.where(integers, STILL, side)
    return differentiable(model, problem, optimum, ActiveSet(side, rows, jnp.isfinite(optimum.value)))


def assemble(
    optimum: Optimum,
    ineq: Array,
    eq: Array,
    verdict: tuple[Array, ...],
    regular: Array,
    stats: dict[str, Array],
    shape: Callable[[Array], Any],
) -> Solution:
    """`verdict` is the bound, the gap and the status. `regular` says that the optimality conditions hold.

    `shape` turns a vector into the user's variables.
    """
    z, (bound, gap, status) = optimum.z, verdict
    multipliers = Multipliers(
        ineq=ineq, eq=eq, lower=shape(jnp.where(z < 0, -z, 0)), upper=shape(jnp.where(z > 0, z, 0))
    )
    trusted = regular & jnp.isfinite(optimum.value)
    return Solution(shape(optimum.x), optimum.value, bound, gap, status, multipliers, stats, trusted)
