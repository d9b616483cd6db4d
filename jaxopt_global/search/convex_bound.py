"""Makes a bound from cutting planes true without anyone's word: by proving convexity, or else by a search."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.composition.claims import Claim, tested
from jaxopt_global.convex.composition.proof import proved_convex
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Report, State
from jaxopt_global.core.status import Status, Unproved, first_status
from jaxopt_global.enclosure.engine import is_cheap_to_lower
from jaxopt_global.enclosure.graph.linearity import is_affine
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.sensitivity.kinks import functions_of

_MOST_VARIABLES = 16  # for a search
_NODES, _CONSTRAINED_NODES = 50_000, 5000


def with_proved_convexity(problem: Problem, state: Report) -> Report:
    """Reviews the result of the bundle method, and keeps its bound only where that is proved."""
    return vouched_for(state, convexity_of(problem), problem, is_relaxation=False)


def convexity_of(problem: Problem) -> dict[Unproved, Claim]:
    """Returns what the rules of composition prove of the objective and the inequalities."""
    box = Interval(problem.lower, problem.upper)
    claims = {Unproved.OBJECTIVE: proved_convex(problem.objective, box)}
    if not (affine := is_affine(problem.ineq)).all():
        claims[Unproved.INEQUALITY] = proved_convex(problem.ineq, box) | tested(affine)
    return claims


def vouched_for(state: Report, claims: dict[Unproved, Claim], problem: Problem, is_relaxation: bool) -> Report:
    """Returns the result of a cutting method as it is if all the claims hold, and otherwise without its bound.

    Where the rules cannot apply, a search of `problem` gives the bound instead. Unless that problem `is_relaxation` of
    the one that was solved, the search may also give a better point.
    """
    unproved = first_status(*((~jnp.all(claim.holds), part) for part, claim in claims.items()), default=0)
    is_refuted = (state.status == Status.INVALID) | (state.status == Status.NOT_CONVEX)
    is_open = (unproved > 0) & ~is_refuted
    has_converged = jnp.isfinite(state.value) & (state.bound >= problem.tol.cutoff(state.value))
    stop = first_status((has_converged, Status.LOCAL), (state.bound == jnp.inf, Status.PRECISION), default=state.status)
    x, bound = state.x, jnp.full_like(state.bound, -jnp.inf)
    if any(claim.is_blocked for claim in claims.values()) and (found := _search(problem, x, is_open)) is not None:
        is_better = (not is_relaxation) & (found.value < problem.tol.cutoff(state.value))
        x, bound = jnp.where(is_better, found.x, x), found.bound
        stop = jnp.where(is_better | (found.status == Status.INFEASIBLE), found.status, stop)
    return dataclasses.replace(
        state,
        x=jnp.where(is_open, x, state.x),
        bound=jnp.where(is_open, bound, state.bound),
        status=jnp.where(is_open, stop, state.status),
        extra=state.extra | {"unproved": unproved},
    )


def _search(problem: Problem, start: Array, wanted: Array) -> State | None:
    """Returns `None` for a problem that is too large to search, or that cannot be enclosed."""
    if problem.size > _MOST_VARIABLES or not is_cheap_to_lower(functions_of(problem)):
        return None
    nodes = jnp.int32(_CONSTRAINED_NODES if problem.constrained else _NODES)
    tol = dataclasses.replace(problem.tol, max_steps=nodes).only_if(wanted & (problem.tol.max_steps > 0))
    try:
        return BranchAndBound(multistart=False).run(dataclasses.replace(problem, x0=start, tol=tol, parts={}))
    except UnsupportedOperation:
        return None
