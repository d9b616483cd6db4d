"""Simplices: the first ones, longest-edge splits, and QBB's coefficients. Nodes are on the last axis."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon


def corner_simplex(least: Array, largest_sum: Array) -> Array:
    """The vertices of `{x >= least, sum(x) <= largest_sum}`, rounded outward."""
    n = len(least)
    side = jnp.maximum(largest_sum - least.sum(), 0) + 4 * n * epsilon(least) * (
        jnp.abs(least).sum() + jnp.abs(largest_sum)
    )
    return least + side * np.eye(n + 1, n, -1, dtype=least.dtype)


def kuhn_simplices(lower: Array, upper: Array) -> Array:
    """The n! simplices that tile a box: each walks from `lower` to `upper`, one coordinate at a time."""
    n = len(lower)
    orders = np.array(list(itertools.permutations(range(n))))
    return jnp.where(orders[:, None, :] < np.arange(n + 1)[:, None], upper, lower)


def split_longest_edge(vertices: Array, share: float) -> Array:
    """Both children of each simplex. Each has the new vertex in place of one end of the edge."""
    count = len(vertices)
    lengths = la.total((vertices[:, None] - vertices) ** 2, 2).reshape(count * count, -1)
    edge, index = computed_once(la.argmax(lengths)), jnp.arange(count, dtype=jnp.int32)[:, None]
    ends = jnp.stack([index == edge // count, index == edge % count])[:, :, None]
    first, second = la.total(jnp.where(ends, vertices, 0), 1)
    return jnp.where(ends, share * first + (1 - share) * second, vertices)


def gerschgorin(hessian: Interval) -> Interval:
    """For each row of each interval matrix `(..., n, n, nodes)`, the ends of its disc."""
    identity = np.eye(hessian.lo.shape[-2], dtype=bool)[..., None]
    radius = la.total(jnp.where(identity, 0, jnp.maximum(-hessian.lo, hessian.hi)), -2)
    radius *= 1 + (len(identity) + 2) * epsilon(radius)
    lo, hi = (la.total(jnp.where(identity, end, 0), -2) for end in hessian)
    return Interval(lo - radius, hi + radius)


def top_eigenvalue_bound(hessian: Interval) -> Array:
    """A bound on every eigenvalue: the midpoint matrix's largest, plus the largest row sum of the radii."""
    middle, n = jnp.moveaxis(hessian.lo / 2 + hessian.hi / 2, -1, -3), hessian.lo.shape[-2]
    # Shifted to be semidefinite, a matrix's top eigenvalue is just below the 2^k-th root of its 2^k-th power's norm.
    shift = jnp.abs(middle).sum(-1).max(-1)[..., None, None] + jnp.finfo(middle.dtype).tiny ** 0.25
    power, logarithm = middle / shift + np.eye(n, dtype=middle.dtype), 0.0
    for k in range(11):
        norm = jnp.sqrt((power * power).sum((-1, -2), keepdims=True)) + epsilon(middle)
        power, logarithm = la.matmul(power / norm, power / norm), logarithm + jnp.log(norm) / 2**k
    top = (shift * (jnp.exp(logarithm) * (1 + 8 * n * n * epsilon(middle)) - 1))[..., 0, 0]
    return top + la.largest(la.total(hessian.hi - hessian.lo, -2), -2) / 2


def coefficients(hessian: Interval, rule: str) -> Array:
    """An `a >= 0` for which `2 diag(a) - H` is semidefinite for every H in the enclosure."""
    top = gerschgorin(hessian).hi
    if rule != "per_variable":
        uniform = (
            la.largest(top, -2)
            if rule == "uniform"
            else jnp.minimum(la.largest(top, -2), top_eigenvalue_bound(hessian))
        )
        top = jnp.broadcast_to(uniform[..., None, :], top.shape)
    return jnp.maximum(top, 0) * (0.5 + 2 * epsilon(top))
