"""Chooses how the final point is polished, and for how long."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.points import may_rest_on_an_edge
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.kernels.batch import chunked
from jaxopt_global.kernels.device import POLISHED_LANES
from jaxopt_global.kernels.records import choose
from jaxopt_global.local.polish import (
    FEW_STEPS,
    LARGEST_POLISHED,
    MOST_STEPS,
    Polished,
    Start,
    polish,
    polish_on_tape,
    unpolished,
)
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.sensitivity import kinks
from jaxopt_global.sensitivity.implicit import has_slopes, is_twice_differentiable, may_lose_slopes
from jaxopt_global.sensitivity.switches import has_kinks

_WITHIN_REACH = 100  # times the allowed gap, which the polish may yet close


def polish_stage(problem: Problem, lowered: Lowered | Modelled | None, state: State, solver: Solver) -> Polished:
    is_modelled = isinstance(lowered, Modelled)
    if not solver.polish or (is_modelled and not is_twice_differentiable(kinks.functions_of(problem), state.x)):
        return unpolished(problem, state.x)
    graph = lowered if solver.encloses and isinstance(lowered, Lowered) else None
    return _polish(problem, graph, state, budget(problem.tol, state))


def budget(tol: Tolerances, state: State) -> Array:
    """Of steps."""
    pointless = jnp.isin(state.status, jnp.array([Status.INVALID, Status.INFEASIBLE, Status.UNBOUNDED]))
    within_reach = state.value - state.bound <= _WITHIN_REACH * tol.allowed_gap(state.value)
    hopeful = within_reach | (state.status == Status.LOCAL)
    return jnp.where(pointless | (tol.max_steps == 0), 0, jnp.where(hopeful, MOST_STEPS, FEW_STEPS))


def _polish(problem: Problem, lowered: Lowered | None, state: State, steps: Array) -> Polished:
    """A tape is faster, but knows no switches. Jumps and edges are seldom active, so there it gets the first try."""
    by_autodiff = functools.partial(chunked(polish, POLISHED_LANES), problem)
    if lowered is None:
        return by_autodiff(state.x, state.bound, steps)
    functions = kinks.functions_of(problem)
    differentiable = is_twice_differentiable(functions, state.x)
    if differentiable and any(map(has_kinks, functions)):
        return by_autodiff(state.x, state.bound, steps)
    start = Start(state.x, problem.lower, problem.upper, state.bound, steps, problem.tol)
    found = polish_on_tape(TapedExpansion(lowered), start, lowered.values)
    if not differentiable:
        return found
    if problem.size <= LARGEST_POLISHED and may_rest_on_an_edge(lowered.functions):
        on_pieces = by_autodiff(
            jnp.where(found.regular, found.x, state.x), state.bound, jnp.where(found.regular, 0, steps)
        )
        unpinned = on_pieces.piece._replace(pinned=jnp.zeros_like(on_pieces.piece.pinned))
        found = found._replace(y=jnp.pad(found.y, (0, len(unpinned.watched))), piece=unpinned)
        found = choose(found.regular, found, on_pieces)
    if may_lose_slopes(functions):
        usable = has_slopes(kinks.model, kinks.Smoothed(problem, found.piece), found.x, found.y)
        found = found._replace(regular=found.regular & usable)
    return found
