"""`minimize_dc`."""

from typing import Any

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver
from jaxopt_global.entry_points.minimize import constrained_step_limit
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.solve.minimisation import minimum_on_trust
from jaxopt_global.solve.watch import Progress, Watch


@keeping_interrupts()
def minimize_dc(
    g: UserFunction,
    h: UserFunction,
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
    """Finds the global minimum of `g(x) - h(x)`.

    Args:
        g, h: convex functions, which may be nonsmooth.
        solver: `BranchAndBound` (the default), or `DCA` for a local minimum of a large problem.
        lower, upper, and the other keywords: as for `minimize`.

    Returns:
        A `Solution` with the best point, its value, a bound and a status.

    >>> round(float(jg.minimize_dc(lambda x: x**2, jnp.abs, -1.0, 2.0).value), 6)
    -0.25
    """
    solver, tracing = check_solver(solver, "minimize_dc", BranchAndBound()), Tracing(lower, upper, args)
    halves = tracing.scalar("g", g), tracing.scalar("h", h)
    objective = trace(lambda x: halves[0](x) - halves[1](x), tracing.lower)
    limits = atol, rtol, feas_tol, constrained_step_limit(solver, max_steps)
    problem = tracing.problem(objective, ineq, eq, x0, limits, halves=halves)
    return minimum_on_trust(problem, solver, Watch(time_limit, progress))
