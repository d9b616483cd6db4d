"""`find_minimizers`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.backend.records import detach, picked
from jaxopt_global.core.problem import Problem, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.core.tolerances import nonnegative_scalar
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.enclosure.graph.points import has_edges
from jaxopt_global.entry_points.minimize import make_problem
from jaxopt_global.local.newton import units
from jaxopt_global.local.polish import Polished, is_near
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.points.listing import (
    DEFAULT_STEPS,
    SearchForAll,
    as_points,
    at_best_points,
    check_most,
    in_slots,
    listing_of,
)
from jaxopt_global.points.minimiser_expander import MinimiserExpander, ceiling_over
from jaxopt_global.points.points import Points
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.finds import Find
from jaxopt_global.search.pool import Listed
from jaxopt_global.search.tree_search import Setup
from jaxopt_global.solve.local_models import Instance
from jaxopt_global.solve.minimisation import certified, differentiable, finished
from jaxopt_global.solve.plan import Finish, plan_finish
from jaxopt_global.solve.runners import Traced
from jaxopt_global.solve.task import Task, solve
from jaxopt_global.solve.watch import Progress, Watch

_NARROW = 1e-2  # a wider box may hold a continuum, which the polish cannot see from one point


@keeping_interrupts()
def find_minimizers(
    fun: UserFunction,
    lower: Any,
    upper: Any,
    *,
    most: int = 16,
    within: Any = 0.0,
    args: tuple[Any, ...] = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Points:
    """Finds all the local minimisers within that much of the global minimum, and proves that there are no others.

    Args:
        most: the number of slots. If there are more minimisers, the status is `CAPACITY` and they hold the best.
        within: zero asks for the global minimisers, and `inf` for every local one.
        atol, rtol: a value counts as within if it misses by no more than the gap that `minimize` allows.
        max_steps: a limit on the nodes of each instance. Default: 2,000,000.
        fun, lower, upper, and the other keywords: as for `minimize`.

    Returns:
        `Points`, sorted by value, and equal ones by their variables. Each has the derivatives of a `Solution`.

    >>> wells = jg.find_minimizers(lambda x: (x**2 - 1) ** 2 + x / 4, -2.0, 2.0, within=1.0)
    >>> jg.Status(wells.status).name, [round(float(x), 4) for x in wells.x[wells.found]]
    ('OPTIMAL', [-1.0299, 0.9671])
    """
    limits = {
        "atol": atol,
        "rtol": rtol,
        "feas_tol": feas_tol,
        "max_steps": DEFAULT_STEPS if max_steps is None else max_steps,
    }
    problem = make_problem(fun, lower, upper, args=args, ineq=ineq, eq=eq, **limits)
    problem = dataclasses.replace(problem, parts={"within": nonnegative_scalar("within", within, problem.lower.dtype)})
    return solve(_Minimisers(_MinimiserSearch(most=check_most(most))), problem, Watch(time_limit, progress))


def _settings(problem: Problem) -> tuple[Array, Array, Array]:
    return problem.parts["within"], problem.tol.atol, problem.tol.rtol


@dataclasses.dataclass(frozen=True)
class _MinimiserSearch(SearchForAll):
    def set_up(self, problem: Problem) -> Setup:
        lowered, settings = lower_problem(problem), jnp.stack(_settings(problem))
        status = first_status((~(settings >= 0).all(), Status.INVALID), default=lowered.status)
        lowered = lowered._replace(values=jnp.concatenate([settings, lowered.values]), status=status)
        margins = problem.size + len(lowered.functions) - 1
        return self.listing_search(problem, lowered, MinimiserExpander(lowered), margins)


class _Slot(NamedTuple):
    """Holds one minimiser after its polish."""

    solution: Solution
    found: Polished
    stays: Array  # the polish kept to the box, and so is used
    fallback: Array  # the value otherwise
    is_narrow: Array


@dataclasses.dataclass(frozen=True)
class _Minimisers(Task):
    def conclude(self, problem: Problem, state: Listed) -> tuple[Points, _Slot]:
        listing, lowered = listing_of(problem, state), lower_problem(problem)
        if any(map(has_edges, lowered.functions)):
            listing = at_best_points(problem, listing, problem.feasible_value)
        slots = jax.vmap(functools.partial(_polished, problem, *plan_finish(problem, BranchAndBound(), lowered)))(
            listing.slots
        )
        # At a degenerate vertex no point can be proved feasible, so the search may have kept worse minimisers.
        value, violation = slots.found.value, slots.found.violation
        counts = slots.stays & (violation <= by_precision(value, 1e-13, 1e-6)) & jnp.isfinite(value)
        listing, order = listing.below(
            ceiling_over(la.smallest(jnp.where(counts, value, jnp.inf)), *_settings(problem))
        )
        slots = picked(slots, order)
        value = jnp.where(slots.stays, slots.solution.value, slots.fallback)
        trusted = slots.is_narrow & slots.solution.derivative_trusted
        return as_points(problem, listing, slots.solution.x, value, trusted), slots

    def differentiable(self, problem: Problem, answer: Points, extra: _Slot) -> Points:
        moving = jax.vmap(differentiable, (None, 0, 0))(problem, extra.solution, extra.found)
        x = in_slots(problem, answer.found, moving.x, detach(problem).start())
        value = jnp.where(extra.stays & answer.found, moving.value, answer.value)
        trusted = answer.derivative_trusted & moving.derivative_trusted
        return dataclasses.replace(answer, x=x, value=value, derivative_trusted=trusted)


def _polished(problem: Problem, finish: Finish, instance: Instance, find: Find) -> _Slot:
    x, box, key = find.x, find.box, find.key
    status = first_status((find.found, Status.OPTIMAL), default=Status.INFEASIBLE)
    state = State(x=x, value=key.lo, bound=key.lo, status=status, steps=jnp.int32(0))
    _, found = finished(Traced(), finish, problem, instance, state)
    inside = jnp.clip(found.x, *box)
    stays = find.found & is_near(inside, found.x, problem) & (found.violation <= problem.tol.feas_tol)
    found = found._replace(x=jnp.where(stays, inside, x), violation=jnp.where(stays, found.violation, jnp.inf))
    state = dataclasses.replace(state, bound=jnp.where(stays, found.value, -jnp.inf))
    is_narrow = (box.hi - box.lo <= _NARROW * units(x, problem)).all()
    return _Slot(certified(found, state, problem.tol, finish.rows), found, stays, problem.objective(x), is_narrow)
