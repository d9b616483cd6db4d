"""`minimize_fractional`."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver, require
from jaxopt_global.fractional.dinkelbach import Dinkelbach
from jaxopt_global.fractional.ratios import Ratios
from jaxopt_global.solve.minimisation import minimum_of
from jaxopt_global.solve.watch import Progress, Watch


@keeping_interrupts()
def minimize_fractional(
    numerators: UserFunction,
    denominators: UserFunction,
    lower: Any,
    upper: Any,
    *,
    args: tuple[Any, ...] = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    x0: Any = None,
    solver: Solver | None = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Minimises `max(numerators(x) / denominators(x))`, for one ratio or many.

    Args:
        numerators: has an output for each ratio, or one for all.
        denominators: likewise. They are proved positive on the feasible set, and a point where one is not gives
            `INVALID`.
        solver: `Dinkelbach` (the default, which assumes nothing else), `ProximalDinkelbach`, `DualDinkelbach` or
            `LinearDualDinkelbach`.
        lower, upper, and the other keywords: as for `minimize`.

    Returns:
        A `Solution`, whose `multipliers.weights` are those of the ratios.

    >>> solution = jg.minimize_fractional(lambda x: jnp.stack([x, 1 - x]), lambda x: jnp.stack([1.0, 1 + x]), 0.0, 1.0)
    >>> round(float(solution.value), 6)
    0.414214
    """
    solver, tracing = check_solver(solver, "minimize_fractional", Dinkelbach()), Tracing(lower, upper, args)
    top, bottom = tracing.vector("numerators", numerators), tracing.vector("denominators", denominators)
    count = max(top.size, bottom.size)
    require(
        {top.size, bottom.size} <= {1, count} and count > 0,
        f"numerators has {top.size} outputs, but denominators has {bottom.size}",
    )
    ratios = Ratios(
        *(
            f if f.size == count else trace(lambda x, f=f: jnp.broadcast_to(f(x), count), tracing.lower)
            for f in (top, bottom)
        )
    )
    limits = atol, rtol, feas_tol, solver.step_limit(max_steps)
    problem = tracing.problem(trace(ratios.worst, tracing.lower), ineq, eq, x0, limits, ratios=ratios)
    solution = minimum_of(problem, solver, Watch(time_limit, progress))
    stats = dict(solution.stats)
    weights = stats.pop("weights")
    multipliers = dataclasses.replace(solution.multipliers, weights=jnp.where(jnp.isfinite(weights), weights, 0))
    return dataclasses.replace(solution, multipliers=multipliers, stats=stats)
