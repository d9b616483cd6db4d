"""`minimize_dc`."""

from typing import Any

from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver
from jaxopt_global.finish.watched import solve_any
from jaxopt_global.kernels.interrupts import keeping_interrupts
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.minimize import constrained_step_limit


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
) -> Solution:
    """The global minimum of `g(x) - h(x)`, for convex g and h that may be nonsmooth.

    `solver` is `BranchAndBound` (the default), or `DCA` for a local minimum of a large problem.
    The other arguments are those of `minimize`.

    >>> round(float(jg.minimize_dc(lambda x: x**2, jnp.abs, -1.0, 2.0).value), 6)
    -0.25
    """
    solver, tracing = check_solver(solver, "minimize_dc", BranchAndBound()), Tracing(lower, upper, args)
    halves = tracing.scalar("g", g), tracing.scalar("h", h)
    objective = trace(lambda x: halves[0](x) - halves[1](x), tracing.lower)
    return solve_any(
        tracing.problem(
            objective, ineq, eq, x0, (atol, rtol, feas_tol, constrained_step_limit(solver, max_steps)), halves=halves
        ),
        solver,
    )
