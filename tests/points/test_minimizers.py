"""`find_minimizers`, against closed forms and planted points."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches import all_points
from jaxopt_global.backend.form import ACCELERATOR, in_form
from tests.support import grid, names


def test_wells_come_best_first_without_the_saddles_and_with_the_walls():
    def solve(within, upper):
        wells = lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 4 / 4 - x[1] ** 3 / 3 - x[1] ** 2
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
    assert not valley.unique.any() and valley.value[valley.found].max() < 1e-6
    assert names(valley) == ["CAPACITY"] or (np.all(valley.lower[0] <= -1) and np.all(valley.upper[0] >= 1))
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


@pytest.mark.slow
def test_random_quadratics_agree_with_a_grid_and_are_unique():
    rng, points = np.random.default_rng(0), grid([-1, -1], [1, 1], 201)
    Q, c = rng.normal(size=(100, 2, 2)), rng.normal(size=(100, 2))
    found = jax.vmap(lambda Q, c: jg.find_minimizers(lambda x: x @ Q @ x + c @ x, [-1, -1], [1, 1], most=1))(Q, c)
    assert set(names(found)) == {"OPTIMAL"} and found.unique.all()
    least = (np.einsum("ik,bij,jk->bk", points, Q, points) + c @ points).min(1)
    np.testing.assert_allclose(found.value[:, 0], least, atol=2e-4)


@pytest.mark.slow
def test_the_best_may_be_a_degenerate_vertex():
    def solve(within):
        cost = lambda x: -x[0] + 20 * x[0] * (1 - x[0]) * (x[0] - 0.3) ** 2
        return jg.find_minimizers(cost, [0, 0], [1, 1], eq=lambda x: x.sum() - 1, within=within)

    best, every = jax.vmap(solve)(jnp.array([0, jnp.inf]))
    assert best.count == 1 and np.allclose([best.x[0], every.x[0]], [1, 0]) and every.count == 3
    assert np.all(np.diff(every.value[:3]) > 0)


@pytest.mark.slow
def test_a_vertex_of_two_rows_and_a_jump_at_a_wall():
    rows = lambda x: [x[0] + 2 * x[1] - 1, 2 * x[0] + x[1] - 1]
    vertex = jg.find_minimizers(lambda x: (x.sum() - 3) ** 2 + x[0] ** 2 / 2, [-2, -2], [2, 2], ineq=rows)
    assert vertex.count == 1 and vertex.unique[0] and np.allclose(vertex.x[0], 1 / 3)
    jump = jg.find_minimizers(lambda x: jnp.where(x > 0, 5, 0) - x, 0.0, 1.0)
    assert jump.count == 1 and jump.x[0] == jump.value[0] == 0
