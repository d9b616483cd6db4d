"""`find_minimizers`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem, UserFunction
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.core.tolerances import nonnegative_scalar
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.enclosure.graph.points import has_edges
from jaxopt_global.finish.solve import conclude, refined
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import on_any_device
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.kernels.records import detach, picked
from jaxopt_global.local.newton import units
from jaxopt_global.local.polish import is_near
from jaxopt_global.points.listing import DEFAULT_STEPS, Listing, as_points, at_best_points, check_most, list_all
from jaxopt_global.points.minimiser_expander import MinimiserExpander, ceiling_over
from jaxopt_global.points.points import Points
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.finds import Find
from jaxopt_global.search.minimize import make_problem

_NARROW = 1e-2  # a wider box may hold a continuum, which the polish cannot see from one point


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
) -> Points:
    """All the local minimisers within that much of the global minimum, with a proof that there are no others.

    They are sorted by value, and equal ones by their variables. Each has the derivatives of a `Solution`.

    Args:
        most: the number of slots. If there are more minimisers, the status is `CAPACITY` and they hold the best.
        within: zero asks for the global minimisers, and `inf` for every local one.
        atol: with `rtol`, a value counts as within if it misses by no more than the gap that `minimize` allows.
        max_steps: a limit on the nodes of each instance. Default: 2,000,000.

    The other arguments are those of `minimize`.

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
    return _find(problem, nonnegative_scalar("within", within, problem.lower.dtype), check_most(most))


@functools.partial(jax.jit, static_argnames="most")
@meshless
def _find(problem: Problem, within: Array, most: int) -> Points:
    listing = _search(*detach((problem, within)), most=most)
    finished, best = jax.vmap(_finished, (None, 0))(problem, listing.slots)
    # At a degenerate vertex no point can be proved feasible, so the search may have kept worse minimisers.
    listing, order = listing.below(
        ceiling_over(*detach((la.smallest(best), within, problem.tol.atol, problem.tol.rtol)))
    )
    return as_points(problem, listing, *picked(finished, order))


@on_any_device
def _search(problem: Problem, within: Array, most: int) -> Listing:
    lowered, settings = lower_problem(problem), jnp.stack([within, problem.tol.atol, problem.tol.rtol])
    status = first_status((~(settings >= 0).all(), Status.INVALID), default=lowered.status)
    lowered = lowered._replace(values=jnp.concatenate([settings, lowered.values]), status=status)
    listing = list_all(problem, lowered, MinimiserExpander(lowered), problem.size + len(lowered.functions) - 1, most)
    return (
        at_best_points(problem, listing, problem.feasible_value) if any(map(has_edges, lowered.functions)) else listing
    )


def _finished(problem: Problem, find: Find) -> tuple[tuple[Array, Array, Array], Array]:
    """The point, its value, and whether to trust their derivatives; then that value if it is feasible to rounding.

    A polish that leaves the box is not used.
    """
    x, box, key, found = find.x, find.box, find.key, find.found
    fixed, status = detach(problem), first_status((found, Status.OPTIMAL), default=Status.INFEASIBLE)
    state = State(x=x, value=key.lo, bound=key.lo, status=status, steps=jnp.int32(0))
    polished = refined(fixed, state, solver=BranchAndBound(engine="graph"))
    inside = jnp.clip(polished.x, *box)
    stays = found & is_near(inside, polished.x, fixed) & (polished.violation <= fixed.tol.feas_tol)
    polished = polished._replace(x=jnp.where(stays, inside, x), violation=jnp.where(stays, polished.violation, jnp.inf))
    solution = conclude(problem, polished, dataclasses.replace(state, bound=jnp.where(stays, polished.value, -jnp.inf)))
    flat, value = problem.layout.flatten("x", solution.x), jnp.where(stays, solution.value, fixed.objective(x))
    is_narrow = (box.hi - box.lo <= _NARROW * units(x, fixed)).all()
    counts = stays & (polished.violation <= by_precision(x, 1e-13, 1e-6)) & jnp.isfinite(polished.value)
    return (flat, value, is_narrow & solution.derivative_trusted), jnp.where(counts, polished.value, jnp.inf)
