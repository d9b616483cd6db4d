"""The bounds that linear constraints imply."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.batch import kernel
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.qp.certificate import refined_bound, tangent
from jaxopt_global.qp.dual_simplex import DualSimplex
from jaxopt_global.qp.problem import QP, make_qp


def implied_floors(lp: QP, directions: Array, below: float = jnp.inf) -> Array:
    """A lower bound on each `direction @ x`. An LP is solved wherever the box alone gives less than `below`."""
    return kernel(lambda lp, directions: _floors(lp, directions, below))(lp, directions.astype(lp.q.dtype))


def implied_box(rows: Array, row_low: Array, row_high: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The box with its infinite or huge sides drawn in, as far as the rows limit them."""
    if not len(rows):
        return lower, upper
    n, lp = len(lower), make_qp(None, jnp.zeros_like(lower), rows, row_low, row_high, lower, upper)
    floors = implied_floors(lp, jnp.concatenate([jnp.eye(n), -jnp.eye(n)]), -1e9)
    # Crossed results mean that the rows cannot be met, which is for the caller's method to prove.
    lower = jnp.clip(floors[:n], lower, upper)
    return lower, jnp.clip(-floors[n:], lower, upper)


def _floors(lp: QP, directions: Array, below: float) -> Array:
    def floor(cost: Array) -> Array:
        ends = la.times(cost, jnp.where(cost > 0, lp.low[: lp.size], lp.high[: lp.size]))
        # Widened, since the rows themselves were rounded.
        margin = by_precision(cost, 1e-12, 1e-5)
        from_box = la.total(ends - margin * jnp.abs(ends))

        def solve() -> Array:
            aimed = dataclasses.replace(lp, q=cost)
            found = DualSimplex().unchecked(aimed)
            bound = refined_bound(aimed, tangent(aimed, aimed.clip(found.x), found.y), from_box < below)
            return jnp.maximum(
                from_box, bound - 10 * margin * (jnp.abs(bound) + la.magnitude(cost) * la.magnitude(found.x))
            )

        return lax.cond(from_box < below, solve, lambda: from_box)

    return lax.map(floor, directions)
