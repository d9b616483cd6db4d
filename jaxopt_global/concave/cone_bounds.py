"""Benacer's (1986) two bounds on a cone. Both find a simplex that holds the cone's feasible part.

A concave function is least at one of its vertices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.records import joined, picked
from jaxopt_global.convex.sets.body import Body
from jaxopt_global.core.problem import Problem
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.polytope.crossing import reaches
from jaxopt_global.polytope.rows import closeness
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.qp.subproblems import solve_safely

_LONGEST_BISECTION = 1e6  # of a ray that no linear row stops; a tangent from further inside is merely weaker
_SHORTEST = 1e-9  # share of its cap that a generator is pushed out to, which keeps the LP bounded
_PARALLEL = 64  # in eps: a ray may lean this much towards a face that it runs along
_RAY_ERROR = 16 * _PARALLEL  # in eps: how far such a ray may be from one that truly stays in the set
_DISTANCES = np.array([0.02, 0.1, 1])  # as powers of `_far`, since a fast fall overflows there


class Cone(NamedTuple):
    apex: Array
    generators: Array  # a row of zeros is left out

    @property
    def real(self) -> Array:
        return self.generators.any(1)

    @property
    def rays(self) -> Array:
        """Those that are followed to the boundary: the generators and their mean."""
        return jnp.concatenate([self.generators, self.generators.mean(0)[None]])


class Exits(NamedTuple):
    points: Array  # where each ray leaves the set
    endless: Array  # it never does
    rates: Array  # at which each generator nears each half-space that holds the set
    room: Array  # from the apex to each of those


def _far(like: Array) -> float:
    """It stands for infinity, and its square is still finite."""
    return by_precision(like, 1e100, 1e15)


def exits_of(problem: Problem, body: Body, cone: Cone) -> Exits:
    """The half-spaces are the linear constraints, and the tangents where the rays leave the curved ones."""
    (apex, generators), rays, planes = cone, cone.rays, body.planes
    lengths = jax.vmap(lambda ray: planes.steps(apex, ray).min())(rays)
    leaning = la.matmul(rays, planes.normals.T) > _PARALLEL * epsilon(apex) * la.largest(jnp.abs(rays), 1)[:, None]
    endless = ~(leaning & (planes.high < jnp.inf)).any(1)
    if body.curved.size:
        endless &= jax.vmap(lambda ray: _recedes(body, apex, ray))(rays)
        lengths, beyond = reaches(lambda x: body.height(x) <= 0, apex, rays, la.finite_or(lengths, _LONGEST_BISECTION))
        tangents = jax.vmap(lambda x: picked(body.tangent(x), 0))(apex + beyond[:, None] * rays)
        planes = joined(planes, tangents)
    points = jnp.clip(apex + la.finite_or(lengths, 0)[:, None] * rays, problem.lower, problem.upper)
    room = jnp.maximum(planes.slack(apex), 0) + closeness(apex)
    return Exits(points, endless, la.matmul(planes.normals, generators.T), room)


def _recedes(body: Body, apex: Array, ray: Array) -> Array:
    """Whether the curved constraints hold far along the ray, and are not rising there."""
    heights, slopes = jax.jvp(body.curved, (apex + _far(apex) * ray,), (ray,))
    return ((heights <= 0) & (slopes <= 0)).all()


def _at_apex(problem: Problem, cone: Cone) -> Array:
    return problem.objective(jnp.clip(cone.apex, problem.lower, problem.upper))


def _least_on_simplex(problem: Problem, cone: Cone, lengths: Array) -> Array:
    tips = cone.apex + jnp.where(cone.real, lengths, 0)[:, None] * cone.generators
    return jnp.minimum(jax.vmap(problem.objective)(tips).min(), _at_apex(problem, cone))


def bound_a(problem: Problem, body: Body, cone: Cone, exits: Exits, level: Array, wanted: Array) -> tuple[Array, Array]:
    """Pushes each generator out to the `level`. An LP says how far the set reaches past the simplex that this makes.

    Also returns the LP's solution, as weights on the generators.
    """
    caps = la.ratio(2 * body.region.diameter, jnp.linalg.norm(cone.generators, axis=1), cone.real, 1)
    lengths, _ = reaches(lambda x: problem.objective(x) >= level, *cone, caps)
    lengths = jnp.maximum(lengths, _SHORTEST * caps)
    most, pivots = jnp.where(cone.real, jnp.inf, 0), jnp.where(wanted, 50 + 10 * len(caps), 0)
    lp = make_qp(None, -jnp.ones_like(caps), exits.rates * lengths, -jnp.inf, exits.room, 0, most, pivots)
    floor, weights, _ = solve_safely(lp)
    alpha = -floor
    bound = jnp.where(alpha < jnp.inf, _least_on_simplex(problem, cone, alpha * lengths), -jnp.inf)
    return bound, jnp.maximum(weights, 0) * lengths


def bound_b(problem: Problem, cone: Cone, exits: Exits) -> Array:
    """The best among the half-spaces that close the cone. If no generator leads downhill, it needs none."""
    far = _far(cone.apex)
    closes = ((exits.rates >= 0) | ~cone.real).all(1) & (exits.room < jnp.inf)
    lengths = jnp.minimum(la.ratio(exits.room[:, None], exits.rates, exits.rates > 0), far)
    lengths = jnp.concatenate([lengths, jnp.full_like(lengths[:1], far)])
    floors = jax.vmap(lambda own: _least_on_simplex(problem, cone, own))(lengths)
    needed = jnp.append(closes, exits.endless.all())
    undefined = needed.any() & jnp.isnan(floors).all(where=needed)
    usable = jnp.append(closes, True) & ~jnp.isnan(floors)
    return jnp.where(undefined, jnp.nan, jnp.where(usable, floors, -jnp.inf).max())


def falls_without_limit(problem: Problem, cone: Cone, exits: Exits) -> Array:
    """A concave function that has once fallen along a ray keeps falling.

    A ray along a face is rounded, so the fall must hold for every ray that near, as the tangent shows.
    """
    here = _at_apex(problem, cone)

    def highest_near(step: Array) -> Array:
        value, slope = jax.value_and_grad(problem.objective)(cone.apex + step)
        return value + jnp.abs(slope).sum() * _RAY_ERROR * epsilon(step) * (
            la.magnitude(step) + la.magnitude(cone.apex)
        )

    lengths = (_far(here) ** _DISTANCES).astype(here.dtype)
    there = jax.vmap(jax.vmap(highest_near))(lengths[:, None, None] * cone.rays)
    return (exits.endless & (there < here - 1 - jnp.abs(here))).any()
