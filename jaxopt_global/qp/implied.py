"""The bounds that linear constraints imply for variables that were given none."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.core import linalg as la
from jaxopt_global.core.batch import kernel
from jaxopt_global.core.tolerances import by_precision
from jaxopt_global.qp.certificate import dual_bound
from jaxopt_global.qp.dual_simplex import DualSimplex
from jaxopt_global.qp.problem import QP, make_qp


def implied_box(rows: Array, row_low: Array, row_high: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """One LP for each infinite or huge side. A side that the rows do not limit stays as it is."""
    if not len(rows):
        return lower, upper
    return kernel(_implied_box)(make_qp(None, jnp.zeros_like(lower), rows, row_low, row_high, lower, upper))


def _implied_box(lp: QP) -> tuple[Array, Array]:
    n = lp.size

    def tighten(k: Array, least: Array) -> Array:
        def solve() -> Array:
            cost = la.one_hot(k, 2 * n).astype(least.dtype)
            aimed = dataclasses.replace(lp, q=cost[:n] - cost[n:])
            found = DualSimplex().unchecked(aimed)
            bound = dual_bound(aimed, aimed.clip(found.x), found.y)
            # Widened, since the rows themselves were rounded.
            return bound - by_precision(bound, 1e-9, 1e-4) * (jnp.abs(bound) + la.magnitude(found.x))

        bound = lax.cond(la.at(least, k) < -1e9, solve, lambda: la.at(least, k))
        return jnp.where(la.one_hot(k, 2 * n) & (bound > least), bound, least)

    least = la.repeat(2 * n, tighten, jnp.concatenate([lp.low[:n], -lp.high[:n]]))
    # Crossed results mean that the rows cannot be met, which is for the caller's method to prove.
    return jnp.minimum(least[:n], lp.high[:n]), jnp.maximum(-least[n:], jnp.minimum(least[:n], lp.high[:n]))
