"""Lower bounds and contractions of a box from enclosures of the gradient and the Hessian.

Arrays have variables on their leading axes and nodes on the last. The arithmetic is plain floating point:
each sum has terms of one sign or an explicit allowance, and NaN always means "no information".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import stored, stores
from jaxopt_global.enclosure.interval import Interval, down, meet, up
from jaxopt_global.numerics.linalg import at, one_hot, total, unrolled
from jaxopt_global.numerics.precision import epsilon, underflow


class Taylor(NamedTuple):
    """A function on boxes, expanded about one point of each."""

    box: Interval
    centre: Array
    value: Interval  # at the centre
    slope: Interval  # at the centre
    gradient: Interval  # over the box
    hessian: Interval  # over the box

    @property
    def reach(self) -> tuple[Array, Array]:
        """How far the box extends below and above the centre."""
        return self.centre - self.box.lo, self.box.hi - self.centre

    @property
    def ulps(self) -> int:
        return len(self.centre) + 6


def _scaled(a: Array, b: Array) -> Array:
    product = a * b
    return jnp.where(product == product, product, 0)  # zero times infinity


def _spread(factor: Interval, below: Array, above: Array) -> Interval:
    """`factor * [-below, above]`, which always holds zero."""
    return Interval(
        jnp.minimum(_scaled(factor.lo, above), -_scaled(factor.hi, below)),
        jnp.maximum(_scaled(factor.hi, above), -_scaled(factor.lo, below)),
    )


def _off_diagonal(matrix: Array) -> Array:
    return jnp.where(np.eye(len(matrix), dtype=bool)[..., None], 0, matrix)


def diagonal_range(hessian: Interval) -> Interval:
    size = len(hessian.lo)
    return Interval(*(end.reshape(size * size, -1)[:: size + 1] for end in hessian))


def _lowered(t: Taylor, fall: Array) -> Array:
    bound = down(t.value.lo + down(fall, t.ulps), 1)
    return jnp.where(bound == bound, bound, -jnp.inf)


@stores
def coupled_slope(t: Taylor) -> Interval:
    """Encloses each partial derivative while its own variable stays at the centre."""
    low, high = _spread(Interval(*map(_off_diagonal, t.hessian)), *t.reach)
    return Interval(down(t.slope.lo + down(total(low, 1), t.ulps), 1), up(t.slope.hi + up(total(high, 1), t.ulps), 1))


@stores
def sharpest_gradient(t: Taylor, coupled: Interval, smooth: Array) -> Interval:
    """The gradient's natural enclosure, cut down by its mean-value form where that holds."""
    low, high = _spread(diagonal_range(t.hessian), *t.reach)
    sharper = meet(t.gradient, Interval(down(coupled.lo + down(low, 3), 1), up(coupled.hi + up(high, 3), 1)))
    return Interval(*(jnp.where(smooth, a, b) for a, b in zip(sharper, t.gradient)))


def mean_value_bound(t: Taylor) -> Array:
    return _lowered(t, total(_spread(t.gradient, *t.reach).lo))


def dominated_diagonal(t: Taylor, off_size: Array) -> Array:
    """The Hessian's least diagonal, less what off-diagonal entries of that size can take (scaled Gerschgorin)."""
    width = t.box.hi - t.box.lo
    weight = jnp.where(width < jnp.inf, width, 1e3)
    taken = up(total(_scaled(_off_diagonal(off_size), weight), 1) + underflow(weight, len(weight)), t.ulps) / weight
    return down(diagonal_range(t.hessian).lo - up(taken, 3), 1)


