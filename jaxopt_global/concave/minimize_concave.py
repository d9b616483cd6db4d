"""`minimize_concave`."""

from typing import Any

from jaxopt_global.core.problem import Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver
from jaxopt_global.finish.watched import solve_any
from jaxopt_global.kernels.interrupts import keeping_interrupts
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.minimize import constrained_step_limit


@keeping_interrupts()
def minimize_concave(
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
) -> Solution:
    """The global minimum of a concave function, under convex `ineq` and linear `eq`.

    The default, `BranchAndBound`, does not rely on concavity. `OuterApproximation`, `ConeSplitting`, `ConeBisection`
    and `TuyCuts` take it on your word, and need no enclosures. `LinearisedSubgradient`, `ProjectedSubgradient` and
    `DCA` are local. The other arguments are those of `minimize`.

    >>> jg.minimize_concave(lambda x: jnp.sqrt(x).sum(), [0, 0], [4, 9], ineq=lambda x: 5 - x.sum()).x.round(6).tolist()
    [0.0, 5.0]
    """
    solver, tracing = check_solver(solver, "minimize_concave", BranchAndBound()), Tracing(lower, upper, args)
    return solve_any(
        tracing.problem(
            tracing.scalar("fun", fun), ineq, eq, x0, (atol, rtol, feas_tol, constrained_step_limit(solver, max_steps))
        ),
        solver,
    )
