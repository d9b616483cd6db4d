"""A polytope by its vertices, updated cut by cut (the double description method of Motzkin et al., 1953)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.records import picked
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope.rows import Rows, closeness


class Vertices(NamedTuple):
    points: Array  # a free slot holds a point that was once a vertex, so that functions are defined there
    on: Array  # (vertices, facet slots)
    alive: Array
    overflowed: Array  # a vertex was lost, so nothing more can be proved


def default_capacity(n: int) -> int:
    return int(np.clip(2 ** (n + 3), 64, 2048))


def simplex(points: Array, capacity: int, facets: int) -> Vertices:
    count = len(points)
    index = np.minimum(np.arange(max(capacity, count)), count - 1)
    alive = np.arange(len(index)) < count
    on = (np.arange(facets + count) < count) & (np.arange(facets + count) != index[:, None]) & alive[:, None]
    return Vertices(points[index], jnp.asarray(on), jnp.asarray(alive), jnp.bool(False))


def near_pairs(polytope: Vertices, first: Array, second: Array, most: int) -> tuple[Array, Array, Array, Array]:
    """Pairs from two sets that share enough facets to be an edge: both indices, a mask, and an overflow flag."""
    on = polytope.on.astype(jnp.float32)
    close = first[:, None] & second & (la.matmul(on, on.T) >= polytope.points.shape[1] - 1)
    counts = jnp.cumsum(close.ravel(), dtype=jnp.int32)
    flat = jnp.minimum(jnp.searchsorted(counts, jnp.arange(1, most + 1, dtype=jnp.int32)), close.size - 1)
    return flat // len(on), flat % len(on), jnp.arange(most) < counts[-1], counts[-1] > most


def are_adjacent(polytope: Vertices, shared: Array) -> Array:
    """Two vertices span an edge if no third lies on all their `shared` facets. A count fails under degeneracy."""
    missing = la.matmul(shared.astype(jnp.float32), (~polytope.on).astype(jnp.float32).T)
    return ((missing == 0) & polytope.alive).sum(1) == 2


def neighbours(polytope: Vertices, k: Array) -> Array:
    return polytope.alive & are_adjacent(polytope, polytope.on & polytope.on[k]) & ~la.one_hot(k, len(polytope.alive))


def cut(polytope: Vertices, plane: Rows) -> Vertices:
    """The part inside one unit half-space."""
    points, on, alive, _ = polytope
    excess, near = la.matvec(points, plane.normals[0]) - plane.high[0], closeness(points)
    gone, capacity = alive & (excess > near), len(alive)
    inner, outer, real, too_many = near_pairs(polytope, alive & (excess < -near), gone, 2 * capacity)
    shared = on[inner] & on[outer]
    real &= are_adjacent(polytope, shared)
    share = la.ratio(excess[inner], excess[inner] - excess[outer], real, 0)[:, None]
    born = points[inner] + share * (points[outer] - points[inner])

    kept, used = alive & ~gone, on.any(0)
    facet = la.one_hot(jnp.argmin(used), len(used)) & gone.any()
    rank = jnp.cumsum(~kept, dtype=jnp.int32)
    filled = ~kept & (rank <= real.sum())
    source = jnp.minimum(jnp.searchsorted(jnp.cumsum(real, dtype=jnp.int32), rank), len(real) - 1)
    on = jnp.where(filled[:, None], shared[source] | facet, (on | (facet & (excess >= -near)[:, None])) & kept[:, None])
    overflowed = polytope.overflowed | too_many | (real.sum() > rank[-1]) | (used.all() & gone.any())
    return Vertices(jnp.where(filled[:, None], born[source], points), on, kept | filled, overflowed)


def cut_all(polytope: Vertices, planes: Rows) -> Vertices:
    def next_cut(k: Array, polytope: Vertices) -> Vertices:
        return lax.cond(planes.high[k] < jnp.inf, cut, lambda same, _: same, polytope, picked(planes, k[None]))

    return la.repeat(len(planes.high), next_cut, polytope)
