"""Bounds a node of a constrained problem by its Lagrangian, with multipliers from SQP on its quadratic parts.

Any multipliers give a true bound, so their search need not be rigorous.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import padded
from jaxopt_global.local import newton
from jaxopt_global.numerics import linalg as la
from jaxopt_global.search.quadratic import cube
from jaxopt_global.search.quadratic.cube import Lowest, Quadratic

_STEPS = 3


def multipliers_and_point(q: Quadratic, inequalities: int) -> tuple[Array, Array]:
    """The functions of `q` are on its last axis but one: the objective, the inequalities, the equalities."""
    return jax.vmap(lambda one: _of_one_node(one, inequalities), -1, -1)(q)


def _of_one_node(q: Quadratic, inequalities: int) -> tuple[Array, Array]:
    """The multipliers are those of rows loosened by their slack, and the point is for rows tightened by it."""
    count = len(q.centre) - 1
    # An equality is two inequalities.
    source = np.r_[0 : count + 1, inequalities + 1 : count + 1]
    sign = np.where(np.arange(len(source)) > count, -1, 1)
    unit = la.total(jnp.abs(q.slope)) + la.total(la.total(jnp.abs(q.hessian)))
    usable = jnp.isfinite(unit + q.centre + q.slack) & (unit > 0)
    weight = jnp.where(usable, 1 / unit, 0)
    centre, slope, hessian = (la.times(a, weight)[..., source] * sign.astype(unit.dtype) for a in q[:3])
    slack, used = la.times(q.slack, weight)[source][1:], usable[source][1:]
    inward = jnp.where(source[1:] <= inequalities, slack, 0)
    ones = jnp.ones(len(slope), unit.dtype)

    def step(carry: tuple[Array, newton.Direction], margin: Array) -> tuple[tuple[Array, newton.Direction], Array]:
        u, last = carry
        slopes = slope + la.total(hessian * u[:, None], 1)
        values = centre + la.vecmat(u, (slope + slopes) / 2)
        curvature = hessian[..., 0] + la.total(hessian[..., 1:] * last.y, 2)
        at = newton.Local(u, -ones, ones, values[0], slopes[:, 0], values[1:] + margin, slopes[:, 1:].T, curvature)
        direction = newton.sqp_direction(at, jnp.zeros_like(used), used, last, jnp.bool(False))
        return (newton.advance(at, direction), direction), direction.y

    no = jnp.bool(False)
    still = newton.Direction(0 * ones, jnp.zeros_like(slack), 0 * ones, no, no)
    (point, _), found = lax.scan(step, (0 * ones, still), jnp.stack([-slack] * (_STEPS - 1) + [inward]))
    y = jnp.maximum(la.finite_or(found[-2], 0), 0)
    y = y[:count] - jnp.pad(y[count:], (inequalities, 0))
    return la.finite_or(y * weight[1:] * jnp.where(usable[0], unit[0], 1), 0), point


def lowest(basis: Basis, q: Quadratic, y: Array) -> tuple[Quadratic, Lowest, Array]:
    """The Lagrangian, its bound, and whether its constraints alone are positive, so that nothing is feasible."""
    weights = jnp.concatenate([jnp.pad(y, ((1, 0), (0, 0)), constant_values=first) for first in (1, 0)], -1)
    both = stored(_combined(basis, jax.tree.map(lambda a: jnp.tile(a, 2), q), weights))
    results = both, cube.lowest(both)
    (whole, found), (_, rows) = (jax.tree.map(lambda a, k=k: jnp.split(a, 2, -1)[k], results) for k in (0, 1))
    return whole, found, rows.bound > 0


def _combined(basis: Basis, q: Quadratic, weights: Array) -> Quadratic:
    """The weighted sum of the functions. One without a weight is not read."""
    size = jnp.abs(q.centre) + la.total(jnp.abs(q.slope)) + la.total(la.total(jnp.abs(q.hessian)))
    slack = la.total(la.times(jnp.abs(weights), q.slack + (len(weights) + 2) * basis.eps * size))
    parts = (la.total(la.times(weights, a), -2) for a in q[:3])
    return Quadratic(*parts, padded(basis, slack, len(weights) + 8))  # type: ignore[call-arg]
