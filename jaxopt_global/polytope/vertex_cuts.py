"""Cuts at a vertex that remove a simplex on which a concave function is known to stay above a level (Tuy, 1964)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import overwritten
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope.corners import Corner
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.polytope.rows import Rows, closeness, unit_half_spaces
from jaxopt_global.qp.subproblems import solve_safely

KEPT_CUTS = 48  # older ones only stop helping the LP


def edge_lengths(cone: Corner, planes: Rows) -> Array:
    """The steps to the neighbouring vertices, passing over any plane through a degenerate apex."""
    others = planes.masked(planes.touching(cone.apex))
    return jax.vmap(lambda edge: others.steps(cone.apex, edge).min())(cone.edges)


def cut_through(cone: Corner, lengths: Array) -> Rows:
    """`sum(t / lengths) >= 1`, moved back by a rounding allowance. Shorter lengths only weaken it."""
    normal = la.vecmat(1 / lengths, cone.normals)
    plane = unit_half_spaces(normal[None], (la.total(normal * cone.apex) - 1)[None])
    return plane._replace(high=plane.high + closeness(cone.apex)).masked(~cone.sharp)


def with_cut(cuts: Rows, new: Rows, count: Array) -> Rows:
    return overwritten(cuts, (count % KEPT_CUTS)[None], new)


def least_beyond(region: Polyhedron, cuts: Rows, cost: Array) -> tuple[Array, Array]:
    """A bound on the cost over what the cuts leave (`inf` if nothing), and the LP's point."""
    bound, x, _ = solve_safely(region.with_rows(cuts).program(cost))
    return bound, jnp.clip(x, region.lower, region.upper)
