"""`minimize`, and the problem object for driving an algorithm by hand."""

from typing import Any

from jaxopt_global.branch.branch_and_bound import BranchAndBound
from jaxopt_global.convex.finish import solve
from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver


def minimize(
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
    """The global minimum of `fun(x, *args)` over `lower <= x <= upper`, with a proved bound.

    Args:
        fun: any function that `enclose` supports. Points where it is NaN are infeasible.
        lower: a pytree of arrays, which gives `x` its shape and precision. Entries may be infinite.
        upper: likewise. Either may be a scalar.
        args: passed to every function. Arrays and floats among them are data, and can change without compiling.
        ineq: a function whose outputs must all be `<= 0`.
        eq: a function whose outputs must all be zero.
        x0: a hint, or a local method's start.
        solver: `BranchAndBound` (the default), `QBB`, or the local `SQP`.
        atol: the solve stops at `gap <= max(atol, rtol * abs(value))`. Default: 1e-6, or 1e-3 in float32.
        rtol: default 1e-6, or 1e-4 in float32.
        feas_tol: how far `x` may violate `ineq` and `eq`. Default: 1e-6, or 1e-4 in float32.
        max_steps: a limit for each instance, on nodes or on iterations.

    >>> solution = jg.minimize(lambda x: x**4 - 3 * x**2 + x, -3.0, 3.0)
    >>> jg.Status(solution.status).name, round(float(solution.x), 6)
    ('OPTIMAL', -1.30084)
    """
    solver = check_solver(solver, "minimize", BranchAndBound())
    max_steps = solver.step_limit(max_steps) if ineq is eq is None else constrained_step_limit(solver, max_steps)
    limits = {"atol": atol, "rtol": rtol, "feas_tol": feas_tol, "max_steps": max_steps}
    return solve(make_problem(fun, lower, upper, args=args, ineq=ineq, eq=eq, x0=x0, **limits), solver)


def constrained_step_limit(solver: Solver, max_steps: Any) -> Any:
    """The default is lower where each node solves an LP."""
    return min(solver.default_steps, 400_000) if max_steps is None else max_steps


def make_problem(
    fun: UserFunction,
    lower: Any,
    upper: Any,
    *,
    args: tuple[Any, ...] = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    x0: Any = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = 2**30,
) -> Problem:
    """The traced problem that `minimize` would pass to a solver's `init`, `step`, `done` and `result`."""
    tracing = Tracing(lower, upper, args)
    return tracing.problem(tracing.scalar("fun", fun), ineq, eq, x0, (atol, rtol, feas_tol, max_steps))
