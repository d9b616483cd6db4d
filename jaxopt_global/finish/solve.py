"""From an algorithm's last state to a `Solution`: polish, confirm, certify, and attach derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solution import Solution, certify
from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.finish.confirm import confirm, lower_if_cheap
from jaxopt_global.finish.polish_stage import polish_stage
from jaxopt_global.kernels.batch import on_any_device
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.records import detach
from jaxopt_global.local.polish import Polished
from jaxopt_global.sensitivity import kinks
from jaxopt_global.sensitivity.assemble import assemble, with_derivatives
from jaxopt_global.sensitivity.implicit import Optimum


@functools.partial(jax.jit, static_argnames="solver")
@meshless
def solve(problem: Problem, solver: Solver) -> Solution:
    return finish(problem, on_any_device(solver.run)(detach(problem)), solver)


def finish(problem: Problem, state: State, solver: Solver) -> Solution:
    """`problem` still carries its derivatives; `state` came from a detached copy."""
    fixed = detach(problem)
    stop = first_status((fixed.is_invalid(), Status.INVALID), default=state.status)
    state = dataclasses.replace(state, status=stop)
    return conclude(problem, refined(fixed, state, solver=solver), state)


@on_any_device
def refined(fixed: Problem, state: State, solver: Solver) -> Polished:
    lowered = solver.enclosure(fixed)
    if lowered is None and solver.proves:
        lowered = lower_problem(fixed) if solver.encloses else lower_if_cheap(fixed)
    found = polish_stage(fixed, lowered, state, solver)
    if lowered is not None:
        found = confirm(fixed, lowered, found, state.x, state.bound, strictly=solver.encloses)
    return found


def conclude(problem: Problem, found: Polished, state: State) -> Solution:
    def vary(optimum: Optimum) -> Optimum:
        active = [found.y[: problem.ineq.size] > 0, jnp.ones(problem.eq.size, bool), found.piece.pinned]
        smoothed = kinks.Smoothed(problem, found.piece)
        return with_derivatives(kinks.model, smoothed, optimum, jnp.concatenate(active), problem.integers)

    rows = problem.ineq.size, problem.eq.size
    return certified(found, state, detach(problem.tol), rows, vary, problem.layout.unflatten)


def certified(
    found: Polished,
    state: State,
    tol: Tolerances,
    rows: tuple[int, int],
    vary: Callable[[Optimum], Optimum] = lambda optimum: optimum,
    shape: Callable[[Array], Any] = lambda x: x,
) -> Solution:
    """`rows` are the numbers of inequalities and equalities. `vary` gives the optimum its derivatives."""
    value, bound, gap, status = certify(found.value, state.bound, found.violation <= tol.feas_tol, state.status, tol)
    optimum = vary(Optimum(found.x, value, found.y, found.z))
    ineq, eq, _ = jnp.split(optimum.y, [rows[0], sum(rows)])
    stats = {"steps": state.steps} | state.details()
    return assemble(optimum, ineq, eq, (bound, gap, status), found.regular, stats, shape)


@functools.partial(jax.jit, static_argnames="solver")
@meshless
def solve_on_trust(problem: Problem, solver: Solver) -> Solution:
    state = on_any_device(solver.run)(detach(problem))
    # A feasible point well below the bound shows that the convexity it rests on is false.
    refuted = (state.bound < jnp.inf) & (state.bound > state.value + 100 * detach(problem.tol).allowed_gap(state.value))
    state = dataclasses.replace(state, status=first_status((refuted, Status.NOT_CONVEX), default=state.status))
    return finish(problem, state, solver)
