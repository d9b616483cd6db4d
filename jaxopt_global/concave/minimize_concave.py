"""`minimize_concave`."""

from typing import Any

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.core.problem import Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver
from jaxopt_global.entry_points.minimize import constrained_step_limit
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.solve.minimisation import minimum_on_trust
from jaxopt_global.solve.watch import Progress, Watch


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
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Finds the global minimum of a concave function, under convex `ineq` and linear `eq`.

    Args:
        fun: the concave function.
        solver: the default, `BranchAndBound`, does not rely on concavity. `OuterApproximation`, `ConeSplitting`,
            `ConeBisection` and `TuyCuts` take it on your word, and need no enclosures. `LinearisedSubgradient`,
            `ProjectedSubgradient` and `DCA` are local.
        lower, upper, and the other keywords: as for `minimize`.

    Returns:
        A `Solution` with the best point, its value, a bound and a status.

    >>> jg.minimize_concave(lambda x: jnp.sqrt(x).sum(), [0, 0], [4, 9], ineq=lambda x: 5 - x.sum()).x.round(6).tolist()
    [0.0, 5.0]
    """
    solver, tracing = check_solver(solver, "minimize_concave", BranchAndBound()), Tracing(lower, upper, args)
    limits = atol, rtol, feas_tol, constrained_step_limit(solver, max_steps)
    problem = tracing.problem(tracing.scalar("fun", fun), ineq, eq, x0, limits)
    return minimum_on_trust(problem, solver, Watch(time_limit, progress))
