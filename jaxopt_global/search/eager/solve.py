"""Runs the stages from the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import State
from jaxopt_global.finish.solve import conclude
from jaxopt_global.finish.watched import Watch, in_slices
from jaxopt_global.kernels.compat import trace_context
from jaxopt_global.kernels.device import is_on_first_cpu
from jaxopt_global.kernels.meshless import has_mesh
from jaxopt_global.kernels.records import is_inexact
from jaxopt_global.kernels.waiting import interruptibly, waited_for
from jaxopt_global.local.polish import LARGEST_POLISHED, Polished
from jaxopt_global.reuse.batch import Batch, on_host
from jaxopt_global.reuse.executables import signature
from jaxopt_global.search.eager import stages
from jaxopt_global.search.eager.tables import Tables, tables_of
from jaxopt_global.search.pool import Pool, PoolState
from jaxopt_global.search.relaxation.linear_rows import HUGE


def solve_in_stages(problem: Problem, detached: Problem, solver: Any, watch: Watch) -> Solution | None:
    """`None` if it takes a program of its own: for Taylor models, and on anything but the first CPU device."""
    arrays = [leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array)]
    # Those settings would stop at the infinities that pass between the stages.
    is_debugged = jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]
    if is_debugged or has_mesh(arrays) or problem.size > LARGEST_POLISHED:
        return None
    result = on_host(functools.partial(_solve, solver, watch), detached)
    if result is None:
        return None
    flat, found, state = result
    shape, y = problem.layout.unflatten, flat.multipliers
    y = dataclasses.replace(y, lower=shape(y.lower), upper=shape(y.upper))
    solution = dataclasses.replace(flat, x=shape(flat.x), multipliers=y)
    return solution if detached is problem else _varying(problem, solution, found, state)


def _solve(solver: Any, watch: Watch, problem: Problem, batch: Batch) -> tuple[Solution, Polished, State] | None:
    problem, mapped = jax.tree.map(_on_device, problem), batch.size is not None
    if batch.size == 0 or not is_on_first_cpu(problem):
        return None
    if (tables := tables_of(signature(problem), solver, batch, trace_context())) is None:
        return None
    lanes, instances = tables.plant(problem)
    if tables.linear_rows and not np.abs([instances.lower, instances.upper]).max() < HUGE:
        lanes = stages.tighten(lanes, tables.linear_rows, brief=tables.has_brief_polish)
    state = _search(tables, lanes, instances.notes, solver.capacity, batch, watch)

    given, brief = (instances._replace(notes=None), state), tables.has_brief_polish
    candidates = stages.polish(*given, tables.expansion, tables.check, mapped=mapped, brief=brief)
    if tables.has_pieces and interruptibly(lambda: np.any(np.asarray(candidates.is_stuck))):
        if (pieces := tables.pieces(problem)) is None:
            return *tables.finish(problem, state), state
        candidates = stages.cross_kinks(*given, candidates, pieces, tables.check, mapped=mapped, brief=brief)
    (computed, piece), rows = tables.measure(problem, candidates), (problem.ineq.size, problem.eq.size)
    solution, found = stages.conclude(*given, candidates, computed, rows=rows, mapped=mapped, brief=tables.is_small)
    return solution, found._replace(piece=piece), state


def _on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def _search(tables: Tables, lanes: stages.Lanes, notes: Any, capacity: int | None, batch: Batch, watch: Watch) -> State:
    state = stages.start(lanes, tables.expander, tables.opener, capacity=capacity, scouts=tables.scouts)
    fixed = lanes, tables.expander
    search = waited_for(stages.advance.ready_for(state, np.int32(0), *fixed, notes, capacity=capacity, size=batch.size))

    @functools.cache
    def scout() -> Callable[..., PoolState]:
        return waited_for(stages.scout.ready_for(state, *fixed, tables.multistart, capacity=capacity))

    def advance(state: PoolState, steps: Any) -> tuple[PoolState, State, jax.Array]:
        while True:
            state, found, going, steps = search(state, steps, *fixed, notes)
            if not (going and steps):
                return state, found, going
            state = scout()(state, *fixed, tables.multistart)

    if tables.scouts and watch.time_limit is not None:
        scout()  # the limit does not count compilation
    return in_slices(advance, state, Watch() if batch.size else watch, Pool().hurried)


@jax.custom_jvp
def _varying(problem: Problem, solution: Solution, found: Polished, state: State) -> Solution:
    """`solution`, with derivatives. Only asking for those compiles anything more."""
    return solution


def _tangents(primals: tuple[Problem, Solution, Polished, State], tangents: Any) -> tuple[Solution, Solution]:
    (leaves, tree), dots = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
    moving = [
        k for k, dot in enumerate(dots) if not isinstance(dot, SymbolicZero) and is_inexact(jax.typeof(leaves[k]))
    ]

    def solution(*values: Any) -> Solution:
        filled = dict(enumerate(leaves)) | dict(zip(moving, values))
        return _conclude(jax.tree.unflatten(tree, filled.values()), *primals[2:])

    return jax.jvp(solution, [leaves[k] for k in moving], [dots[k] for k in moving])


_varying.defjvp(_tangents, symbolic_zeros=True)


@jax.jit
def _conclude(problem: Problem, found: Polished, state: State) -> Solution:
    """The switches of a piece get their multipliers, if it came without."""
    missing = problem.ineq.size + problem.eq.size + len(found.piece.watched) - len(found.y)
    return conclude(problem, found._replace(y=jnp.pad(found.y, (0, missing))), state)
