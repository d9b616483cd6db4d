"""`minimize_concave`, `minimize_dc` and `minimize_reverse_convex`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_global.branch.branch_and_bound import BranchAndBound
from jaxopt_global.branch.entry import constrained_step_limit
from jaxopt_global.convex.finish import finish
from jaxopt_global.convex.watched import Watch, solve_watched
from jaxopt_global.core.function import trace
from jaxopt_global.core.meshless import meshless
from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.core.records import detach
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_solver
from jaxopt_global.core.status import Status, first_status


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
    return _solve(
        tracing.problem(
            tracing.scalar("fun", fun), ineq, eq, x0, (atol, rtol, feas_tol, constrained_step_limit(solver, max_steps))
        ),
        solver,
    )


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
    return _solve(
        tracing.problem(
            objective, ineq, eq, x0, (atol, rtol, feas_tol, constrained_step_limit(solver, max_steps)), halves=halves
        ),
        solver,
    )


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
) -> Solution:
    """The global minimum of a convex function outside a convex set: `reverse(x) >= 0`, for a convex `reverse`.

    The default, `BranchAndBound`, does not rely on convexity. `EdgeSearch`, `EdgeCuts`, `VertexRanking` and
    `TwoPhase` take it on your word and need a linear objective. `ReverseDescent` is local.
    The other arguments are those of `minimize`.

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
    solution = _solve(dataclasses.replace(convex, ineq=rows, parts={"convex": convex, "reverse": outside}), solver)
    own, of_reverse = jnp.split(solution.multipliers.ineq, [convex.ineq.size])
    return dataclasses.replace(
        solution, multipliers=dataclasses.replace(solution.multipliers, ineq=own, reverse=of_reverse)
    )


def _solve(problem: Problem, solver: Solver) -> Solution:
    """Only the default can run for long."""
    return solve_watched(problem, solver, Watch()) if solver.encloses else _solve_on_trust(problem, solver)


@functools.partial(jax.jit, static_argnames="solver")
@meshless
def _solve_on_trust(problem: Problem, solver: Solver) -> Solution:
    state = solver.run(detach(problem))
    # A feasible point well below the bound shows that the convexity it rests on is false.
    refuted = (state.bound < jnp.inf) & (state.bound > state.value + 100 * detach(problem.tol).allowed_gap(state.value))
    state = dataclasses.replace(state, status=first_status((refuted, Status.NOT_CONVEX), default=state.status))
    return finish(problem, state, solver)
