"""`verify`: a search for the least output, which drops every box that clears the level."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.backend.padding import Workload
from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.core.solver import State, check_solver, fresh
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.core.tolerances import Level
from jaxopt_global.entry_points.minimize import constrained_step_limit
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.solve.chunks import Chunking
from jaxopt_global.solve.minimisation import searched
from jaxopt_global.solve.plan import Plan, plan, plan_chunks
from jaxopt_global.solve.runners import Runner
from jaxopt_global.solve.task import Task, solve
from jaxopt_global.solve.watch import Progress, Watch
from jaxopt_global.verification.counterexample import Worst, least_output, worst_point
from jaxopt_global.verification.level import level_of, rounded_up
from jaxopt_global.verification.result import Verification


@keeping_interrupts()
def verify(
    fun: UserFunction,
    lower: Any,
    upper: Any,
    *,
    at_least: Any = 0.0,
    args: tuple[Any, ...] = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    integrality: Any = None,
    solver: BranchAndBound | None = None,
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Verification:
    """Proves that `fun(x, *args) >= at_least` at every feasible point, or finds a point where it is not.

    Args:
        fun: may return any pytree of numbers, each of which must reach the level. A NaN does not.
        lower, upper: as for `minimize`.
        at_least: the level, a scalar. It is data, so it can change without compiling.
        args, ineq, eq, integrality, max_steps, time_limit, progress: as for `minimize`.
        solver: a `BranchAndBound`, to choose its engine or its capacity.

    Returns:
        A `Verification`. If it is neither `proved` nor `refuted`, its `message` says why.

    >>> quartic = lambda x: x**4 - 3 * x**2 + x
    >>> bool(jg.verify(quartic, -3.0, 3.0, at_least=-4.0).proved)
    True
    >>> claim = jg.verify(quartic, -3.0, 3.0, at_least=-3.0)
    >>> bool(claim.refuted), bool(quartic(claim.x) < -3.0)
    (True, True)
    """
    search: Any = dataclasses.replace(check_solver(solver, "verify", BranchAndBound()), polish=False)
    max_steps = search.step_limit(max_steps) if ineq is eq is None else constrained_step_limit(search, max_steps)
    tracing = Tracing(lower, upper, args)
    if fun is None or not (outputs := tracing.vector("fun", fun)).size:
        raise ValueError("fun must be a function that returns at least one number")
    # A point that used the usual tolerance would too often stop the search, and then fail to be a counterexample.
    limits = None, None, by_precision(tracing.lower, 1e-8, 1e-5), max_steps
    problem = tracing.problem(outputs, ineq, eq, None, limits, at_least=rounded_up(at_least, tracing.layout.dtype))
    problem = dataclasses.replace(problem, integers=tracing.layout.mask("integrality", integrality))
    found = solve(_Claim(search), problem, Watch(time_limit, progress))
    return dataclasses.replace(found, x=tracing.layout.unflatten(found.x))


@dataclasses.dataclass(frozen=True)
class _Claim(Task):
    """The objective of its problem has all the outputs, and its one part is the level."""

    solver: BranchAndBound

    def pipeline(self, run: Runner, problem: Any) -> tuple[Verification, None]:
        chosen, instance, state = searched(run, _planned, problem, self.solver)
        return run.stage(_concluded, chosen.is_shared)(problem, instance.tol, state, solver=self.solver), None

    def blank(self, problem: Problem) -> tuple[Verification, None]:
        state, no = State(**fresh(problem.lower)), jnp.bool(False)
        return _verdict(state, Worst(state.x, state.value, no, no), no, no), None

    def chunking(self, problem: Problem, total: int) -> Chunking:
        return plan_chunks(problem, self.solver, Workload.of(total))

    def differentiable(self, problem: Problem, answer: Verification, extra: None) -> Verification:
        value = least_output(problem, answer.x)
        change = jnp.where(jnp.isfinite(answer.value), la.finite_or(value - jax.lax.stop_gradient(value), 0), 0)
        return dataclasses.replace(answer, value=answer.value + change)


def _planned(problem: Problem, solver: BranchAndBound, workload: Workload) -> tuple[Plan, Any]:
    """Plans the search for the least output. A NaN counts as a value below the level."""
    level = level_of(problem)
    below = 2 * jnp.minimum(level.at_least, 0) - 1

    def least(x: Array) -> Array:
        outputs = problem.objective(x)
        outputs = jnp.where(jnp.isnan(outputs), below, outputs)
        return outputs.min() if len(outputs) > 1 else outputs[0]

    return plan(problem.with_objective(least, tol=level), solver, workload)


def _concluded(problem: Problem, level: Level, state: State, solver: BranchAndBound) -> Verification:
    state = dataclasses.replace(state, x=state.x[: problem.size])
    worst = worst_point(problem, solver, state, level)
    return _verdict(state, worst, state.bound >= level.at_least, problem.is_invalid())


def _verdict(state: State, worst: Worst, clears: Array, is_invalid: Array) -> Verification:
    """A proof is about real numbers, so it outweighs a point that only JAX's rounding makes a counterexample."""
    is_invalid |= (state.status == Status.INVALID) & ~worst.is_certain
    proved = clears & ~is_invalid & ~worst.is_certain
    refuted = worst.refutes & ~is_invalid & ~proved
    is_limited = (state.status == Status.MAX_STEPS) | (state.status == Status.CAPACITY)
    cases = (is_invalid, Status.INVALID), (proved | refuted, Status.OPTIMAL), (is_limited, state.status)
    bound = jnp.where(is_invalid | (state.status == Status.INVALID) | jnp.isnan(state.bound), -jnp.inf, state.bound)
    bound = jnp.where(~proved & (worst.value < bound), worst.value, bound)
    status, value = first_status(*cases, default=Status.PRECISION), jnp.where(is_invalid, jnp.nan, worst.value)
    return Verification(proved, refuted, worst.x, value, bound, status, {"steps": state.steps})
