"""The corners of a polyhedron: their edges, the pivots between them, and the simplex on one that holds it all.

Here `planes` are unit half-spaces.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.records import picked
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.polytope.rows import Rows, closeness
from jaxopt_global.qp.subproblems import solve_safely

_LEAST_DEPTH = 1e4  # of a simplex, in units of `closeness`, so that its vertices can be told apart


class Corner(NamedTuple):
    """A cone that holds the polyhedron: `x = apex + t @ edges`, where `t = normals @ (apex - x) >= 0`."""

    apex: Array
    basis: Array  # which half-spaces meet there
    normals: Array
    edges: Array
    sharp: Array  # false if there were not enough independent ones


def corner(planes: Rows, touching: Array) -> Corner:
    """The cone of the first independent half-spaces among those `touching`. Any will do at a degenerate vertex."""
    n = planes.normals.shape[1]
    gram = la.matmul(planes.normals, planes.normals.T)
    inverse, chosen = kernel(la.inverse_psd)(gram, touching & (planes.high < jnp.inf))
    basis = jnp.argsort(~chosen, stable=True)[:n]
    normals = planes.normals[basis]
    edges = -la.matmul(inverse[basis][:, basis], normals)
    # One step of refinement undoes the squared condition.
    edges += la.matmul(la.matmul(edges, normals.T) + jnp.eye(n, dtype=edges.dtype), edges)
    return Corner(-la.vecmat(la.finite_or(planes.high[basis], 0), edges), basis, normals, edges, chosen.sum() == n)


def corner_at(planes: Rows, vertex: Array) -> Corner:
    return corner(planes, planes.touching(vertex))


def preferred_corner(planes: Rows, rank: Array) -> Corner:
    """The cone of the independent half-spaces of lowest `rank`. One of `inf` is left out."""
    order = jnp.argsort(rank, stable=True)
    cone = corner(picked(planes, order), rank[order] < jnp.inf)
    return cone._replace(basis=order[cone.basis])


def as_mask(basis: Array, planes: Rows) -> Array:
    return (jnp.arange(len(planes.high)) == basis[..., None]).any(-2)


def generic_weights(count: int, like: Array) -> np.ndarray:
    """Positive numbers that no data are likely to tie with."""
    return (1.5 + np.cos(np.arange(count) ** 2.0)).astype(like.dtype)


def pivots(planes: Rows, cone: Corner, perturbation: Array) -> tuple[Array, Array]:
    """For each edge of a feasible basis, the step to the next basis, and that basis as a mask.

    Ties are broken as if the planes were moved out by a vanishing multiple of `perturbation` (Charnes, 1952).
    That makes every vertex simple, so these pivots reach all the true edges of a degenerate one.
    """
    spare = perturbation + la.matvec(planes.normals, la.vecmat(perturbation[cone.basis], cone.edges))
    others = planes.masked(as_mask(cone.basis, planes))

    def pivot(k: Array, edge: Array) -> tuple[Array, Array]:
        steps = others.steps(cone.apex, edge)
        tied = (steps < jnp.inf) & planes.touching(cone.apex + la.finite_or(steps.min(), 0) * edge)
        entering = jnp.argmin(la.ratio(spare, la.matvec(planes.normals, edge), tied))
        return steps.min(), as_mask(cone.basis.at[k].set(entering.astype(cone.basis.dtype)), planes)

    return jax.vmap(pivot)(jnp.arange(len(cone.basis)), cone.edges)


def cheapest_vertex(region: Polyhedron, cost: Array) -> tuple[Array, Array]:
    """A vertex that minimises the cost, and whether the polyhedron is proved empty."""
    # A slight tilt into every finite face makes the minimiser a vertex, even for a cost of zero.
    lp = region.program(cost)
    lengths = jnp.pad(jnp.linalg.norm(lp.rows, axis=1), (lp.size, 0), constant_values=1)
    up, down = generic_weights(2 * len(lengths), cost).reshape(2, -1)
    outward = jnp.where(lp.high < jnp.inf, up, 0) - jnp.where(lp.low > -jnp.inf, down, 0)
    tilt = jnp.where(la.magnitude(cost) > 0, by_precision(cost, 1e-10, 1e-5) * la.magnitude(cost), 1)
    bound, x, _ = solve_safely(region.program(cost - tilt * lp.pull(la.ratio(outward, lengths, lengths > 0, 0))))
    return jnp.clip(x, region.lower, region.upper), bound == jnp.inf


def enclosing_simplex(region: Polyhedron, cone: Corner) -> Array:
    """The vertices of a simplex that holds the polytope, closed off from one of its corners. NaN if there is none."""
    total = cone.normals.sum(0)
    depth = la.total(total * cone.apex) - region.extent(total[None])[0]
    depth = jnp.where(cone.sharp & (depth < jnp.inf), jnp.maximum(depth, _LEAST_DEPTH * closeness(cone.apex)), jnp.nan)
    return jnp.concatenate([cone.apex[None], cone.apex + depth * cone.edges])
