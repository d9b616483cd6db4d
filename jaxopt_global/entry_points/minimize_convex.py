"""`minimize_convex`."""

import dataclasses
from typing import Any

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.convex.bundle import Bundle
from jaxopt_global.convex.proximal_point import ProximalPoint, trace_prox
from jaxopt_global.core.problem import Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver
from jaxopt_global.search.convex_bound import with_proved_convexity
from jaxopt_global.solve.minimisation import minimum_of
from jaxopt_global.solve.watch import Progress, Watch


@keeping_interrupts()
def minimize_convex(
    fun: UserFunction,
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
    """Finds the minimum of a convex function, which may be nonsmooth, under convex `ineq` and linear `eq`.

    Args:
        fun: may use any differentiable operation.
        solver: `Bundle` or `ProximalPoint`, which then take your word for convexity. The default is the first, with a
            proof.
        lower, upper, and the other keywords: as for `minimize`.

    Returns:
        A `Solution`. By default it is `OPTIMAL` only once the functions are proved convex, or a search has proved the
        bound. Otherwise it is `LOCAL`, or `NOT_CONVEX` on evidence against convexity.

    >>> data = jnp.array([1.0, 2.0, 7.0])
    >>> round(float(jg.minimize_convex(lambda x: jnp.abs(x - data).sum(), -10.0, 10.0).x), 6)
    2.0
    """
    review = with_proved_convexity if solver is None else None
    solver, tracing = check_solver(solver, "minimize_convex", Bundle()), Tracing(lower, upper, args)
    limits = atol, rtol, feas_tol, solver.step_limit(max_steps)
    problem = tracing.problem(tracing.scalar("fun", fun), ineq, eq, x0, limits)
    if isinstance(solver, ProximalPoint) and solver.prox is not None:
        # As part of the problem, it may close over traced data, and a new closure compiles nothing.
        problem = dataclasses.replace(problem, parts={"prox": trace_prox(solver.prox, problem, args)})
        solver = dataclasses.replace(solver, prox=None)
    return minimum_of(problem, solver, Watch(time_limit, progress), review)
