"""The least value of a quadratic on the cube [-1, 1]^n, from below. Nodes are on the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored, stores
from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon, underflow
from jaxopt_global.search.box.centred_forms import sweep_all

_SHARES = (
    0,
    1 / 64,
    1 / 16,
    1 / 4,
    1 / 2,
    1,
)  # of the shift that makes a matrix diagonally dominant; the least is taken
_ROUNDS = 3


class Quadratic(NamedTuple):
    """A function that is within `slack` of `centre + slope @ u + u @ hessian @ u / 2`."""

    centre: Array
    slope: Array
    hessian: Array
    slack: Array


class Convexified(NamedTuple):
    shift: Array  # of the diagonal, which makes the Hessian definite
    compliance: Array  # at least the diagonal of its inverse; NaN if it is not shown to be definite
    point: Array  # near the minimiser


class Lowest(NamedTuple):
    """At u the function exceeds `bound` by what `tangent` rises from its lowest corner, and by a curved term.

    That term is at least `(u[i] - point[i])**2 / (2 * compliance[i])`, for any one i.
    """

    bound: Array
    point: Array
    tangent: Array
    compliance: Array


def lowest(q: Quadratic) -> Lowest:
    """By a convex quadratic under it (Adjiman and others, 1998). This way of finding one suits a few variables."""
    shift, compliance = computed_once(_least_of_shifts(q))
    hessian = stored(q.hessian + _diagonal(shift))

    def improve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, best, most = carry
        u = _coordinate_steps(q.slope, hessian, _newton_step(hessian, u, _tangent(q, shift, u)[0]))
        fall = _tangent(q, shift, u)[1]
        return u, jnp.where(fall > most, u, best), jnp.where(fall > most, fall, most)

    start = jnp.zeros_like(q.slope)
    _, point, _ = la.unrolled(_ROUNDS, improve, (start, start, jnp.full_like(q.centre, -jnp.inf)))
    return certified(q, Convexified(shift, compliance, computed_once(point)))


def certified(q: Quadratic, convex: Convexified) -> Lowest:
    """The tangent of the convex quadratic at any point is a true bound."""
    (shift, compliance, point), n = convex, len(q.slope)
    tangent, fall = _tangent(q, shift, point)
    size = la.total(jnp.abs(q.slope) + la.total(jnp.abs(q.hessian), 1) + 2 * shift)
    reach = jnp.maximum(la.largest(jnp.abs(point)), 1) ** 2
    rounding = ((4 * n + 16) * epsilon(size) * size + underflow(size, 8 * (n + 4) ** 2)) * reach
    bound = down(q.centre + down(fall - up(rounding + q.slack, 8)), 1)
    is_sound = (bound == bound) & la.every((compliance >= 0) & (shift >= 0))
    return Lowest(jnp.where(is_sound, bound, -jnp.inf), point, tangent, compliance)


def _tangent(q: Quadratic, shift: Array, u: Array) -> tuple[Array, Array]:
    """Its slope, and its least value on the cube."""
    tangent = stored(q.slope + la.total(q.hessian * u, 1) + shift * u)
    return tangent, la.total((q.slope - tangent) * u / 2 - jnp.abs(tangent) - shift / 2)


def rump_margin(vector: Array) -> float:
    """The share by which to lower a diagonal, for elimination to prove the exact matrix definite."""
    return 2 * (len(vector) + 2) ** 2 * epsilon(vector)


def least_shift(size: Array) -> Array:
    """It makes a semidefinite matrix, whose rows have that size, pass for definite."""
    return 4 * rump_margin(size) * size + np.finfo(size.dtype).tiny ** 0.5


def _diagonal(entries: Array) -> Array:
    return jnp.where(np.eye(len(entries), dtype=bool)[..., None], entries, 0)


def _diagonal_of(matrix: Array) -> Array:
    return matrix.reshape(len(matrix) ** 2, -1)[:: len(matrix) + 1]


def _least_of_shifts(q: Quadratic) -> tuple[Array, Array]:
    """A shift of the diagonal that makes the Hessian definite, and a bound on the diagonal of its inverse (or NaN).

    Definiteness is rigorous by Rump's (2006) argument. A variable that must end on a face is shifted at no cost.
    """
    n, own, row = len(q.slope), _diagonal_of(q.hessian), la.total(jnp.abs(q.hessian), 1)
    margin, floor = rump_margin(row), least_shift(row + jnp.abs(q.slope))
    free = jnp.maximum(jnp.abs(q.slope) - row, 0) / 2
    needed = jnp.maximum(row - jnp.abs(own) - own - free, 0)
    shifts = stored(jnp.concatenate([floor + free + share * needed for share in _SHARES], -1))
    trials = jnp.tile(q.hessian, len(_SHARES)) + _diagonal(shifts)
    swept, definite = sweep_all(jnp.pad(trials - _diagonal(margin * _diagonal_of(trials)), ((0, 1), (0, 1), (0, 0))))
    compliances = -_diagonal_of(swept)[:n] * (1 + margin)
    shift, compliance = jnp.zeros_like(own), jnp.full_like(own, jnp.nan)
    for works, trial, inverse in reversed(
        list(zip(*(jnp.split(a, len(_SHARES), -1) for a in (definite, shifts, compliances))))
    ):
        shift, compliance = jnp.where(works, trial, shift), jnp.where(works, inverse, compliance)
    return shift, compliance


@stores
def _newton_step(hessian: Array, u: Array, tangent: Array) -> Array:
    free = stored((jnp.abs(u) < 1) | (u * tangent > 0))
    matrix = jnp.where(free[:, None] & free, hessian, np.eye(len(u), dtype=bool)[..., None])
    border = jnp.where(free, tangent, 0)
    bordered = jnp.concatenate([jnp.concatenate([matrix, border[:, None]], 1), jnp.pad(border, ((0, 1), (0, 0)))[None]])
    return jnp.clip(u - la.finite_or(sweep_all(bordered)[0][-1, :-1], 0), -1, 1)


def _coordinate_steps(slope: Array, hessian: Array, u: Array) -> Array:
    def step(k: Array, u: Array) -> Array:
        row = la.at(hessian, k)
        least = la.at(u, k) - (la.at(slope, k) + la.total(row * u)) / la.at(row, k)
        return jnp.where(
            la.one_hot(k, len(u))[:, None], stored(jnp.clip(jnp.where(least == least, least, 0), -1, 1)), u
        )

    return la.unrolled(len(u), step, u)


def below(found: Lowest, ceiling: Array) -> Interval:
    """A part of the cube that holds every point at which the function may be below the ceiling."""
    room = jnp.maximum(ceiling - found.bound, 0) * 1.01
    along = la.ratio(room, jnp.abs(found.tangent), found.tangent != 0)
    around = jnp.sqrt(2 * room * found.compliance)
    lo = jnp.maximum(jnp.where(found.tangent < 0, 1 - along, -1), found.point - around)
    hi = jnp.minimum(jnp.where(found.tangent > 0, along - 1, 1), found.point + around)
    spare = 4 * jnp.finfo(room.dtype).eps
    return Interval(jnp.where(lo - spare > -1, lo - spare, -1), jnp.where(hi + spare < 1, hi + spare, 1))
