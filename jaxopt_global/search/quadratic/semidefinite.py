"""The best shift of a quadratic's diagonal, from Shor's (1987) semidefinite relaxation on the cube. For one node.

The mixing method (Wang, Chang and Kolter, 2017) solves that relaxation roughly: each variable becomes a short vector,
and these are improved in turn. Its multipliers are then raised until elimination proves the shifted matrix definite.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.scatter import positions
from jaxopt_global.search.quadratic.cube import Convexified, least_shift, rump_margin

_RANK, _SWEEPS, _MOMENTUM = 8, 16, 0.5
_RAISE, _MOST_TRIES, _LEAST_DOUBT = 4, 14, 1e-6
_NEAR = 0.05
_DESCENTS = 3


class _Moving(NamedTuple):
    """The variables that have any effect. A CPU visits no others."""

    flags: Array
    order: Array
    count: Array  # type: ignore[assignment]


class _Attempt(NamedTuple):
    tries: Array
    shift: Array
    doubt: Array  # is added to it
    found: Convexified
    is_done: Array


def convexified(slope: Array, hessian: Array, guess: Array) -> tuple[Convexified, Array]:
    """Also a good point of the quadratic. It first tries the multipliers that would prove the `guess` optimal."""
    size = stored(jnp.abs(slope) + la.total(jnp.abs(hessian)))
    moving, scale = _Moving(size > 0, *positions(size > 0)), la.largest(size)
    pressure = jnp.where(jnp.abs(guess) >= 1, jnp.maximum(-guess * (slope + la.vecmat(guess, hessian)), 0), 0)

    def by_mixing() -> tuple[Array, Array]:
        scaled = stored([part.astype(jnp.float32) for part in (slope / scale, hessian / scale, guess)])
        shift, doubt = (part.astype(slope.dtype) * scale for part in _multipliers(moving, *scaled))
        return shift, jnp.maximum(doubt, _LEAST_DOUBT * size)

    def attempt(now: _Attempt) -> _Attempt:
        shift, doubt = lax.cond(now.tries == 1, by_mixing, lambda: (now.shift, now.doubt * _RAISE))
        found = _proved(slope, hessian, stored(jnp.where(moving.flags, shift + doubt + least_shift(size), 0)), moving)
        is_near = la.every((jnp.abs(found.point - guess) < _NEAR) | ~moving.flags)
        return _Attempt(
            now.tries + 1, shift, doubt, found, la.every(found.compliance >= 0) & (is_near | (now.tries > 0))
        )

    first = _Attempt(jnp.int32(0), pressure, jnp.zeros_like(size), Convexified(size, size, size), jnp.bool(False))
    found = lax.while_loop(lambda now: ~now.is_done & (now.tries < _MOST_TRIES), attempt, first).found
    return found, _descended(slope, hessian, jnp.clip(la.finite_or(found.point, 0), -1, 1), moving)


def _multipliers(moving: _Moving, slope: Array, hessian: Array, guess: Array) -> tuple[Array, Array]:
    """Of the limits on the vectors' lengths, and how far each may be too low."""
    n, own = len(slope), stored(la.diagonal(hessian))
    others = stored(jnp.where(np.eye(n, dtype=bool), 0, hessian))
    pull = stored(slope[:, None] * np.eye(1, _RANK, dtype=slope.dtype))

    def force_on(k: Array, vectors: Array) -> tuple[Array, Array]:
        force = stored(la.at(pull, k) + la.vecmat(la.at(others, k), vectors))
        return force, stored(jnp.maximum(jnp.sqrt(la.total(force * force)), jnp.maximum(la.at(own, k), 1e-15)))

    def improve(j: Array, vectors: Array) -> Array:
        k = la.at(moving.order, j)
        force, stiffness = force_on(k, vectors)
        ahead = stored(-(1 + _MOMENTUM) * force / stiffness - _MOMENTUM * la.at(vectors, k))
        length = jnp.sqrt(la.total(ahead * ahead))
        ahead /= jnp.maximum(length, jnp.where(stiffness > la.at(own, k), 1e-15, 1))
        return lax.dynamic_update_index_in_dim(vectors, stored(ahead), k, 0, allow_negative_indices=False)

    spread = np.cos(np.arange(1.0, n * _RANK + 1) ** 2).reshape(n, _RANK) / 10
    start = spread.astype(slope.dtype) + guess[:, None] * np.eye(1, _RANK, dtype=slope.dtype) / 2
    vectors = la.repeat(_SWEEPS, lambda _, v: la.repeat(moving.count, improve, v), start)
    force = stored(pull + la.total(others[:, :, None] * vectors[:, None]))
    stiffness = stored(jnp.maximum(jnp.sqrt(la.total(force * force, 1)), own))
    residual = la.total(jnp.square(force + stiffness[:, None] * vectors).ravel())
    return stiffness - own, jnp.sqrt(residual / la.total(stiffness * stiffness)) * stiffness


def _proved(slope: Array, hessian: Array, shift: Array, moving: _Moving) -> Convexified:
    """Definiteness is rigorous by Rump's (2006) argument."""
    margin = rump_margin(slope)
    lowered = jnp.where(np.eye(len(slope), dtype=bool), (la.diagonal(hessian) + shift) * (1 - margin), hessian)

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, matrix, _ = carry
        k = la.at(moving.order, j)
        is_positive = stored(la.at(la.at(matrix, k), k) > 0)
        return j + 1, la.sweep(matrix, k), is_positive

    first = jnp.int32(0), lowered, jnp.bool(True)
    _, swept, is_definite = lax.while_loop(lambda c: c[2] & (c[0] < moving.count), eliminate, first)
    compliance = jnp.where(moving.flags, -la.diagonal(swept) * (1 + margin), jnp.inf)
    point = stored(la.vecmat(slope, swept))
    # The inverse is that of a slightly lower matrix.
    point += la.vecmat(stored(slope + la.vecmat(point, hessian) + shift * point), swept)
    return Convexified(shift, jnp.where(is_definite, compliance, jnp.nan), point)


def _descended(slope: Array, hessian: Array, u: Array, moving: _Moving) -> Array:
    """Each variable in turn goes to its best place."""

    def step(j: Array, u: Array) -> Array:
        k = la.at(moving.order, j)
        row = la.at(hessian, k)
        own = la.at(row, k)
        rest = stored(la.at(slope, k) + la.matmul(row, u) - own * la.at(u, k))
        best = jnp.where(own > jnp.abs(rest), -rest / own, jnp.where(rest > 0, -1, 1))
        return lax.dynamic_update_index_in_dim(u, stored(best), k, 0, allow_negative_indices=False)

    return la.repeat(_DESCENTS, lambda _, u: la.repeat(moving.count, step, u), u)
