"""Chooses how the final point is polished, and for how long."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.function import Function
from jaxopt_global.core.integers import pinned
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.points import may_rest_on_an_edge, on_a_switch
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.kernels import compat
from jaxopt_global.kernels.batch import chunked
from jaxopt_global.kernels.device import POLISHED_LANES
from jaxopt_global.local.polish import (
    LARGEST_POLISHED,
    MOST_STEPS,
    Polished,
    Start,
    polish,
    polish_on_tape,
    surroundings,
    unpolished,
    with_second_try,
)
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.local.taped_pieces import on_tapes, polish_on_tapes
from jaxopt_global.sensitivity import kinks
from jaxopt_global.sensitivity.implicit import has_slopes, is_twice_differentiable, may_lose_slopes
from jaxopt_global.sensitivity.switches import has_kinks

_MOST_EQUATIONS = 150  # XLA takes too long over the Hessians of a program with more, so its pieces go on tapes


def polish_stage(problem: Problem, lowered: Lowered | Modelled | None, state: State, solver: Solver) -> Polished:
    is_modelled = isinstance(lowered, Modelled)
    if not solver.polish or (is_modelled and not is_twice_differentiable(kinks.functions_of(problem), state.x)):
        return unpolished(problem, state.x)
    graph = lowered if solver.encloses and isinstance(lowered, Lowered) else None
    return _polish(problem, graph, state)


def start_of(problem: Any, state: State) -> Start:
    """Only the box, the integers and the tolerances of `problem` are read."""
    box = pinned((problem.lower, problem.upper), state.x, problem.integers)
    return Start(state.x, *box, state.bound, _budget(problem.tol, state), problem.tol)


def _budget(tol: Tolerances, state: State) -> Array:
    """Returns how many steps the polish may take."""
    pointless = jnp.isin(state.status, jnp.array([Status.INVALID, Status.INFEASIBLE, Status.UNBOUNDED]))
    return jnp.where(pointless | (tol.max_steps == 0), 0, MOST_STEPS)


def _polish(problem: Problem, lowered: Lowered | None, state: State) -> Polished:
    """A plain tape is fastest, but knows no switches. Jumps and edges are seldom active, so there it tries first."""
    start = start_of(problem, state)
    if lowered is None:
        return _by_autodiff(problem, start)
    functions = kinks.functions_of(problem)
    differentiable = is_twice_differentiable(functions, state.x)
    is_long = problem.size <= LARGEST_POLISHED and sum(map(_equations, functions)) > _MOST_EQUATIONS
    on_pieces = functools.partial(_on_tapes if is_long else _by_autodiff, problem)
    if differentiable and any(map(has_kinks, functions)):
        found = on_pieces(start)
        return _if_autodiff_can(problem, found) if is_long else found
    found = polish_on_tape(TapedExpansion(lowered), start, lowered.values)
    if not differentiable:
        return found
    if problem.size <= LARGEST_POLISHED and has_edges(problem, lowered):
        near_a_switch = Tape([lowered.variables, lowered.data], on_a_switch(lowered.functions))
        is_near = near_a_switch.on_one_box(surroundings(found.x, start), lowered.values).hi > 0.5
        found = with_second_try(found, is_near | ~found.regular, start, on_pieces)
    return _if_autodiff_can(problem, found)


def has_edges(problem: Problem, lowered: Lowered) -> bool:
    """Or jumps, that a minimiser may rest on and that the polish can see."""
    return may_rest_on_an_edge(lowered.functions) and len(kinks.switch_kinds(problem)) > 0


def _equations(function: Function) -> int:
    return sum(1 for _ in compat.equations(function.program.jaxpr))


def _by_autodiff(problem: Problem, start: Start) -> Polished:
    problem = dataclasses.replace(problem, lower=start.lower, upper=start.upper)
    return chunked(polish, POLISHED_LANES)(problem, start.x, start.bound, start.budget)


def _on_tapes(problem: Problem, start: Start) -> Polished:
    try:
        tapes, data = on_tapes(problem)
    except UnsupportedOperation:
        return _by_autodiff(problem, start)
    return polish_on_tapes(tapes, start, data)


def _if_autodiff_can(problem: Problem, found: Polished) -> Polished:
    """A tape may have found slopes where the derivative will find none."""
    return found._replace(regular=found.regular & keeps_slopes(problem, found.piece, found.x, found.y))


def keeps_slopes(problem: Problem, piece: kinks.Piece, x: Array, y: Array) -> Array | bool:
    is_safe = not may_lose_slopes(kinks.functions_of(problem))
    return is_safe or has_slopes(kinks.model, kinks.Smoothed(problem, piece), x, y)
