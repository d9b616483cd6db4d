"""`minimize_fractional`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver, require
from jaxopt_global.finish.solve import finish
from jaxopt_global.fractional.dinkelbach import Dinkelbach
from jaxopt_global.fractional.ratios import Ratios
from jaxopt_global.kernels.batch import on_any_device
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.records import detach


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
) -> Solution:
    """Minimises `max(numerators(x) / denominators(x))`, for one ratio or many.

    The denominators are proved positive on the feasible set; a point where one is not gives `INVALID`.
    The default assumes nothing else. `solver` is `Dinkelbach` (the default), `ProximalDinkelbach`,
    `DualDinkelbach` or `LinearDualDinkelbach`. The other arguments are those of `minimize`.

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
    return _solve(tracing.problem(trace(ratios.worst, tracing.lower), ineq, eq, x0, limits, ratios=ratios), solver)


@functools.partial(jax.jit, static_argnames="solver")
@meshless
def _solve(problem: Problem, solver: Solver) -> Solution:
    solution = finish(problem, on_any_device(solver.run)(detach(problem)), solver)
    stats = dict(solution.stats)
    weights = stats.pop("weights")
    multipliers = dataclasses.replace(solution.multipliers, weights=jnp.where(jnp.isfinite(weights), weights, 0))
    return dataclasses.replace(solution, multipliers=multipliers, stats=stats)
