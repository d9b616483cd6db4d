"""From an algorithm's last state to a `Solution`: polish, confirm, certify, and attach derivatives."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solution import Solution, certify
from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.graph.points import may_rest_on_an_edge
from jaxopt_global.finish.confirm import confirm, lower_if_cheap
from jaxopt_global.kernels.batch import chunked
from jaxopt_global.kernels.device import sizes
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.records import choose, detach
from jaxopt_global.local.polish import FEW_STEPS, LARGEST_POLISHED, MOST_STEPS, Polished, polish, polish_on_tape
from jaxopt_global.sensitivity import kinks
from jaxopt_global.sensitivity.assemble import assemble, with_derivatives
from jaxopt_global.sensitivity.implicit import Optimum, has_slopes, is_twice_differentiable, may_lose_slopes
from jaxopt_global.sensitivity.switches import has_kinks

_WITHIN_REACH = 100  # times the allowed gap, which the polish may yet close


@functools.partial(jax.jit, static_argnames="solver")
@meshless
def solve(problem: Problem, solver: Solver) -> Solution:
    return finish(problem, solver.run(detach(problem)), solver)


def finish(problem: Problem, state: State, solver: Solver) -> Solution:
    """`problem` still carries its derivatives; `state` came from a detached copy."""
    fixed = detach(problem)
    stop = first_status((fixed.is_invalid(), Status.INVALID), default=state.status)
    state = dataclasses.replace(state, status=stop)
    lowered = lower_problem(fixed) if solver.encloses else lower_if_cheap(fixed) if solver.proves else None
    found = _polish(fixed, lowered if solver.encloses else None, state, _polish_budget(fixed, state))
    if lowered is not None:
        found = confirm(fixed, lowered, found, state.x, state.bound, strictly=solver.encloses)
    return conclude(problem, found, state)


def conclude(problem: Problem, found: Polished, state: State) -> Solution:
    tol, smoothed = detach(problem.tol), kinks.Smoothed(problem, found.piece)
    value, bound, gap, status = certify(found.value, state.bound, found.violation <= tol.feas_tol, state.status, tol)
    rows = jnp.concatenate([found.y[: problem.ineq.size] > 0, jnp.ones(problem.eq.size, bool), found.piece.pinned])
    optimum = with_derivatives(kinks.model, smoothed, Optimum(found.x, value, found.y, found.z), rows, status)
    ineq, eq, _ = jnp.split(optimum.y, [problem.ineq.size, problem.ineq.size + problem.eq.size])
    stats = {"steps": state.steps} | state.details()
    return assemble(optimum, ineq, eq, (bound, gap, status), found.regular, stats, problem.layout.unflatten)


def _polish_budget(problem: Problem, state: State) -> Array:
    pointless = jnp.isin(state.status, jnp.array([Status.INVALID, Status.INFEASIBLE, Status.UNBOUNDED]))
    within_reach = state.value - state.bound <= _WITHIN_REACH * problem.tol.allowed_gap(state.value)
    hopeful = within_reach | (state.status == Status.LOCAL)
    return jnp.where(pointless | (problem.tol.max_steps == 0), 0, jnp.where(hopeful, MOST_STEPS, FEW_STEPS))


def _polish(problem: Problem, lowered: Lowered | None, state: State, budget: Array) -> Polished:
    """A tape is faster, but knows no switches. Jumps and edges are seldom active, so there it gets the first try."""
    by_autodiff = functools.partial(chunked(polish, sizes().polished_lanes), problem)
    if lowered is None:
        return by_autodiff(state.x, state.bound, budget)
    functions = kinks.functions_of(problem)
    differentiable = is_twice_differentiable(functions, state.x)
    if differentiable and any(map(has_kinks, functions)):
        return by_autodiff(state.x, state.bound, budget)
    found = polish_on_tape(problem, lowered, state.x, state.bound, budget)
    if not differentiable:
        return found
    if problem.size <= LARGEST_POLISHED and may_rest_on_an_edge(lowered.functions):
        on_pieces = by_autodiff(
            jnp.where(found.regular, found.x, state.x), state.bound, jnp.where(found.regular, 0, budget)
        )
        unpinned = on_pieces.piece._replace(pinned=jnp.zeros_like(on_pieces.piece.pinned))
        found = found._replace(y=jnp.pad(found.y, (0, len(unpinned.watched))), piece=unpinned)
        found = choose(found.regular, found, on_pieces)
    if may_lose_slopes(functions):
        usable = has_slopes(kinks.model, kinks.Smoothed(problem, found.piece), found.x, found.y)
        found = found._replace(regular=found.regular & usable)
    return found


@functools.partial(jax.jit, static_argnames="solver")
@meshless
def solve_on_trust(problem: Problem, solver: Solver) -> Solution:
    state = solver.run(detach(problem))
    # A feasible point well below the bound shows that the convexity it rests on is false.
    refuted = (state.bound < jnp.inf) & (state.bound > state.value + 100 * detach(problem.tol).allowed_gap(state.value))
    state = dataclasses.replace(state, status=first_status((refuted, Status.NOT_CONVEX), default=state.status))
    return finish(problem, state, solver)
