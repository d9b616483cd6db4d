"""Puts a certified optimum together as a differentiable `Solution`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.solution import Multipliers, Solution
from jaxopt_global.sensitivity.implicit import STILL, ActiveSet, Model, Optimum, differentiable


def assemble(
    optimum: Optimum, rows: tuple[int, int], verdict: Sequence[Array], regular: Array, stats: dict[str, Array]
) -> Solution:
    """Returns a solution whose variables are one vector.

    Args:
        optimum: the point, its value and its multipliers.
        rows: the numbers of inequalities and equalities.
        verdict: the bound, the gap and the status.
        regular: whether the optimality conditions hold at the point, and determine its derivative.
        stats: the counts of the algorithm.
    """
    z, (bound, gap, status), (ineq, eq, _) = optimum.z, verdict, jnp.split(optimum.y, [rows[0], sum(rows)])
    multipliers = Multipliers(ineq=ineq, eq=eq, lower=jnp.where(z < 0, -z, 0), upper=jnp.where(z > 0, z, 0))
    trusted = regular & jnp.isfinite(optimum.value)
    return Solution(optimum.x, optimum.value, bound, gap, status, multipliers, stats, trusted)


def with_derivatives(
    solution: Solution, model: Model, problem: Any, optimum: Optimum, rows: Array, integers: Array | None
) -> Solution:
    """Returns the solution with the derivatives of its optimum, at which the marked `rows` are active.

    A bound counts as active if its multiplier is not zero, or if it leaves its variable no room.
    """
    side = jnp.where((optimum.z == 0) & (problem.lower == problem.upper), -1, jnp.sign(optimum.z).astype(jnp.int32))
    side = side if integers is None else jnp.where(integers, STILL, side)
    optimum, stay_parallel = differentiable(model, problem, optimum, ActiveSet(side, rows, jnp.isfinite(optimum.value)))
    counts = len(solution.multipliers.ineq), len(solution.multipliers.eq)
    verdict = solution.bound, solution.gap, solution.status
    return assemble(optimum, counts, verdict, solution.derivative_trusted & stay_parallel, solution.stats)


def shaped(solution: Solution, shape: Callable[[Array], Any]) -> Solution:
    """Returns the solution with each vector over the variables in the user's own structure."""
    y = solution.multipliers
    y = dataclasses.replace(y, lower=shape(y.lower), upper=shape(y.upper))
    return dataclasses.replace(solution, x=shape(solution.x), multipliers=y)
