"""Cuts at a vertex that remove a simplex on which a concave function is known to stay above a level (Tuy, 1964)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.kernels import linalg as la
from jaxopt_global.polytope.corners import Corner, Halfspaces, closeness, halfspaces
from jaxopt_global.polytope.crossing import crossing
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.qp.subproblems import solve_safely

KEPT_CUTS = 48  # older ones only stop helping the LP


def reaches(cone: Corner, inside: Callable[[Array], Array], caps: Array) -> Array:
    """How far each edge stays `inside` a convex set, up to its cap. A short answer only weakens a cut."""
    return caps * jax.vmap(lambda end: crossing(inside, cone.apex, end)[0])(cone.apex + caps[:, None] * cone.edges)


def edge_lengths(cone: Corner, planes: Halfspaces) -> Array:
    """The steps to the neighbouring vertices, passing over any plane through a degenerate apex."""
    others = planes._replace(offsets=jnp.where(planes.touching(cone.apex), jnp.inf, planes.offsets))
    return jax.vmap(lambda edge: others.steps(cone.apex, edge).min())(cone.edges)


def cut_through(cone: Corner, lengths: Array) -> Halfspaces:
    """`sum(t / lengths) >= 1`, moved back by a rounding allowance."""
    normal = la.vecmat(1 / lengths, cone.normals)
    plane = halfspaces(normal[None], (la.total(normal * cone.apex) - 1)[None])
    return plane._replace(offsets=plane.offsets + closeness(cone.apex))


def no_cuts(x: Array) -> Halfspaces:
    return Halfspaces(jnp.zeros((KEPT_CUTS, len(x)), x.dtype), jnp.full(KEPT_CUTS, jnp.inf, x.dtype))


def with_cut(cuts: Halfspaces, new: Halfspaces, count: Array) -> Halfspaces:
    return jax.tree.map(lambda old, row: old.at[count % KEPT_CUTS].set(row[0]), cuts, new)


def least_beyond(region: Polyhedron, cuts: Halfspaces, cost: Array) -> tuple[Array, Array]:
    """A bound on the cost over what the cuts leave (`inf` if nothing), and the LP's point."""
    bound, x, _ = solve_safely(region.with_rows(cuts.normals, -jnp.inf, cuts.offsets).program(cost))
    return bound, jnp.clip(x, region.lower, region.upper)
