"""From an algorithm's last state to a `Solution`: polish, certify, and attach derivatives."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.polish import LARGEST_POLISHED, Polished, polish, polish_on_tape
from jaxopt_global.core.batch import chunked
from jaxopt_global.core.compat import on_cpu
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.records import detach
from jaxopt_global.core.solution import Solution, certify
from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.sensitivity import kinks
from jaxopt_global.sensitivity.assemble import assemble, with_derivatives
from jaxopt_global.sensitivity.implicit import Optimum


@functools.partial(jax.jit, static_argnames="solver")
def solve(problem: Problem, solver: Solver) -> Solution:
    return finish(problem, solver.run(detach(problem)), solver.encloses)


def finish(problem: Problem, state: State, enclosable: bool = False) -> Solution:
    """`problem` still carries its derivatives; `state` came from a detached copy."""
    fixed = detach(problem)
    stop = first_status((fixed.is_invalid(), Status.INVALID), default=state.status)
    wanted = (
        (stop != Status.INVALID) & (stop != Status.INFEASIBLE) & (stop != Status.UNBOUNDED) & (fixed.tol.max_steps > 0)
    )
    if enclosable and not any(map(kinks.has_kinks, (problem.objective, problem.ineq, problem.eq))):
        (_, branches, watched), pinned = kinks.as_it_is(fixed)
        found = polish_on_tape(fixed, state.x, state.bound, wanted)
    else:
        branches, watched, pinned, found = chunked(_polish, 512 if on_cpu() else 2**16)(
            fixed, state.x, state.value, state.bound, wanted
        )
    return conclude(kinks.Smoothed(problem, branches, watched), pinned, found, dataclasses.replace(state, status=stop))


def conclude(smoothed: kinks.Smoothed, pinned: Array, found: Polished, state: State) -> Solution:
    problem, tol = smoothed.problem, detach(smoothed.problem.tol)
    value, bound, gap, status = certify(found.value, state.bound, found.violation <= tol.feas_tol, state.status, tol)
    rows = jnp.concatenate([found.y[: problem.ineq.size] > 0, jnp.ones(problem.eq.size, bool), pinned])
    optimum = with_derivatives(kinks.model, smoothed, Optimum(found.x, value, found.y, found.z), rows, status)
    ineq, eq, _ = jnp.split(optimum.y, [problem.ineq.size, problem.ineq.size + problem.eq.size])
    return assemble(
        optimum, ineq, eq, (bound, gap, status), {"steps": state.steps} | state.details(), problem.layout.unflatten
    )


def _polish(
    problem: Problem, x: Array, value: Array, bound: Array, wanted: Array
) -> tuple[Any, Array, Array, Polished]:
    reach = jnp.minimum(20 * problem.tol.allowed_gap(value), 3e-3)
    smoothed, pinned = (
        kinks.smooth_at(problem, x, reach) if problem.size <= LARGEST_POLISHED else kinks.as_it_is(problem)
    )
    return smoothed.branches, smoothed.watched, pinned, polish(smoothed, pinned, x, bound, wanted)
