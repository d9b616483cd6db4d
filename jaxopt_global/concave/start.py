"""The start that the global methods for concave minimisation share."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.convex.sets.body import Body, bulges_around, describe, slope
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import fresh
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.polytope.corners import cheapest_vertex


def begin(problem: Problem) -> tuple[Body, dict[str, Any]]:
    """The feasible set, and the fields of a first state. On a polytope the incumbent is a locally best vertex."""
    body = describe(problem, jnp.zeros_like(problem.lower))
    bounded = jnp.isfinite(body.region.upper - body.region.lower).all()

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        following, _ = cheapest_vertex(
            body.region._replace(lower=problem.lower, upper=problem.upper), slope(problem, problem.objective, carry[0])
        )
        better = problem.objective(following) < problem.objective(carry[0])
        return jnp.where(better, following, carry[0]), better

    body = body._replace(
        vertex=lax.while_loop(lambda carry: carry[1], improve, (body.vertex, bounded & (body.status == RUNNING)))[0]
    )
    candidates = [body.vertex, body.inside, problem.start()]
    values = jnp.stack([problem.feasible_value(x, 0.01) for x in candidates])
    status = first_status(
        (body.status != RUNNING, body.status), (bulges_around(lambda x: -problem.objective(x), body), Status.NOT_CONVEX)
    )
    return body, fresh(jnp.stack(candidates)[jnp.argmin(values)], value=values.min(), status=status)
