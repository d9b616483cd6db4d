"""Bounds a node by the planes that back substitution leaves under its objective and its constraints.

A small LP finds the weights of the planes. Any weights give a true bound, so it need not be rigorous.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored
from jaxopt_global.core.status import Status
from jaxopt_global.enclosure.interval import down, pad
from jaxopt_global.enclosure.taylor.substitution import Planes
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import each_column
from jaxopt_global.numerics.precision import underflow
from jaxopt_global.qp.dual_simplex import RoughDualSimplex
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.search.quadratic.cube import Lowest


def lowest(planes: Planes, tangents: int, wanted: Array) -> tuple[Lowest, Array]:
    """Returns a bound on the objective at the feasible points of the cube, and whether there are none.

    Args:
        planes: the first `tangents` lie under the objective. The others are at most zero at a feasible point.
        tangents: their number. The last of them fits the middle of the cube.
        wanted: marks the nodes that get an LP. The others get that last plane alone.
    """
    sizes = jnp.abs(planes.level) + la.total(jnp.abs(planes.slopes))
    usable = stored(sizes < jnp.inf)
    level, slopes, sizes = stored([jnp.where(usable, a, 0) for a in (planes.level, planes.slopes, sizes)])
    is_middle = np.arange(len(level))[:, None] == tangents - 1
    skipped = jnp.broadcast_to(is_middle.astype(level.dtype), level.shape), -jnp.sign(slopes[:, tangents - 1])
    weights, point = each_column(functools.partial(_weights, tangents), wanted, (level, slopes, usable), skipped)

    # The weights of the objective add up to one, apart from rounding, or to zero in a proof that nothing is feasible.
    weights = jnp.where(usable, jnp.maximum(la.finite_or(weights, 0), 0), 0)
    share = la.total(weights[:tangents])
    weights, has_objective = computed_once((weights / jnp.where(share > 0, share, 1), share > 0))
    slope = computed_once(la.total(weights * slopes, 1))
    rounding = pad(la.total(weights * sizes), 2 * len(level) + len(slope) + 4) + underflow(level, slopes[..., 0].size)
    least = la.finite_or(down(la.total(weights * level) - la.total(jnp.abs(slope)) - rounding, 1), -jnp.inf)
    bound = jnp.where(has_objective, least, -jnp.inf)
    return Lowest(bound, point, slope, jnp.full_like(slope, jnp.inf)), ~has_objective & (least > 0)


def _weights(tangents: int, level: Array, slopes: Array, usable: Array) -> tuple[Array, Array]:
    """Minimises the middle plane plus the most that another exceeds it by, which starts the LP at a good corner."""
    middle, is_tangent = tangents - 1, np.arange(len(level)) < tangents
    lengths = la.total(jnp.abs(slopes))
    lengths = jnp.where(is_tangent, la.largest(lengths[:tangents]), lengths)
    scale = stored(la.ratio(1, lengths, lengths > 0, 1))
    rows = (slopes - is_tangent * slopes[:, middle, None]) * scale
    rows = jnp.concatenate([rows, -is_tangent[None].astype(rows.dtype)])
    high = jnp.where(usable, (is_tangent * level[middle] - level) * scale, jnp.inf)
    is_excess = np.arange(len(rows)) == len(slopes)
    box = (np.where(is_excess, 0, -1).astype(rows.dtype), np.where(is_excess, np.inf, 1).astype(rows.dtype))
    cost, rows, high = stored((jnp.append(slopes[:, middle] * scale[middle], 1), rows, high))
    found = RoughDualSimplex().unchecked(make_qp(None, cost, rows.T, -jnp.inf, high, *box))
    y = found.y[len(rows) :]
    y += (np.arange(len(y)) == middle) * (1 - la.total(y[:tangents]))
    return jnp.where(is_tangent & (found.status == Status.INFEASIBLE), 0, y * scale), la.finite_or(found.x[:-1], 0)
