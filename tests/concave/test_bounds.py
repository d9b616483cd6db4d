"""The bounds on a cone, and Tuy's minorant, against samples of a polygon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.concave import cone_bounds
from jaxopt_global.concave.tuy import _affine_minorant
from jaxopt_global.convex.sets.body import describe

pytestmark = pytest.mark.slow
COUNT = 200
NORMALS = np.array([[1, 2], [-2, 1], [1, -1.0]])


def dome(x, centre):
    """It is a plane for half of the centres, so that it does not fall along every ray."""
    return (2 * centre * x - (centre[..., :1] > 0) * x**2).sum(-1)


def posed(centre):
    problem = jg.make_problem(dome, [-2, -2], [2, 2], args=(centre,), ineq=lambda x, _: NORMALS @ x - 2)
    return problem, describe(problem, jnp.ones(2))


def is_inside(points):
    return (points @ NORMALS.T <= 2).all(-1) & (np.abs(points) <= 2).all(-1)


def test_both_bounds_on_a_cone_stay_below_its_feasible_points():
    rng = np.random.default_rng(0)
    centres, apexes = 3 * rng.normal(size=(COUNT, 2)), rng.uniform(-0.5, 0.5, (COUNT, 2))
    angles = rng.uniform(0, 7, (COUNT, 1)) + rng.uniform(0.05, 2, (COUNT, 1)) * np.arange(2)
    generators = np.stack([np.cos(angles), np.sin(angles)], -1)

    def bounds(centre, cone, drop):
        problem, body = posed(centre)
        exits, level = cone_bounds.exits_of(problem, body, cone), dome(cone.apex, centre) - drop
        by_lp = cone_bounds.bound_a(problem, body, cone, exits, level, jnp.bool(True))[0]
        return by_lp, cone_bounds.bound_b(problem, cone, exits)

    found = jax.jit(jax.vmap(bounds))(centres, cone_bounds.Cone(apexes, generators), rng.uniform(0.01, 3, COUNT))
    points = apexes[:, None] + np.vstack([[0, 0], 4 * rng.random((4000, 2)) ** 2]) @ generators
    least = np.where(is_inside(points), dome(points, centres[:, None]), np.inf).min(1)
    for bound in found:
        assert np.all(bound <= least + 1e-9) and np.mean(bound > least - 1) > 0.25


def test_the_affine_minorant_stays_below_on_the_set():
    rng = np.random.default_rng(0)
    centres, points = 3 * rng.normal(size=(COUNT, 2)), rng.uniform(-2, 2, (4000, 2))
    planes = jax.jit(jax.vmap(lambda centre: _affine_minorant(*posed(centre))))(centres)
    points = points[is_inside(points)]
    excess = dome(points, centres[:, None]) - (planes[:, :2] @ points.T + planes[:, 2:])
    assert np.all(excess >= -1e-9) and np.all(excess.min(1) < 2)
