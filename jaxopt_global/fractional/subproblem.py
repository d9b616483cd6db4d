"""Dinkelbach's subproblem: minimise the largest entry of `mix @ (numerators - level * denominators)`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.bundle import Bundle
from jaxopt_global.convex.cutting import CuttingMethod
from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Problem, finite_box
from jaxopt_global.core.solver import iterate
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.linearity import affine_form
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope.linear_part import linear_part
from jaxopt_global.polytope.rows import half_spaces
from jaxopt_global.qp.certificate import dual_bound
from jaxopt_global.qp.subproblems import solve_safely
from jaxopt_global.search.branch_and_bound import BranchAndBound

_MOST_NODES = 200_000
_FAR = 1e4  # on an unbounded set, points stay within this many times the problem's own scale


class Request(NamedTuple):
    level: Array
    mix: Array  # a matrix, or a vector that stands for a diagonal one
    start: Array
    accuracy: Array
    wanted: Array

    def pieces(self, problem: Problem) -> Callable[[Array], Array]:
        top, bottom = problem.parts["ratios"]
        return lambda x: self.weigh(top(x) - self.level * bottom(x))

    def weigh(self, terms: Array) -> Array:
        return self.mix * terms if self.mix.ndim == 1 else la.matvec(self.mix, terms)


class Answer(NamedTuple):
    x: Array
    floor: Array  # a true lower bound on the subproblem
    weights: Array  # the pieces' multipliers; NaN from a global solve
    status: Array  # the subproblem's own


def by_lp(problem: Problem, request: Request) -> Answer:
    n, region = problem.size, linear_part(problem)
    top, bottom = (jnp.column_stack(affine_form(part)) for part in problem.parts["ratios"])
    forms = jax.vmap(request.weigh, 1, 1)(top - request.level * bottom)
    slopes, constants = forms[:, :-1], forms[:, -1]
    rows = jnp.concatenate([slopes, -jnp.ones_like(constants)[:, None]], 1)
    cost, steps = (
        la.one_hot(n, n + 1).astype(rows.dtype),
        jnp.where(request.wanted, 50 + 5 * (n + len(rows) + len(region.rows.low)), 0),
    )
    normals, _, high = region.rows
    reach = la.ratio(jnp.abs(high), la.largest(jnp.abs(normals), 1), jnp.isfinite(high) & normals.any(1), 0)
    capped = region.within(*finite_box(region.lower, region.upper, problem.start(), _FAR * (1 + la.magnitude(reach))))
    floor, point, y = solve_safely(capped.with_rows(half_spaces(rows, -constants)).program(cost, max_steps=steps))
    # The same multipliers bound the problem without the cap.
    whole = region.with_rows(half_spaces(rows, -constants)).program(cost)
    floor = jnp.where(floor < jnp.inf, dual_bound(whole, whole.clip(point), y), -jnp.inf)
    x, weights = jnp.clip(point[:n], problem.lower, problem.upper), jnp.maximum(y[n + 1 : n + 1 + len(rows)], 0)
    return Answer(x, floor, weights, first_status())


def by_cuts(problem: Problem, request: Request, method: CuttingMethod = Bundle(), **parts: Array) -> Answer:  # noqa: B008
    pieces = trace(request.pieces(problem), problem.lower)
    tol = problem.tol.absolute(request.accuracy, jnp.where(request.wanted, method.default_steps, 0))
    state = iterate(
        method,
        problem.with_objective(
            lambda x: jnp.max(pieces(x)), parts={"pieces": pieces} | parts, x0=request.start, tol=tol
        ),
    )
    weights = la.vecmat(
        state.weights, (state.cuts.tags.number[:, None] == jnp.arange(pieces.size)).astype(state.weights.dtype)
    )
    return Answer(state.x, state.bound, weights, state.status)


def by_branching(problem: Problem, request: Request) -> Answer:
    """Globally. With several ratios the largest becomes one more variable, which keeps the subproblem smooth."""
    pieces, n = request.pieces(problem), problem.size
    tol = problem.tol.absolute(request.accuracy, jnp.where(request.wanted, _MOST_NODES, 0))
    # A subproblem far from zero need only be solved roughly.
    tol = dataclasses.replace(tol, rtol=tol.rtol + 0.01, feas_tol=jnp.minimum(tol.feas_tol, 10 * request.accuracy))
    sub = problem.with_objective(lambda x: pieces(x)[0], x0=request.start, tol=tol)
    if len(request.mix) > 1:
        lower, upper = jnp.append(problem.lower, -jnp.inf), jnp.append(problem.upper, jnp.inf)
        sub = dataclasses.replace(
            sub,
            objective=trace(lambda z: z[n], lower),
            ineq=trace(lambda z: jnp.concatenate([problem.ineq(z[:n]), pieces(z[:n]) - z[n]]), lower),
            eq=trace(lambda z: problem.eq(z[:n]), lower),
            lower=lower,
            upper=upper,
            x0=jnp.append(request.start, jnp.max(pieces(request.start))),
        )
    state = BranchAndBound(multistart=False).run(sub)
    return Answer(
        state.x[:n],
        state.bound,
        jnp.full(len(request.mix), jnp.nan, state.x.dtype),
        first_status((state.status == Status.CAPACITY, Status.CAPACITY)),
    )
