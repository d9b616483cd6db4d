"""The start that the global methods for concave minimisation share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.linearisation import climb
from jaxopt_global.convex.sets.body import Body, bulges_around, describe
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import fresh
from jaxopt_global.core.status import RUNNING, Status, first_status

_MOST_CLIMBS = 100  # each reaches a better vertex, and a handful is usual


def begin(problem: Problem) -> tuple[Body, dict[str, Any]]:
    """The feasible set, and the fields of a first state. On a polytope the incumbent is a locally best vertex."""
    body = describe(problem, jnp.zeros_like(problem.lower))

    def convex(x: Array) -> Array:
        return -problem.objective(x)

    if not body.curved.size:
        steps = jnp.where(body.region.is_bounded & (body.status == RUNNING), _MOST_CLIMBS, 0)
        body = body._replace(vertex=climb(problem, body.region, convex, body.vertex, steps))
    candidates = [body.vertex, body.inside, problem.start()]
    values = jnp.stack([problem.feasible_value(x, 0.01) for x in candidates])
    status = first_status((body.status != RUNNING, body.status), (bulges_around(convex, body), Status.NOT_CONVEX))
    return body, fresh(jnp.stack(candidates)[jnp.argmin(values)], value=values.min(), status=status)
