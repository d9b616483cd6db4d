"""The bound that cuts prove, against samples of the model that they make."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.convex.cuts import model_floor, tangents
from jaxopt_global.convex.oracle import Oracle
from jaxopt_global.polytope.linear_part import linear_part

GRID = np.array(list(itertools.product(np.linspace(-2, 2, 101), repeat=2)))


@pytest.mark.slow
def test_the_floor_of_the_cuts_is_the_least_value_of_their_model():
    rng = np.random.default_rng(0)
    centres, places, levels = rng.normal(size=(100, 2)), rng.uniform(-2, 2, (100, 5, 2)), rng.normal(size=100)

    def floor(centre, places, level):
        problem = jg.make_problem(lambda x: (x - centre) @ (x - centre), [-2, -2], [2, 2], ineq=lambda x: x @ x - 1)
        oracle = Oracle(problem)
        cuts = jax.vmap(lambda x: tangents(oracle, x, oracle.worst(x))[0])(places)
        cuts = jax.tree.map(lambda rows: jax.lax.collapse(rows, 0, 2), cuts)
        return model_floor(cuts, linear_part(problem), jnp.mean(places, 0), level).bound

    def model(centre):
        """The tangent of a squared distance falls short of it by the squared distance from the place of the cut."""
        return ((GRID - centre[:, None]) ** 2).sum(-1) - ((GRID - places[:, :, None]) ** 2).sum(-1).min(1)

    found = jax.jit(jax.vmap(floor))(centres, places, levels)
    least = np.where(model(0 * centres) <= 1, model(centres), np.inf).min(1)
    assert np.all(found <= least) and np.all(found > least - 0.5)
