"""`find_roots`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.backend.padding import Padding, Workload
from jaxopt_global.backend.records import detach
from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.enclosure.graph.points import has_edges
from jaxopt_global.enclosure.graph.regularity import kinked
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.local.true_slopes import autodiff_is_true
from jaxopt_global.numerics import linalg as la
from jaxopt_global.points.listing import (
    DEFAULT_STEPS,
    SearchForAll,
    as_points,
    at_best_points,
    check_most,
    in_slots,
    listing_of,
)
from jaxopt_global.points.points import Points
from jaxopt_global.points.root_expander import RootExpander
from jaxopt_global.search.pool import Listed
from jaxopt_global.search.tree_search import Setup
from jaxopt_global.sensitivity.implicit import is_twice_differentiable, may_lose_slopes
from jaxopt_global.sensitivity.roots import following_root, has_slopes_at
from jaxopt_global.solve.task import Task, solve
from jaxopt_global.solve.watch import Progress, Watch


@keeping_interrupts()
def find_roots(
    fun: UserFunction,
    lower: Any,
    upper: Any,
    *,
    most: int = 16,
    args: tuple[Any, ...] = (),
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Points:
    """Finds all the zeros of a square system in `lower <= x <= upper`, with a proof that there are no others.

    Args:
        fun: `fun(x, *args)` returns as many numbers as there are variables, in any pytree.
        lower: a pytree of arrays, which gives `x` its shape and precision. Entries may be infinite.
        upper: likewise. Either may be a scalar.
        most: the number of slots. If there are more roots, the status is `CAPACITY` and they hold the first.
        args: as for `minimize`.
        max_steps: a limit on the nodes of each instance. Default: 2,000,000.
        time_limit, progress: as for `minimize`. A search that is stopped lists what it has found.

    Returns:
        `Points`, sorted by their first variable, then by the next. Each `unique` one is differentiable, unless it lies
        on a kink.

    >>> roots = jg.find_roots(lambda x: x**3 - x, -2.0, 2.0)
    >>> jg.Status(roots.status).name, (roots.x[roots.found].round(12) + 0).tolist()
    ('OPTIMAL', [-1.0, 0.0, 1.0])
    """
    tracing, limits = Tracing(lower, upper, args), (None, None, None, DEFAULT_STEPS if max_steps is None else max_steps)
    residuals, size = tracing.vector("fun", fun), len(tracing.lower)
    if residuals.size != size:
        raise ValueError(
            f"fun must return as many numbers as there are variables, which is {size}, not {residuals.size}"
        )
    problem = tracing.problem(tracing.scalar("fun", lambda *_: 0.0), None, None, None, limits)
    task = _Roots(_RootSearch(most=check_most(most)))
    return solve(task, dataclasses.replace(problem, eq=residuals), Watch(time_limit, progress))


@dataclasses.dataclass(frozen=True)
class _RootSearch(SearchForAll):
    def set_up(self, problem: Problem) -> Setup:
        return self.set_up_for(problem, Workload())[0]

    def set_up_for(self, problem: Problem, workload: Workload) -> tuple[Setup, Padding]:
        padding = workload.padding(problem.size)
        lowered = lower_problem(problem).with_padded_data(padding)
        return self.listing_search(problem, lowered, RootExpander(lowered, padding), problem.size), padding


@dataclasses.dataclass(frozen=True)
class _Roots(Task):
    def conclude(self, problem: Problem, state: Listed) -> tuple[Points, Array]:
        """Returns the roots, and the same as vectors. They are trusted where the implicit function theorem holds."""
        listing, lowered = listing_of(problem, state), lower_problem(problem)
        slots, residuals = listing.slots, lowered.functions[1:]
        graph = residuals[0].graph
        trusted = slots.unique & jax.vmap(lambda x: autodiff_is_true(problem, lowered, x, jnp.ones_like(x)))(slots.x)
        if may_lose_slopes([problem.eq]) and is_twice_differentiable([problem.eq], problem.lower):
            trusted &= jax.vmap(has_slopes_at, (None, 0))(problem.eq, slots.x)
        if (kinks := kinked(graph)(*residuals)) is not graph.zero:
            tape = Tape([lowered.variables, lowered.data], kinks)
            trusted &= jax.vmap(tape.on_one_box, (0, None))(slots.box, lowered.values).hi < 0.5
        if any(map(has_edges, residuals)):
            listing = at_best_points(problem, listing, functools.partial(_misfit, problem))
        x = listing.slots.x
        return as_points(problem, listing, x, jax.vmap(_misfit, (None, 0))(problem, x), trusted), x

    def differentiable(self, problem: Problem, answer: Points, extra: Array) -> Points:
        x = jax.vmap(following_root, (None, 0, 0))(problem.eq, extra, answer.derivative_trusted)
        return dataclasses.replace(answer, x=in_slots(problem, answer.found, x, detach(problem).start()))


def _misfit(problem: Problem, x: Array) -> Array:
    return la.finite_or(la.largest(jnp.abs(problem.eq(x))), jnp.inf)
