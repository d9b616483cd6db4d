"""The convex subproblems of other methods, each by the cheapest means that the feasible set allows."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.bundle import Bundle
from jaxopt_global.core.problem import Problem, finite_box
from jaxopt_global.core.solver import iterate
from jaxopt_global.core.status import RUNNING
from jaxopt_global.local.spectral import spectral_descent
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.polytope.corners import cheapest_vertex
from jaxopt_global.polytope.linear_part import is_polyhedral
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.polytope.rows import unit_half_spaces

LARGEST_DENSE = 50  # variables, for methods that keep a dense n by n matrix


def by_bundle(
    problem: Problem, function: Callable[[Array], Array], start: Array, accuracy: Array
) -> tuple[Array, Array]:
    """A minimiser of any convex function over the feasible set, and whether it was solved to that accuracy."""
    steps = jnp.where(problem.tol.max_steps > 0, 100 + 20 * problem.size, 0)
    sub = problem.with_objective(function, x0=start, tol=problem.tol.absolute(accuracy, steps))
    state = iterate(Bundle(), sub)
    return state.x, (state.status == RUNNING) & (state.value - state.bound <= 100 * accuracy)


def cheapest(problem: Problem, region: Polyhedron, cost: Array, near: Array, accuracy: Array) -> Array:
    """Minimises `cost @ x`, at a vertex if there is one. On an unbounded set it stays within a long step of `near`."""
    lower, upper = finite_box(region.lower, region.upper, near, 1e3)
    if not problem.constrained:
        return jnp.where(cost > 0, lower, jnp.where(cost < 0, upper, near))
    if is_polyhedral(problem):
        return cheapest_vertex(region.within(lower, upper), cost)[0]
    return by_bundle(
        dataclasses.replace(problem, lower=lower, upper=upper), lambda x: la.total(cost * x), near, accuracy
    )[0]


def nearest(problem: Problem, region: Polyhedron, target: Array) -> Array:
    """The projection on the feasible set."""
    if not problem.constrained:
        return jnp.clip(target, problem.lower, problem.upper)
    if not is_polyhedral(problem):
        return by_bundle(
            problem, lambda x: la.total((x - target) ** 2), target, 1e3 * epsilon(target) * (1 + la.total(target**2))
        )[0]
    if problem.size <= LARGEST_DENSE:
        return region.nearest(target)
    return _nearest_by_dual(region, target)


def _nearest_by_dual(region: Polyhedron, target: Array) -> Array:
    """For many variables and few rows: the dual has one variable for each side of a row."""
    normals, low, high = region.rows
    rows, _, sides = unit_half_spaces(jnp.concatenate([normals, -normals]), jnp.concatenate([high, -low]))

    def point(y: Array) -> Array:
        return jnp.clip(target - la.vecmat(y, rows), region.lower, region.upper)

    def dual(y: Array) -> Array:
        x = jax.lax.stop_gradient(point(y))
        return -la.total((x - target) ** 2) / 2 - la.total(y * (la.matvec(rows, x) - la.finite_or(sides, 0)))

    most = jnp.where(sides < jnp.inf, jnp.inf, 0)
    y, _ = spectral_descent(
        dual, jnp.zeros_like(sides), lambda y: jnp.clip(y, 0, most), (100 * epsilon(target)) ** 2, 300
    )
    return point(y)
