"""`minimize_semi_infinite`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.convex.composition.proof import proved_convex
from jaxopt_global.convex.oracle import Tags
from jaxopt_global.core.function import trace
from jaxopt_global.core.layout import Layout, flatten_box
from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Report, Solver, State, check_solver, require
from jaxopt_global.core.status import Unproved
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.finish.confirm import confirm, lower_if_cheap
from jaxopt_global.finish.solve import conclude
from jaxopt_global.kernels.batch import on_any_device
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.records import detach
from jaxopt_global.local.polish import Polished
from jaxopt_global.search.convex_bound import convexity_of, vouched_for
from jaxopt_global.semi_infinite.exchange import Exchange
from jaxopt_global.semi_infinite.indices import SEEDS, IndexSet
from jaxopt_global.semi_infinite.reduction import has_true_slopes, reduced
from jaxopt_global.semi_infinite.rounds import Rounds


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
) -> Solution:
    """Minimises a convex `fun` subject to `constraint(x, t, *args) <= 0` for every t in a box.

    Feasibility on the whole box is proved by branch and bound over t. Any shape in t will do. By default the
    status is `OPTIMAL` only once the functions are proved convex in x, or a search has proved the bound, and otherwise
    `LOCAL`. `multipliers.indices` and `.weights` are the dual measure.

    Args:
        constraint: each output is one family of constraints.
        index_lower: with `index_upper`, a finite box of one to three dimensions. It gives t its shape.
        solver: `Exchange` or `CentralCuttingPlane`, which then take your word for convexity. The default is the first
            with a proof. The other arguments are those of `minimize`.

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
    return _solve(problem, solver, layout, must_prove)


def seeded(problem: Problem) -> Problem:
    """The problem with its first seeds, at an unremarkable point inside the index set."""
    index_set = problem.parts["index_set"]
    places = detach(index_set.place(np.full((SEEDS, len(index_set.lower)), 0.4142)))
    return dataclasses.replace(
        problem, parts={"index_set": index_set._replace(seeds=Tags(jnp.zeros(SEEDS, jnp.int32), places))}
    )


@functools.partial(jax.jit, static_argnames=("solver", "index_layout", "must_prove"))
@meshless
def _solve(problem: Problem, solver: Solver, index_layout: Layout, must_prove: bool) -> Solution:
    problem = seeded(problem)
    state, found, peaks = _search(detach(problem), solver=solver, must_prove=must_prove)
    solution = conclude(reduced(problem, peaks), found, state)
    ineq, weights = jnp.split(solution.multipliers.ineq, [problem.ineq.size])
    indices = jax.vmap(index_layout.unflatten)(peaks.tags.t)
    multipliers = dataclasses.replace(solution.multipliers, ineq=ineq, weights=weights, indices=indices)
    return dataclasses.replace(
        solution,
        multipliers=multipliers,
        stats=solution.stats | {"violation": found.violation, "families": peaks.tags.number},
    )


@on_any_device
def _search(problem: Problem, solver: Solver, must_prove: bool) -> tuple[State, Polished, Any]:
    """The last state, the confirmed point, and the constraint's peaks there."""
    state = Rounds(solver).run(problem)
    counts = dict(state.extra)
    found, peaks = counts.pop("found"), counts.pop("peaks")
    state = dataclasses.replace(state, extra=counts)
    state = _vouched_for(problem, state, peaks.tags) if must_prove else state
    active = found.y[problem.ineq.size : problem.ineq.size + len(peaks.smooth)] > 0
    found = found._replace(
        regular=found.regular & (peaks.smooth & has_true_slopes(problem, found.x, peaks) | ~active).all()
    )
    if (lowered := lower_if_cheap(problem)) is not None:
        confirmed = confirm(problem, lowered, found, found.x, state.bound, strictly=False)
        found = confirmed._replace(violation=jnp.maximum(found.violation, confirmed.violation))
    return state, found, peaks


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
