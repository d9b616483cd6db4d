"""`minimize_reverse_convex`."""

import dataclasses
from typing import Any

import jax.numpy as jnp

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
def minimize_reverse_convex(
    fun: UserFunction,
    reverse: UserFunction,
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
    """Finds the global minimum of a convex function outside a convex set.

    Args:
        fun: the convex objective.
        reverse: a convex function whose outputs must all be `>= 0`.
        solver: the default, `BranchAndBound`, does not rely on convexity. `EdgeSearch`, `EdgeCuts`, `VertexRanking` and
            `TwoPhase` take it on your word and need a linear objective. `ReverseDescent` is local.
        lower, upper, and the other keywords: as for `minimize`.

    Returns:
        A `Solution`, whose `multipliers.reverse` are those of `reverse`.

    >>> outside = jg.minimize_reverse_convex(lambda x: x[0] + 0.6 * x[1], lambda x: x @ x - 1, [0, 0], [2, 2])
    >>> outside.x.round(6).tolist()
    [0.0, 1.0]
    """
    solver, tracing = check_solver(solver, "minimize_reverse_convex", BranchAndBound()), Tracing(lower, upper, args)
    convex = tracing.problem(
        tracing.scalar("fun", fun), ineq, eq, x0, (atol, rtol, feas_tol, constrained_step_limit(solver, max_steps))
    )
    outside = tracing.vector("reverse", reverse)
    rows = trace(lambda x: jnp.concatenate([convex.ineq(x), -outside(x)]), tracing.lower)
    problem = dataclasses.replace(convex, ineq=rows, parts={"convex": convex, "reverse": outside})
    solution = minimum_on_trust(problem, solver, Watch(time_limit, progress))
    own, of_reverse = jnp.split(solution.multipliers.ineq, [convex.ineq.size])
    return dataclasses.replace(
        solution, multipliers=dataclasses.replace(solution.multipliers, ineq=own, reverse=of_reverse)
    )
