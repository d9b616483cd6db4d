"""A solve outside `jit` and `vmap`, driven from the host: it can show its progress, run out of time, or be stopped."""

import functools
import math
import numbers
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, State, report, require
from jaxopt_global.finish.solve import finish, solve, solve_on_trust
from jaxopt_global.finish.terminal import StatusLine, is_terminal
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.records import detach, is_traced
from jaxopt_global.kernels.waiting import Pace, compiled

Progress = bool | Callable[[int, float, float], None] | None

_QUIET_SECONDS = 1.5  # a shorter search shows nothing unless asked to
_UNHURRIED = 0.1  # of a time limit
_FIRST_STEPS = 64  # most small problems end within these


class Watch(NamedTuple):
    time_limit: float | None = None
    progress: Progress = False
    sign: int = 1  # of the value that the user sees


def solve_watched(problem: Problem, solver: Solver, watch: Watch) -> Solution:
    fixed = detach(problem) if is_traced(problem) else problem  # `grad` alone leaves the values known
    is_hidden = not can_watch(fixed, watch)
    if not _is_staged() and (solution := solver.solve_outside_jit(problem, fixed, watch)) is not None:
        return solution
    if is_hidden:
        return solve(problem, solver)
    placed = jax.tree.map(jnp.asarray, fixed)
    state = search_watched(placed, solver, watch)
    if fixed is problem:
        return compiled(_finish, placed, state, solver=solver)(placed, state)
    return _finish(problem, state, solver=solver)


def can_watch(detached: Any, watch: Watch) -> bool:
    """Whether the host sees the values. If not, it is an error to ask anything of it."""
    _check(watch)
    is_hidden = _is_staged() or is_traced(detached)
    if is_hidden and (watch.time_limit is not None or watch.progress):
        name = "progress" if watch.time_limit is None else "time_limit"
        raise TypeError(f"{name} needs the host, so it cannot be used under jit or vmap; set max_steps instead")
    return not is_hidden


def _is_staged() -> bool:
    return is_traced(jax.lax.neg(0)) or jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _check(watch: Watch) -> None:
    limit, progress, _ = watch
    if limit is not None:
        if isinstance(limit, bool | jax.core.Tracer) or not (
            isinstance(limit, numbers.Real) or getattr(limit, "shape", None) == ()
        ):
            raise TypeError(f"time_limit must be a number of seconds, given outside jit and vmap, got {limit!r}")
        require(bool(limit >= 0), f"time_limit must be zero or more, got {limit}")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a function of (nodes, value, gap), got {progress!r}")


def search_watched(problem: Any, solver: Solver, watch: Watch) -> State:
    state = compiled(_start, problem, solver=solver)(problem)
    advance = compiled(_advance, problem, state, jnp.int32(0), solver=solver)
    return in_slices(functools.partial(advance, problem), state, watch, solver.hurried)


def in_slices(
    advance: Callable[[Any, Any], tuple[Any, State, Array]], state: Any, watch: Watch, hurried: Callable[[Any], Any]
) -> State:
    """`advance` is compiled. It takes so many steps, and also gives the result so far and whether to go on."""
    limit = math.inf if watch.time_limit is None else float(watch.time_limit)
    pace, start = Pace(_FIRST_STEPS if limit == math.inf else 1), time.monotonic()
    is_hurried = False
    with StatusLine() as line:
        while True:
            left = limit - (time.monotonic() - start)
            state, found, going = pace.timed(functools.partial(advance, state), left)
            seconds = time.monotonic() - start
            _show(line, watch, found, seconds)
            if not going or seconds >= limit:
                return found
            if seconds >= _UNHURRIED * limit and not is_hurried:
                state, is_hurried = hurried(state), True


def _show(line: StatusLine, watch: Watch, found: State, seconds: float) -> None:
    if not (seconds >= _QUIET_SECONDS and is_terminal() if watch.progress is None else watch.progress):
        return
    nodes, value, bound = int(found.steps), float(found.value), float(found.bound)
    gap = max(value - bound, 0) if math.isfinite(value) else math.inf
    if callable(watch.progress):
        watch.progress(nodes, watch.sign * value, gap)
    else:
        line.show(f"{nodes:,} nodes, value {watch.sign * value:.8g}, gap {gap:.2g}, {seconds:.0f} s")


@functools.partial(jax.jit, static_argnames="solver")
@meshless
def _start(problem: Any, solver: Solver) -> Any:
    return solver.init(problem)


@functools.partial(jax.jit, static_argnames="solver", donate_argnames="state")
@meshless
def _advance(problem: Any, state: Any, steps: Array, solver: Solver) -> tuple[Any, State, Array]:
    state = solver.advance(problem, state, steps)
    return state, report(solver.result(problem, state)), solver.unfinished(problem, state)


_finish = jax.jit(meshless(finish), static_argnames="solver")


def solve_any(problem: Problem, solver: Solver) -> Solution:
    """For the classes with a choice of tree search and classical methods. Only the former can run for long."""
    return solve_watched(problem, solver, Watch()) if solver.encloses else solve_on_trust(problem, solver)
