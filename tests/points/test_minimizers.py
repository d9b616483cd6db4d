"""`find_minimizers`, against closed forms and planted points."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches import all_points
from jaxopt_global.kernels.form import ACCELERATOR, in_form
from tests.support import names


def test_wells_come_best_first_without_the_saddles_and_with_the_walls():
    def solve(within, upper):
        wells = lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 4 / 4 - x[1] ** 3 / 3 - x[1] ** 2  # noqa: E731
        return jg.find_minimizers(wells, [-2, -2], upper, within=within, most=4)

    within, upper = np.array([0, 2.2, 2.3, np.inf, np.nan, -1]), np.full((6, 2), 3.0)
    upper[3] = 0.5, 1.5
    found = jax.jit(jax.vmap(solve))(within, upper)
    assert names(found) == ["OPTIMAL"] * 4 + ["INVALID"] * 2 and found.count.tolist() == [2, 2, 4, 4, 0, 0]
    np.testing.assert_allclose(found[2].x, [[-1, 2], [1, 2], [-1, -1], [1, -1]], rtol=1e-14)
    np.testing.assert_allclose(found[2].value, [-8 / 3] * 2 + [-5 / 12] * 2, rtol=1e-14)
    np.testing.assert_allclose(found[3].x, [[-1, 1.5], [0.5, 1.5], [-1, -1], [0.5, -1]], rtol=1e-14)
    assert np.array_equal(found.unique, found.found)


@pytest.mark.slow
def test_on_a_sphere_each_has_its_derivatives():
    def solve(r):
        found = jg.find_minimizers(jnp.prod, [-3] * 3, [3] * 3, eq=lambda x: x @ x - 3 * r**2, within=jnp.inf, most=5)
        return (found.x, found.value), found

    (by_x, by_value), found = jax.jit(jax.jacrev(solve, has_aux=True))(1.5)
    corners = np.array([[-1, -1, -1], [-1, 1, 1], [1, -1, 1], [1, 1, -1], [0, 0, 0]])
    assert names(found) == ["OPTIMAL"] and found.unique.tolist() == found.derivative_trusted.tolist() == [1, 1, 1, 1, 0]
    np.testing.assert_allclose([found.x, by_x], [1.5 * corners, corners], atol=1e-12)
    np.testing.assert_allclose(by_value, [-3 * 1.5**2] * 4 + [0], atol=1e-12)


@pytest.mark.slow
def test_a_constraint_may_repeat_a_wall_or_leave_nothing():
    def solve(room):
        return jg.find_minimizers(lambda x: -x @ x, [0, 0], [2, 2], ineq=lambda x: [x.sum() - room, -x[0]])

    corners, none = jax.vmap(solve)(jnp.array([1.0, -1.0]))
    assert names(corners) + names(none) == ["OPTIMAL", "INFEASIBLE"] and corners.count == corners.unique.sum() == 2
    np.testing.assert_allclose(corners.x[:2], [[0, 1], [1, 0]], atol=1e-14)


@pytest.mark.slow
def test_kinks_and_valleys_are_not_unique_and_the_best_keep_the_slots():
    def kinked(p):
        found = jg.find_minimizers(lambda x: jnp.abs(x**2 - p), -3.0, 3.0)
        return found.x, found

    slopes, found = jax.jacfwd(kinked, has_aux=True)(4.0)
    assert (
        found.count == 2 and not found.unique.any() and np.allclose([found.x[:2], slopes[:2]], [[-2, 2], [-0.25, 0.25]])
    )
    valley = jg.find_minimizers(lambda x: (x @ x - 1) ** 2, [-2, -2], [2, 2])
    assert names(valley) == ["OPTIMAL"] and valley.count == 1 and not (valley.unique | valley.derivative_trusted).any()
    assert np.all(valley.lower[0] <= -1) and np.all(valley.upper[0] >= 1)
    many = jg.find_minimizers(lambda x: (x - 0.2) ** 2 / 1e4 - jnp.cos(2 * jnp.pi * x), -99, 99, within=jnp.inf, most=3)
    assert names(many) == ["CAPACITY"] and np.allclose(many.x, [0, 1, -1], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "dtype", "form"),
    [
        (30, np.float64, contextlib.nullcontext),
        (32, np.float32, contextlib.nullcontext),
        (30, np.float64, lambda: in_form(ACCELERATOR)),
    ],
)
def test_no_minimiser_is_lost(seed, dtype, form):
    rng = np.random.default_rng(seed)
    with form():
        points, faults = all_points.run(all_points.minima(rng), rng, 20, dtype, 400)
    assert faults == [] and points.unique.any()
