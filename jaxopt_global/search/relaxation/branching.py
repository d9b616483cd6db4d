"""Where to cut a node that an LP has bounded. Nodes are on the last axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.integers import between_whole, fraction
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.search import bisect
from jaxopt_global.search.quadratic.on_box import Relaxation
from jaxopt_global.search.relaxation.lifting import Lifting
from jaxopt_global.search.relaxation.relax import Relaxed

# If the side to cut has just shrunk to this share, the node is relaxed again instead. Without one, any side will do.
_ENOUGH_REDUCTION = 0.5
_BY_WIDTH = 1e-2  # of the score, so that no side is left long for ever
_NEGLIGIBLE = 1e-6
_PULL = 0.75  # of the cut, from the relaxed point towards the middle


class Effects(NamedTuple):
    """Each operation's error at the relaxed point, times its price."""

    of_cuts: Array
    of_tangents: Array  # on the convex side of a curve


@with_tables
class Branching:
    def __init__(self, lifting: Lifting) -> None:
        self._support, self._curvature = lifting.support[..., None], lifting.curvature[:, None]

    def effects(self, relaxed: Relaxed, truth: Array) -> Effects:
        error = truth - relaxed.point[self._support.shape[1] :]
        effect, is_convex = la.finite_or(jnp.abs(error) * relaxed.prices, 0), self._curvature * error > 0
        return stored(Effects(jnp.where(is_convex, 0, effect), jnp.where(is_convex, effect, 0)))

    def __call__(
        self, before: Interval, relaxed: Relaxed, truth: Array, curved: Relaxation | None, root: Interval, integers: Any
    ) -> tuple[Array, Array]:
        """The children, and which are alive. `curved`, the second-order bound, has NaN errors if it was not sought."""
        n, support = len(root.lo), jnp.asarray(self._support)
        box, x = Interval(relaxed.box.lo[:n], relaxed.box.hi[:n]), relaxed.point[:n]
        middle, share = bisect.cut_points(box), stored(jnp.minimum(bisect.relative_width(box, root), 1e6))
        nonlinear = la.some(support) | ~la.some(support.ravel()) | (False if integers is None else integers)
        errors = None if curved is None else curved.error
        score = self._score(self.effects(relaxed, truth), errors, jnp.where(nonlinear, share, 0))
        near = (1 - _PULL) * x + _PULL * middle
        points = stored(jnp.where((share <= 1) & bisect.can_cut(box, near), near, middle))
        if integers is not None:
            # The second-order bound cannot close a node while its own minimiser is fractional.
            x = x if curved is None else jnp.where(la.some(_distance(x, box, integers) > 0), x, curved.point)
            score, points = stored(_for_integers(score, points, x, box, integers))
        side, cut = stored(bisect.best_side(score, bisect.can_cut(box, points) & nonlinear))
        shrunk = la.some((side | ~cut) & (box.hi - box.lo < _ENOUGH_REDUCTION * (before.hi - before.lo)[:n]))
        below = ((0, len(truth)), (0, 0))
        halves, is_cut = bisect.halves(relaxed.box, jnp.pad(side & cut & ~shrunk, below), jnp.pad(points, below))
        return jnp.concatenate(halves, 1), jnp.stack([cut | shrunk, is_cut])

    def _score(self, effects: Effects, errors: Array | None, share: Array) -> Array:
        """An effect goes to all the variables of its operation. A second-order bound needs no more tangents."""
        effect = effects.of_cuts + jnp.where(np.False_ if errors is None else errors[0] >= 0, 0, effects.of_tangents)
        score = stored(jnp.sqrt(share) * la.total(jnp.where(self._support, effect[:, None], 0)))
        # A side that is little more than rounding wide must not pass for the worst.
        matters = (share > _NEGLIGIBLE * la.largest(share)) | (score > _NEGLIGIBLE * la.total(effects.of_tangents))
        score = stored(jnp.where(matters, score, 0))
        score = _over_largest(score) + _BY_WIDTH * _over_largest(share)
        return score if errors is None else score + _over_largest(errors)


def _for_integers(score: Array, points: Array, x: Array, box: Interval, integers: Array) -> tuple[Array, Array]:
    """The scores and the cuts. A fractional variable goes before any other."""
    distance = stored(_distance(x, box, integers))
    score = jnp.where(la.some(distance > 0), distance * (1 + score), score)
    return score, jnp.where(integers, between_whole(jnp.where(distance > 0, x, points), box), points)


def _distance(x: Array, box: Interval, integers: Array) -> Array:
    """From a whole number, or zero if that may be the rounding of the LP."""
    distance = fraction(x, integers)
    return jnp.where((x > box.lo) & (x < box.hi) & (distance > by_precision(x, 1e-10, 1e-5)), distance, 0)


def _over_largest(values: Array) -> Array:
    return la.ratio(values, la.largest(values), la.largest(values) > 0, 0)
