"""A second-order expansion as a quadratic on the cube, and the semidefinite bound that follows. Nodes are last."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored
from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import each_column
from jaxopt_global.numerics.precision import epsilon, underflow
from jaxopt_global.search.box.centred_forms import Taylor, dominated_diagonal
from jaxopt_global.search.quadratic import cube, semidefinite

_WIDEST = 1e12


class Frame(NamedTuple):
    """`middle + radius * u` covers the box as u ranges over the cube."""

    box: Interval
    middle: Array
    radius: Array

    @property
    def is_usable(self) -> Array:
        return la.every((self.box.lo <= self.box.hi) & (self.radius < _WIDEST))


class Relaxation(NamedTuple):
    bound: Array
    box: Interval  # holds every point below the cutoff
    error: Array  # of the bound, by variable; NaN without a bound
    point: Array  # a good one for the quadratic


def frame_of(box: Interval) -> Frame:
    middle = computed_once(jnp.where(box.hi > box.lo, box.lo / 2 + box.hi / 2, box.lo))
    radius = jnp.where(box.hi > box.lo, up(jnp.maximum(box.hi - middle, middle - box.lo), 1), 0)
    return Frame(box, middle, computed_once(radius))


def on_cube(t: Taylor, frame: Frame) -> cube.Quadratic:
    """A quadratic in u that is at most its slack above the function, on a part of the expansion's box."""
    n, (_, middle, radius) = len(t.centre), frame
    slope, hessian = computed_once([part.lo / 2 + part.hi / 2 for part in (t.slope, t.hessian)])
    least = dominated_diagonal(t, jnp.maximum(t.hessian.hi - hessian, hessian - t.hessian.lo))
    moving, eps, dust = t.box.hi > t.box.lo, 2 * (t.ulps + 4) * epsilon(slope), underflow(slope, 4 * t.ulps)
    hessian = computed_once(
        jnp.where(moving[:, None] & moving, jnp.where(np.eye(n, dtype=bool)[..., None], least, hessian), 0)
    )
    offset = computed_once(middle - t.centre)
    turn, reach = stored((la.total(hessian * offset[:, None]), up(jnp.abs(offset) + radius, 2)))
    blur = t.slope.hi - t.slope.lo + eps * jnp.abs(slope) + la.total((eps * jnp.abs(hessian) + dust) * reach[:, None])
    slack = up(la.total(blur * reach + dust * (1 + reach)), 2 * t.ulps)
    centre = down(t.value.lo + la.total((slope + turn / 2) * offset), 1)
    # Both halves are rounded alike.
    upper = np.tri(n, dtype=bool)[..., None]
    first, second = jnp.where(upper, radius[:, None], radius), jnp.where(upper, radius, radius[:, None])
    return cube.Quadratic(centre, (slope + turn) * radius, computed_once(hessian * first) * second, slack)


def relaxed(q: cube.Quadratic, frame: Frame, guess: Array, wanted: Array, cutoff: Array) -> Relaxation:
    """It is fastest if the `guess` is the minimiser."""
    q, (box, middle, radius) = computed_once(q), frame
    guess = jnp.where(guess >= box.hi, 1, jnp.where(guess <= box.lo, -1, (guess - middle) / radius))
    wanted = stored(wanted & frame.is_usable & jnp.isfinite(q.centre + q.slack))
    nothing = jnp.full_like(middle, jnp.nan)
    skipped = cube.Convexified(nothing, nothing, nothing), nothing
    convex, good = computed_once(each_column(semidefinite.convexified, wanted, (q.slope, q.hessian, guess), skipped))
    found = stored(cube.certified(q, convex))
    is_known, (lo, hi) = found.bound > -jnp.inf, cube.below(found, cutoff)
    blur = 4 * epsilon(lo) * (jnp.abs(middle) + radius) + underflow(lo, 4)
    lo = jnp.where(is_known & (lo > -1), jnp.maximum(middle + radius * lo - blur, box.lo), box.lo)
    hi = jnp.where(is_known & (hi < 1), jnp.minimum(middle + radius * hi + blur, box.hi), box.hi)
    error = jnp.where(is_known, convex.shift * jnp.maximum(1 - convex.point**2, 0.01), jnp.nan)
    point = jnp.where(good >= 1, box.hi, jnp.where(good <= -1, box.lo, middle + radius * good))
    return Relaxation(found.bound, Interval(lo, hi), error, point)
