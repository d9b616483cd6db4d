"""A problem's convex feasible set, as the methods that assume convexity see it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.records import choose, picked
from jaxopt_global.convex import evidence
from jaxopt_global.convex.bundle import Bundle
from jaxopt_global.core.function import Function, trace
from jaxopt_global.core.problem import Problem, finite_box
from jaxopt_global.core.solver import iterate
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.linearity import is_affine
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.polytope.corners import Corner, cheapest_vertex, corner_at
from jaxopt_global.polytope.crossing import along, crossing
from jaxopt_global.polytope.linear_part import curved_rows, linear_part
from jaxopt_global.polytope.polyhedron import Polyhedron, are_equalities
from jaxopt_global.polytope.rows import Rows, unit_half_spaces


class Body(NamedTuple):
    region: Polyhedron  # the linear constraints, with the bounds that they imply
    planes: Rows  # the same, without those implied bounds
    curved: Function  # the other inequalities
    inside: Array  # a point that meets those strictly, if one was found
    vertex: Array  # of the region
    status: Array  # anything that is decided already

    @property
    def corner(self) -> Corner:
        return corner_at(self.planes, self.vertex)

    def height(self, x: Array) -> Array:
        return la.largest(jnp.nan_to_num(self.curved(x), nan=jnp.inf))

    def tangent(self, x: Array) -> Rows:
        """A half-space that holds the set, from the highest curved constraint at `x`."""
        value, slope = jax.value_and_grad(lambda x: jnp.max(self.curved(x)))(x)
        return unit_half_spaces(slope[None], (la.total(slope * x) - value)[None])

    def separate(self, x: Array) -> tuple[Rows, Array]:
        """A half-space that holds the set but not `x`, if there is one, and the point where `x` is seen to leave it."""
        worst = jnp.argmin(self.planes.slack(x))
        row = picked(self.planes, worst[None])
        if not self.curved.size:
            return row, x
        inner, outer = crossing(lambda y: self.height(y) <= 0, self.inside, x)
        # Without a strictly feasible point, the tangent at x itself is the one that is sure to cut it off.
        tangent = self.tangent(jnp.where(self.height(self.inside) < 0, along(self.inside, x, outer), x))
        return choose(self.planes.contains(x), tangent, row), along(self.inside, x, inner)


def describe(problem: Problem, cost: Array) -> Body:
    """`vertex` minimises `cost`."""
    given, rows = linear_part(problem), curved_rows(problem)
    region, curved = given.tightened(), trace(lambda x: problem.ineq(x)[rows], problem.lower)
    vertex, empty = cheapest_vertex(given, cost)
    inside, refuted = vertex, jnp.bool(not is_affine(problem.eq).all())
    if len(rows):
        inside, floor = _deepest_point(problem, given, curved)
        empty, refuted = empty | (floor > 0), refuted | evidence.bulges(curved, region.lower, region.upper, inside)
    status = first_status(
        (problem.is_invalid(), Status.INVALID), (refuted, Status.NOT_CONVEX), (empty, Status.INFEASIBLE)
    )
    return Body(region, given.faces(), curved, inside, vertex, status)


def _deepest_point(problem: Problem, region: Polyhedron, curved: Function) -> tuple[Array, Array]:
    """Roughly minimises the largest constraint. A positive bound on that proves the set empty."""
    planes, depth = region.faces(), 1 + la.magnitude(problem.start())
    thick = ~are_equalities(planes)
    pieces = trace(
        lambda x: jnp.concatenate([curved(x), jnp.where(thick, jnp.maximum(-planes.slack(x), -depth), -depth)]),
        problem.lower,
    )
    tol = problem.tol.absolute(problem.tol.feas_tol / 10, 500)
    free = problem.with_objective(
        lambda x: jnp.max(pieces(x)), parts={"pieces": pieces}, ineq=trace(lambda x: x[:0], problem.lower)
    )
    found = iterate(Bundle(newton=False), dataclasses.replace(free, tol=dataclasses.replace(tol, rtol=tol.rtol + 0.1)))
    return found.x, jnp.where(found.status == Status.NOT_CONVEX, -jnp.inf, found.bound)


def safely_below(value: Array) -> Array:
    """A bound computed in plain floating point, less an allowance for its rounding."""
    return jnp.where(jnp.isfinite(value), value - by_precision(value, 1e-9, 2e-5) * (jnp.abs(value) + 1), value)


def bulges_around(function: Callable[[Array], Array], body: Body) -> Array:
    """Evidence against convexity in and around the set, since the global methods look outside it too."""
    lower, upper = finite_box(body.region.lower, body.region.upper, body.vertex, 10)
    margins = np.array([0, 1], lower.dtype)[:, None] * (upper - lower)
    return jax.vmap(lambda margin: evidence.bulges(function, lower - margin, upper + margin, body.vertex))(
        margins
    ).any()
