"""A polyhedron as a list of half-spaces: its corners, their edges, and the simplex around it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import kernel
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.qp.subproblems import solve_safely


def closeness(points: Array) -> Array:
    """A point nearer than this to a plane counts as on it."""
    return by_precision(points, 1e-10, 1e-5) * (1e-3 + la.largest(jnp.abs(points), -1))


class Halfspaces(NamedTuple):
    """`normals @ x <= offsets`, with unit normals. An offset of `inf` masks its row."""

    normals: Array
    offsets: Array

    def slack(self, x: Array) -> Array:
        return self.offsets - la.matvec(self.normals, x)

    def contains(self, x: Array) -> Array:
        return (self.slack(x) >= -closeness(x)).all()

    def touching(self, x: Array) -> Array:
        return self.slack(x) <= 10 * closeness(x)

    def steps(self, x: Array, direction: Array) -> Array:
        """How far along `direction` each plane is."""
        rate = la.matvec(self.normals, direction)
        return jnp.maximum(la.ratio(self.slack(x), rate, rate > la.dependence(x) * la.magnitude(direction)), 0)

    def joined(self, other: "Halfspaces") -> "Halfspaces":
        return Halfspaces(*(jnp.concatenate(parts) for parts in zip(self, other)))


def halfspaces(normals: Array, offsets: Array) -> Halfspaces:
    lengths = jnp.linalg.norm(normals, axis=1)
    usable = (lengths > 0) & (lengths < jnp.inf)
    flat = jnp.where((lengths == 0) & (offsets < 0), -1, jnp.inf)
    return Halfspaces(la.ratio(normals, lengths[:, None], usable[:, None], 0), la.ratio(offsets, lengths, usable, flat))


def faces(region: Polyhedron) -> Halfspaces:
    rows = jnp.concatenate([jnp.eye(len(region.lower), dtype=region.rows.dtype), region.rows])
    return halfspaces(
        jnp.concatenate([rows, -rows]), jnp.concatenate([region.upper, region.high, -region.lower, -region.low])
    )


class Corner(NamedTuple):
    """A cone that holds the polyhedron: `x = apex + t @ edges`, where `t = normals @ (apex - x) >= 0`."""

    apex: Array
    basis: Array  # which half-spaces meet there
    normals: Array
    edges: Array
    sharp: Array  # false if there were not enough independent ones


def corner(planes: Halfspaces, touching: Array) -> Corner:
    """The cone of the first independent half-spaces among those `touching`. Any will do at a degenerate vertex."""
    n = planes.normals.shape[1]
    gram = la.matmul(planes.normals, planes.normals.T)
    inverse, chosen = kernel(la.inverse_psd)(gram, touching & (planes.offsets < jnp.inf))
    basis = jnp.argsort(~chosen, stable=True)[:n]
    normals = planes.normals[basis]
    edges = -la.matmul(inverse[basis][:, basis], normals)
    edges += la.matmul(
        la.matmul(edges, normals.T) + jnp.eye(n, dtype=edges.dtype), edges
    )  # undoes the squared condition
    return Corner(-la.vecmat(la.finite_or(planes.offsets[basis], 0), edges), basis, normals, edges, chosen.sum() == n)


def cheapest_vertex(region: Polyhedron, cost: Array) -> tuple[Array, Array]:
    """A vertex that minimises the cost, and whether the polyhedron is proved empty."""
    # A slight tilt into every finite face makes the minimiser a vertex, even for a cost of zero.
    planes = faces(region)
    weights = jnp.where(
        planes.offsets < jnp.inf, (1.5 + np.cos(np.arange(len(planes.offsets)) ** 2.0)).astype(cost.dtype), 0
    )
    tilt = jnp.where(la.magnitude(cost) > 0, by_precision(cost, 1e-10, 1e-5) * la.magnitude(cost), 1)
    bound, x, _ = solve_safely(region.program(cost - tilt * la.vecmat(weights, planes.normals)))
    return jnp.clip(x, region.lower, region.upper), bound == jnp.inf


def enclosing_simplex(region: Polyhedron, vertex: Array) -> Array:
    """The vertices of a simplex that holds the polytope, with its apex at `vertex`. NaN if there is none."""
    planes = faces(region)
    cone = corner(planes, planes.touching(vertex))
    total = cone.normals.sum(0)
    depth = la.total(total * cone.apex) - region.extent(total[None])[0]
    depth = jnp.where(cone.sharp & (depth < jnp.inf), jnp.maximum(depth, 1e4 * closeness(vertex)), jnp.nan)
    return jnp.concatenate([cone.apex[None], cone.apex + depth * cone.edges])
