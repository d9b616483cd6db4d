"""Proves that each instance of a group has a feasible point near a centre. Nodes are on the last axis.

The point is `centre + directions @ t`, where `t` makes the active rows zero. By Krawczyk's (1969) test, such a `t`
exists in a box that `t - rows(centre + directions @ t)` maps into itself.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored
from jaxopt_global.backend.records import with_tables
from jaxopt_global.enclosure.graph import points, regularity
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, absolute, down, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.search.lagrangian.centres import Centred, inverse_gram

_ROOM = 1.5  # the box for `t` is so many times the residuals


class _Outputs(NamedTuple):
    rows: Any
    slopes: Any  # of the Lagrangian, then of the rows
    rough: Any
    undefined: Any


@with_tables
class Witness:
    def __init__(self, lowered: Lowered, lagrangian: Node, y: Sequence[Node]) -> None:
        functions, inequalities, variables, data = lowered[:4]
        rows, rough = functions[1:], regularity.rough(lagrangian.graph)(*functions)
        slopes = Differentiator(variables).jacobian([lagrangian, *rows])
        self._tape = Tape([variables, y, data], _Outputs(rows, slopes, rough, points.watched(functions).undefined))
        self._equality = (np.arange(len(rows)) >= inequalities)[:, None]

    def __call__(self, centre: Centred, residuals: Interval, core: Interval, data: Interval) -> Array:
        """How far the objective at that point can exceed the Lagrangian at the centre, or `inf` without a proof."""
        return self.located(centre, residuals, core, data)[1]

    def located(self, centre: Centred, residuals: Interval, core: Interval, data: Interval) -> tuple[Interval, Array]:
        """Returns a box that holds the point, and then the same."""
        x, y, jacobian = centre
        active, ulps = self._equality | (y != 0), len(x) + len(y) + 4
        rows = stored(jnp.where(active[:, None] & (core.lo < x) & (x < core.hi), jacobian, 0))
        directions = la.finite_or(la.total(inverse_gram(rows)[:, :, None] * rows, 1), 0)
        missed = absolute(residuals).hi
        reach = jnp.where(active, up(_ROOM * missed) + 64 * epsilon(x) * la.total(jnp.abs(rows * x), 1), 0)
        directions, reach = computed_once((directions, reach))
        moves = stored(up(la.total(jnp.abs(directions) * reach[:, None]), ulps))
        moving = la.some(directions != 0)
        box = Interval(jnp.where(moving, down(x - moves, 1), x), jnp.where(moving, up(x + moves, 1), x))
        found = self._tape.intervals(box, y, data)
        # Row by row, the most that a change in t makes of it beyond what was meant.
        low, high = (la.total(end, 2) for end in _products(found.slopes, directions))
        size = la.total(la.times(absolute(found.slopes).hi[:, None], jnp.abs(directions)), 2)
        meant = np.eye(1 + len(y), len(y), -1, dtype=x.dtype)[..., None]
        stray = up(jnp.maximum(high - meant, meant - low) + ulps * epsilon(x) * (size + meant), 2)
        drift = stored(up(la.total(la.times(stray, reach), 1), ulps))
        met = la.every(jnp.where(active, up(missed + drift[1:], 1) <= reach, found.rows.hi <= 0))
        regular = (found.rough.hi < 0.5) & (found.undefined.hi < 0.5)
        inside = la.every((box.lo >= core.lo) & (box.hi <= core.hi))
        return box, jnp.where(met & regular & inside & (drift[0] < jnp.inf), drift[0], jnp.inf)


def _products(slopes: Interval, directions: Array) -> tuple[Array, Array]:
    """Both ends of each function's slope in each variable, times each direction."""
    first, second = (la.times(end[:, None], directions) for end in slopes)
    return jnp.minimum(first, second), jnp.maximum(first, second)