def separable_bound(t: Taylor) -> Array:
    """The minimum over the box of a sum of parabolas under the function."""
    curvature = dominated_diagonal(t, jnp.maximum(-t.hessian.lo, t.hessian.hi))

    def one_way(slope: Array, reach: Array) -> Array:
        rounding = 4 * epsilon(slope) * (jnp.abs(slope) + jnp.abs(curvature) * reach)
        at_end = jnp.minimum(reach * (slope + curvature * reach / 2 - rounding), 0)
        turns = (curvature > 0) & (-slope < curvature * reach)
        return jnp.where(reach > 0, jnp.where(turns, -jnp.minimum(slope, 0) * (slope / curvature) / 2, at_end), 0)

    below, above = t.reach
    return _lowered(t, total(jnp.minimum(one_way(t.slope.lo, above), one_way(-t.slope.hi, below))))


def convex_bound_and_step(t: Taylor) -> tuple[Array, Array]:
    """The minimum of a convex quadratic under the function (`-inf` without one), and a Newton step (NaN without one).

    The bound is rigorous by Rump's (2006) argument: if elimination succeeds on a matrix whose diagonal was
    lowered by a few roundings, the exact matrix is positive definite.
    """
    size, eps = len(t.centre), epsilon(t.centre)
    middle, slope = t.hessian.lo / 2 + t.hessian.hi / 2, t.slope.lo / 2 + t.slope.hi / 2
    least = dominated_diagonal(t, jnp.maximum(t.hessian.hi - middle, middle - t.hessian.lo))
    margin, spare = 2 * (size + 2) ** 2 * eps, eps**0.5
    below, above = t.reach
    moving = t.box.hi > t.box.lo
    # Where the slope pushes the centre against a face, its term is never negative.
    free = moving & ~((below == 0) & (t.slope.lo >= 0)) & ~((above == 0) & (t.slope.hi <= 0))
    # The slope's own uncertainty r is paid for with a little curvature: r |d| <= r^2 / 2c + c d^2 / 2.
    blur = up(t.slope.hi - t.slope.lo, 1)
    doubt = total(jnp.where(free, blur * (blur / (spare * least)), 0))  # its square could underflow
    identity = np.eye(size, dtype=bool)[..., None]

    def bordered(matrix: Array, mask: Array) -> Array:
        matrix, border = jnp.where(mask[:, None] & mask, matrix, identity), jnp.where(free, slope, 0)
        return jnp.concatenate([jnp.concatenate([matrix, border[:, None]], 1), jnp.pad(border, ((0, 1), (0, 0)))[None]])

    under = jnp.where(identity, least * (1 - margin - spare), middle)
    swept, definite = sweep_all(jnp.concatenate([bordered(under, moving), bordered(middle, free)], -1))
    (fall, _), (_, step), (convex, descends) = (
        jnp.split(a, 2, -1) for a in (swept[size, size], swept[size, :size], definite)
    )
    bound = _lowered(t, (fall * (1 + margin) - doubt) / 2)
    return jnp.where(convex, bound, -jnp.inf), jnp.where(descends, -step, jnp.nan)


def sweep_all(bordered: Array) -> tuple[Array, Array]:
    """`core.linalg.sweep` on all but the last entry, with nodes along the last axis. Also: were all pivots positive?"""
    size = len(bordered)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, least = carry
        here, pivot = one_hot(k, size)[:, None], at(at(matrix, k), k)
        row = jnp.where(here, -1, at(matrix, k))
        left, right, least = stored((row, row / pivot, jnp.minimum(least, pivot)))
        return jnp.where(here[:, None] | here, 0, matrix) - left[:, None] * right, least

    matrix, least = unrolled(size - 1, eliminate, (bordered, jnp.ones_like(bordered[0, 0])))
    return matrix, least > 0


def newton_range(t: Taylor, coupled: Interval) -> Interval:
    """Below this range each partial derivative is negative, and above it positive (interval Newton)."""
    low, high = diagonal_range(t.hessian)
    lo = down(t.centre + down(-coupled.hi / jnp.where(coupled.hi > 0, low, high), 3), 1)
    hi = up(t.centre + up(-coupled.lo / jnp.where(coupled.lo < 0, low, high), 3), 1)
    return Interval(jnp.where((low > 0) & (lo == lo), lo, -jnp.inf), jnp.where((low > 0) & (hi == hi), hi, jnp.inf))
