import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.search.qbb import simplices
from jaxopt_global.search.qbb.underestimator import (
    Underestimators,
    maximum_separation,
    newton_on_relaxation,
    safe_bound,
)
from tests.support import assert_proved, lanes


def test_coefficients_of_the_worked_hessian_and_of_a_square():
    hessian = jnp.array([[4.0, 2, 2], [2, 2, 4], [2, 4, 2]])[..., None]
    for rule in ("per_variable", "uniform", "eigenvalue"):
        np.testing.assert_allclose(simplices.coefficients(Interval(hessian, hessian), rule)[:, 0], 4, rtol=1e-2)
    tilted = jnp.array([[2.0, 3], [3, -6]])[..., None]  # eigenvalues 3 and -7
    found = [
        simplices.coefficients(Interval(tilted, tilted), rule)[:, 0]
        for rule in ("per_variable", "uniform", "eigenvalue")
    ]
    np.testing.assert_allclose(found, [[2.5, 0], [2.5, 2.5], [1.5, 1.5]], rtol=1e-2)
    assert (found[2] >= 1.5).all()


def test_the_bound_on_the_bilinear_example_holds_at_any_point_and_is_exact_at_the_best():
    model = Underestimators(jnp.array([[0.0, 0], [1, 0], [0, 1]]), jnp.zeros((1, 3)), jnp.full((1, 2), 0.5))
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 50)
    assert (jax.vmap(lambda w: safe_bound(model, w, jnp.ones(1)))(weights) <= -0.25).all()
    assert jax.jit(newton_on_relaxation)(model, jnp.zeros((2, 2)), weights[0], jnp.ones(1))[2] == pytest.approx(
        -0.25, abs=1e-5
    )


@pytest.mark.slow
def test_colville():
    def rows(x):
        first = 0.0056858 * x[1] * x[4] - 0.0022053 * x[2] * x[4] + 0.0006262 * x[0] * x[3]
        second = 0.0071317 * x[1] * x[4] + 0.00218133 * x[2] ** 2 + 0.0029955 * x[0] * x[1]
        third = 0.0047026 * x[2] * x[4] + 0.0019085 * x[2] * x[3] + 0.0012547 * x[0] * x[2]
        return (
            first - 6.665593,
            -first - 85.334407,
            second - 29.48751,
            9.48751 - second,
            third - 15.699039,
            10.699039 - third,
        )

    def solve(steps):
        cost = lambda x: 37.293239 * x[0] + 0.8356891 * x[0] * x[4] + 5.3578547 * x[2] ** 2 - 40792.141
        return jg.minimize(
            cost, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], ineq=rows, solver=jg.QBB(), max_steps=steps
        )

    found = jax.vmap(solve)(np.array([10**5, 50]))
    assert_proved(lanes(found, 0), -30665.53867178332)
    np.testing.assert_allclose(found.multipliers.ineq[0], [403.2691, 0, 0, 0, 0, 809.4252], rtol=1e-5)
    assert found.status[1] == jg.Status.MAX_STEPS and found.bound[1] < -30665.6


def test_the_one_variable_examples():
    def solve(weight, reach):
        mixed = lambda x: weight * (x**6 - 15 * x**4 + 27 * x**2 + 250) + (1 - weight) * (x**2 - 5 * x + 6) / (x**2 + 1)
        return jg.minimize(mixed, -reach, reach, solver=jg.QBB(coefficients="uniform", split=0.4, polish=False))

    assert_proved(jax.vmap(solve)(np.array([1.0, 0]), np.array([4.0, 5])), [7, (7 - 5 * 2**0.5) / 2])


@pytest.mark.slow
def test_kuhn_simplices_with_an_equality_and_a_function_undefined_outside_the_box():
    solver = jg.QBB(start="kuhn", coefficients="eigenvalue", polish=False)
    objective = lambda x: -jnp.sin(x[0]) * jnp.sin(x[0] * x[1]) + 1e-9 * jnp.sqrt(4.5 - x).sum()
    assert_proved(jg.minimize(objective, [0, 0], 4, eq=lambda x: x[0] * x[1] - np.pi / 2, solver=solver), -1)


def test_the_maximum_separation_holds_and_is_attained_on_a_regular_simplex():
    rng = np.random.default_rng(0)
    vertices, a, weights = rng.normal(size=(4, 3)), rng.random((1, 3)), rng.dirichlet(np.ones(4), 1000)
    gaps = (weights @ vertices**2 - (weights @ vertices) ** 2) @ a[0]
    assert gaps.max() <= maximum_separation(vertices, a)[0]
    triangle = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    assert maximum_separation(triangle, np.ones((1, 2)))[0] == pytest.approx(1 / 3)


@pytest.mark.slow
def test_the_local_search_finds_a_minimum_at_the_first_node():
    def solve(steps):
        solver = jg.QBB(local_steps=steps, polish=False)
        bowl = lambda x: jnp.sum(1 - jnp.cos(x - np.array([0.3, 0.6]))) + 0.01 * (x[0] - 0.3) ** 2 * jnp.cos(9 * x[1])
        return jg.minimize(bowl, [0, 0], 1, solver=solver, max_steps=1)

    assert solve(8).value < 1e-10 and solve(0).value > 1e-3


@pytest.mark.slow
def test_coefficients_from_the_user():
    """The curvature of x y is at most 1, so a = 1/2 is valid. More is valid too, but slower."""

    def solve(a):
        solver = jg.QBB(coefficients=a, polish=False)
        return jg.minimize(lambda x: x[0] * x[1] + 0.6 * jnp.sum((x - 0.3) ** 2), [-1, -1], 1, solver=solver)

    tight, loose = solve(0.5), solve((2.0, 3.0))
    for found in (tight, loose):
        assert_proved(found, 0.108 - 0.36**2 / 2.2)
    assert tight.stats["steps"] < loose.stats["steps"]
    with pytest.raises(ValueError, match="3 numbers"):
        solve((1.0, 1.0, 1.0))
