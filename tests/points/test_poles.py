"""Poles and infinite data neither add solutions nor hide them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches import all_points
from tests.support import names


def test_no_pole_is_a_root_though_poles_coincide():
    rng = np.random.default_rng(0)
    points, faults = all_points.run(all_points.quotients(rng), rng, 200, np.float32, 2000)
    assert faults == [] and points.success.all() and points.unique.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "roots"),
    [
        (lambda x: 1 / x, []),
        (lambda x: 1 / x**2 - 1 / x, [1]),
        (lambda x: 1 / jnp.sqrt(x) - 2, [0.25]),
        (lambda x: 1 / jnp.sin(x) - 2, [np.pi / 6]),
        (lambda x: jnp.sin(x) / x - 3 / np.pi, [-np.pi / 6, np.pi / 6]),
        (lambda x: 1e-12 / x - 1, [1e-12]),
    ],
)
def test_the_roots_around_a_pole(function, roots):
    points = jg.find_roots(function, -1.0, 2.0, most=4)
    assert points.success and points.unique[points.found].all()
    np.testing.assert_allclose(points.x[points.found], roots, rtol=1e-9)


@pytest.mark.slow
def test_there_are_five_lagrange_points():
    def force(v):
        offsets = v - jnp.array([[-0.7, 0], [0.3, 0]])
        return v - jnp.array([0.3, 0.7]) @ (offsets / jnp.sum(offsets**2, 1, keepdims=True) ** 1.5)

    points = jg.find_roots(force, [-10, -10], [11, 11])
    assert names(points) == ["OPTIMAL"] and points.count == points.unique.sum() == 5


@pytest.mark.slow
def test_no_minimiser_is_lost_to_an_infinite_value_or_weight():
    rng = np.random.default_rng(0)
    points, faults = all_points.run(all_points.singular_minima(rng), rng, 60, np.float32, 5000)
    assert faults == [] and points.success.mean() > 0.7
