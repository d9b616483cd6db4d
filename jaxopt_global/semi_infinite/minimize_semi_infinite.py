"""`minimize_semi_infinite`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.backend.records import detach
from jaxopt_global.convex.composition.proof import proved_convex
from jaxopt_global.convex.oracle import Tags
from jaxopt_global.core.function import trace
from jaxopt_global.core.layout import Layout, flatten_box
from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Report, Solver, check_solver, require
from jaxopt_global.core.status import Unproved
from jaxopt_global.enclosure.engine import lower_if_cheap
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.local.polish import LARGEST_POLISHED, Polished
from jaxopt_global.local.true_slopes import autodiff_is_true
from jaxopt_global.search.convex_bound import convexity_of, vouched_for
from jaxopt_global.semi_infinite.exchange import Exchange
from jaxopt_global.semi_infinite.indices import SEEDS, IndexSet
from jaxopt_global.semi_infinite.reduction import has_true_slopes, reduced
from jaxopt_global.semi_infinite.rounds import Rounds
from jaxopt_global.sensitivity.assemble import shaped
from jaxopt_global.solve.confirm import FinalCheck, computed_at, confirmed
from jaxopt_global.solve.local_models import instance_of
from jaxopt_global.solve.minimisation import certified, differentiable
from jaxopt_global.solve.task import Task, solve
from jaxopt_global.solve.watch import Progress, Watch


@keeping_interrupts()
def minimize_semi_infinite(
    fun: UserFunction,
    constraint: UserFunction,
    lower: Any,
    upper: Any,
    index_lower: Any,
    index_upper: Any,
    *,
    args: tuple[Any, ...] = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    x0: Any = None,
    solver: Solver | None = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Minimises a convex `fun` subject to `constraint(x, t, *args) <= 0` for every t in a box.

    Feasibility on the whole box is proved by branch and bound over t. Any shape in t will do.

    Args:
        fun: the convex objective.
        constraint: each output is one family of constraints.
        index_lower, index_upper: a finite box of one to three dimensions, which gives t its shape.
        solver: `Exchange` or `CentralCuttingPlane`, which then take your word for convexity. The default is the first,
            with a proof.
        lower, upper, and the other keywords: as for `minimize`.

    Returns:
        A `Solution`, whose `multipliers.indices` and `.weights` are the dual measure. By default it is `OPTIMAL` only
        once the functions are proved convex in x, or a search has proved the bound, and otherwise `LOCAL`.

    >>> line = jg.minimize_semi_infinite(  # the best uniform fit of a line to t**2
    ...     lambda x: x[2], lambda x, t: jnp.abs(t**2 - x[0] - x[1] * t) - x[2], [-9] * 3, [9] * 3, 0.0, 1.0
    ... )
    >>> line.x.round(6).tolist()
    [-0.125, 1.0, 0.125]
    """
    must_prove = solver is None
    solver, tracing = check_solver(solver, "minimize_semi_infinite", Exchange()), Tracing(lower, upper, args)
    layout, first, last = flatten_box(index_lower, index_upper, "index_", tracing.layout.dtype)
    index_set = IndexSet(tracing.vector("constraint", constraint, (layout, first)), first, last, None)  # type: ignore[arg-type]
    require(index_set.constraint.size > 0, "constraint must return at least one number")
    limits = atol, rtol, feas_tol, solver.step_limit(max_steps)
    problem = tracing.problem(tracing.scalar("fun", fun), ineq, eq, x0, limits, index_set=index_set)
    return solve(_SemiInfinite(Rounds(solver), layout, must_prove), seeded(problem), Watch(time_limit, progress))


def seeded(problem: Problem) -> Problem:
    """The problem with its first seeds, at an unremarkable point inside the index set."""
    index_set = problem.parts["index_set"]
    places = detach(index_set.place(np.full((SEEDS, len(index_set.lower)), 0.4142)))
    return dataclasses.replace(
        problem, parts={"index_set": index_set._replace(seeds=Tags(jnp.zeros(SEEDS, jnp.int32), places))}
    )


@dataclasses.dataclass(frozen=True)
class _SemiInfinite(Task):
    index_layout: Layout
    must_prove: bool

    def conclude(self, problem: Problem, state: Report) -> tuple[Solution, tuple[Solution, Polished, Any]]:
        """Returns the solution. Then that of the problem with a row for each peak, its point, and the peaks."""
        counts = dict(state.extra)
        found, peaks = counts.pop("found"), counts.pop("peaks")
        state = dataclasses.replace(state, extra=counts)
        state = _vouched_for(problem, state, peaks.tags) if self.must_prove else state
        rows = problem.ineq.size + len(peaks.smooth), problem.eq.size
        is_smooth = (peaks.smooth & has_true_slopes(problem, found.x, peaks)) | ~(
            found.y[problem.ineq.size : rows[0]] > 0
        )
        found = _confirmed(problem, found._replace(regular=found.regular & is_smooth.all()), state.bound)
        extra = certified(found, state, problem.tol, rows), found, peaks
        return self._as_stated(problem, *extra), extra

    def differentiable(self, problem: Problem, answer: Solution, extra: tuple[Solution, Polished, Any]) -> Solution:
        solution, found, peaks = extra
        return self._as_stated(problem, differentiable(reduced(problem, peaks), solution, found), found, peaks)

    def _as_stated(self, problem: Problem, solution: Solution, found: Polished, peaks: Any) -> Solution:
        solution = shaped(solution, problem.layout.unflatten)
        ineq, weights = jnp.split(solution.multipliers.ineq, [problem.ineq.size])
        indices = jax.vmap(self.index_layout.unflatten)(peaks.tags.t)
        multipliers = dataclasses.replace(solution.multipliers, ineq=ineq, weights=weights, indices=indices)
        stats = solution.stats | {"violation": found.violation, "families": peaks.tags.number}
        return dataclasses.replace(solution, multipliers=multipliers, stats=stats)


def _confirmed(problem: Problem, found: Polished, bound: Array) -> Polished:
    """Checks the objective and the ordinary constraints at a point that is proved to meet the semi-infinite one."""
    if (lowered := lower_if_cheap(problem)) is None:
        return found
    points = jnp.stack([found.x, found.x])
    verdict, _ = FinalCheck(lowered, has_pieces=False)(points, instance_of(problem, lowered.values))
    checked = confirmed(problem, found, points, verdict, computed_at(problem, points), bound, strictly=False)
    is_true = problem.size > LARGEST_POLISHED or autodiff_is_true(problem, lowered, found.x, found.y)
    return checked._replace(
        violation=jnp.maximum(found.violation, checked.violation), regular=checked.regular & is_true
    )


def _vouched_for(problem: Problem, state: Report, peaks: Tags) -> Report:
    """The constraint at its peaks alone is a relaxation, so a search of that gives a true bound."""
    index_set: IndexSet = problem.parts["index_set"]
    boxes = Interval(problem.lower, problem.upper), Interval(index_set.lower, index_set.upper)
    claims = convexity_of(problem) | {Unproved.SEMI_INFINITE_CONSTRAINT: proved_convex(index_set.constraint, *boxes)}

    def rows(x: Array) -> Array:
        heights = jax.vmap(index_set.constraint, (None, 0))(x, peaks.t)
        heights = jnp.where(peaks.number[:, None] == np.arange(heights.shape[1]), heights, 0).sum(1)
        return jnp.concatenate([problem.ineq(x), jnp.where(jnp.isnan(heights), 0, heights)])

    relaxation = dataclasses.replace(problem, ineq=trace(rows, problem.lower))
    return vouched_for(state, claims, relaxation, is_relaxation=True)
