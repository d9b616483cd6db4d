"""`minimize`, `maximize`, and the problem object for driving an algorithm by hand."""

import dataclasses
from typing import Any

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_integers, check_solver
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.solve.minimisation import minimum_of
from jaxopt_global.solve.watch import Progress, Watch


def minimize(
    fun: UserFunction,
    lower: Any,
    upper: Any,
    *,
    args: tuple[Any, ...] = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    integrality: Any = None,
    x0: Any = None,
    solver: Solver | None = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Finds the global minimum of `fun(x, *args)` over `lower <= x <= upper`, with a proved bound.

    Args:
        fun: any function that `enclose` supports. Points where it is NaN are infeasible.
        lower: a pytree of arrays, which gives `x` its shape and precision. Entries may be infinite.
        upper: likewise. Either may be a scalar.
        args: passed to every function. Arrays and floats among them are data, and can change without compiling.
        ineq: a function whose outputs must all be `<= 0`.
        eq: a function whose outputs must all be zero.
        integrality: booleans that mark the variables which must be whole, shaped like `lower` or a prefix of it.
            The type of the bounds plays no part in that.
        x0: a hint, or a local method's start.
        solver: `BranchAndBound` (the default), `QBB`, or the local `SQP`.
        atol: the solve stops at `gap <= max(atol, rtol * abs(value))`. Default: 1e-6, or 1e-3 in float32.
        rtol: default 1e-6, or 1e-4 in float32.
        feas_tol: how far `x` may violate `ineq` and `eq`. Default: 1e-6, or 1e-4 in float32.
        max_steps: a limit for each instance, on nodes or on iterations.
        time_limit: seconds of searching, not counting compilation. The solve then ends with `MAX_STEPS`, its best
            point and a true bound. Under `vmap` it holds for the whole batch. It cannot be used under `jit`.
        progress: whether to show nodes, value and gap (by default, on a terminal or in a notebook after 1.5 s), or a
            function to call with those three. It cannot be used under `jit`.

    Returns:
        A `Solution` with the best point `x`, its `value`, a `bound` that no feasible point is below, and a `status`.
        The point, the value and the multipliers can be differentiated.

    >>> solution = jg.minimize(lambda x: x**4 - 3 * x**2 + x, -3.0, 3.0)
    >>> jg.Status(solution.status).name, round(float(solution.x), 6)
    ('OPTIMAL', -1.30084)
    """
    options = {"args": args, "ineq": ineq, "eq": eq, "x0": x0, "atol": atol, "rtol": rtol, "feas_tol": feas_tol}
    options |= {"integrality": integrality}
    return _search(fun, lower, upper, options, solver, max_steps, Watch(time_limit, progress))


def maximize(
    fun: UserFunction,
    lower: Any,
    upper: Any,
    *,
    args: tuple[Any, ...] = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    integrality: Any = None,
    x0: Any = None,
    solver: Solver | None = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Finds the global maximum of `fun(x, *args)`, with a proved bound.

    Args:
        fun, lower, upper, and the keywords: as for `minimize`.

    Returns:
        A `Solution` whose `value` is the maximum, or `-inf` without a feasible point. No feasible point lies above
        `bound`, and `gap` is `bound - value`. The multipliers are those of minimising `-fun`, so those of `ineq` and
        the box are not negative.

    >>> solution = jg.maximize(lambda x: 3 * x**2 - x**4 - x, -3.0, 3.0)
    >>> round(float(solution.value), 6), bool(solution.bound >= solution.value)
    (3.513905, True)
    """
    options = {"args": args, "ineq": ineq, "eq": eq, "x0": x0, "atol": atol, "rtol": rtol, "feas_tol": feas_tol}
    options |= {"integrality": integrality}
    found = _search(fun, lower, upper, options, solver, max_steps, Watch(time_limit, progress, sign=-1))
    return dataclasses.replace(found, value=0 - found.value, bound=0 - found.bound)


@keeping_interrupts()
def _search(
    fun: UserFunction, lower: Any, upper: Any, options: dict[str, Any], solver: Any, max_steps: Any, watch: Watch
) -> Solution:
    solver = check_solver(solver, "minimize", BranchAndBound())
    on_a_box = options["ineq"] is options["eq"] is None
    max_steps = solver.step_limit(max_steps) if on_a_box else constrained_step_limit(solver, max_steps)
    problem = make_problem(fun, lower, upper, **options, max_steps=max_steps)
    check_integers(solver, problem.integers)
    if watch.sign < 0:
        problem = problem.with_objective(lambda x, objective=problem.objective: -objective(x))  # type: ignore[misc]
    return minimum_of(problem, solver, watch)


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
    integrality: Any = None,
    x0: Any = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = 2**30,
) -> Problem:
    """Traces a problem, for stepping a solver by hand.

    Args:
        fun, lower, upper, and the keywords: as for `minimize`.

    Returns:
        The pytree that `minimize` would pass to a solver's `init`, `step`, `done` and `result`.
    """
    tracing = Tracing(lower, upper, args)
    problem = tracing.problem(tracing.scalar("fun", fun), ineq, eq, x0, (atol, rtol, feas_tol, max_steps))
    return dataclasses.replace(problem, integers=tracing.layout.mask("integrality", integrality))
