"""What the methods for a linear objective under one reverse-convex constraint share, edge search among it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.sets.body import Body, bulges_around, describe, safely_below
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, fresh, improve, require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.enclosure.graph.linearity import affine_form, is_affine
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope import vertices
from jaxopt_global.polytope.crossing import along, crossing
from jaxopt_global.polytope.linear_part import is_polyhedral


def convex_part(problem: Problem) -> Problem:
    """The problem without its reverse constraint, and with the whole problem's tolerances."""
    return dataclasses.replace(problem.parts["convex"], tol=problem.tol)


def allowed(problem: Problem, x: Array) -> Array:
    """Whether the reverse constraint holds. The slight allowance keeps rounding from losing a feasible vertex."""
    return _margin(problem, x) >= 0


def forbidden(problem: Problem, x: Array) -> Array:
    """Where the constraint is NaN, a point is neither."""
    return _margin(problem, x) < 0


def _margin(problem: Problem, x: Array) -> Array:
    return problem.parts["reverse"](x)[0] + problem.tol.feas_tol / 1000


def is_undefined(problem: Problem, points: Array, among: Array) -> Array:
    return (among & jnp.isnan(jax.vmap(problem.parts["reverse"])(points)[:, 0])).any()


def cost_of(problem: Problem) -> tuple[Array, Array]:
    slopes, constants = affine_form(problem.objective)
    return slopes[0], constants[0]


def offer(problem: Problem, state: Any, x: Array) -> Any:
    x = jnp.clip(x, problem.lower, problem.upper)
    return improve(state, x, problem.feasible_value(x, 0.5))


def begin(solver: Solver, problem: Problem, linear_only: bool) -> tuple[Body, dict[str, Any]]:
    """The convex set, whose `vertex` solves the LP without the reverse constraint, and the fields of a first state."""
    name, convex = type(solver).__name__, convex_part(problem)
    require(bool(is_affine(problem.objective).all()), f"{name} needs a linear objective")
    require(
        problem.parts["reverse"].size == 1, f"{name} takes one reverse-convex constraint; see reductions.canonical_form"
    )
    require(is_polyhedral(convex) or not linear_only, f"{name} needs linear ineq and eq")
    cost, constant = cost_of(problem)
    body = describe(convex, cost)
    refuted = bulges_around(problem.parts["reverse"], body)
    status = first_status(
        (problem.is_invalid(), Status.INVALID), (body.status != RUNNING, body.status), (refuted, Status.NOT_CONVEX)
    )
    bound = body.region.extent(cost[None])[0] + constant
    return body, fresh(
        body.vertex, value=problem.feasible_value(body.vertex, 0.5), bound=safely_below(bound), status=status
    )


def boundary_between(problem: Problem, inner: Array, outer: Array) -> tuple[Array, Array]:
    """Points just short of, and just past, where the reverse constraint starts to hold."""
    shares = crossing(lambda x: ~allowed(problem, x), inner, outer)
    return along(inner, outer, shares[0]), along(inner, outer, shares[1])


class Found(NamedTuple):
    x: Array
    bound: Array  # inf if the polytope has no allowed point
    status: Array


def search_edges(problem: Problem, polytope: vertices.Vertices) -> Found:
    """The exact minimum over a polytope: an allowed vertex, or the boundary point on an edge from a forbidden one."""
    points, alive = polytope.points, polytope.alive
    good, costs = jax.vmap(lambda x: allowed(problem, x))(points), jax.vmap(problem.objective)(points)
    at_vertices = jnp.where(alive & good, costs, jnp.inf)
    cheaper = alive & ~good & (costs < at_vertices.min())
    inner, outer, real, too_many = vertices.near_pairs(
        polytope, cheaper, alive & good, len(points) * min(problem.size, 4)
    )
    short, past = jax.vmap(lambda u, v: boundary_between(problem, u, v))(points[inner], points[outer])
    on_edges = jnp.where(real, jnp.minimum(*(jax.vmap(problem.objective)(ends) for ends in (short, past))), jnp.inf)
    costs = jnp.concatenate([at_vertices, on_edges])
    undefined = is_undefined(problem, points, alive)
    status = first_status(
        (undefined, Status.INVALID), (too_many, Status.CAPACITY), (la.smallest(costs) == jnp.inf, Status.INFEASIBLE)
    )
    return Found(
        jnp.concatenate([points, past])[jnp.argmin(costs)],
        jnp.where(too_many, -jnp.inf, safely_below(la.smallest(costs))),
        status,
    )
