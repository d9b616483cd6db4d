import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.benchmarks.families import CONSTRAINED
from jaxopt_global.qp.implied import implied_box
from tests.support import assert_proved, grid, lanes, names


def test_haverly_pooling_at_its_published_prices():
    family = CONSTRAINED["Haverly pooling"]
    prices = np.array([[9, 15, 6, 16, 10], [9, 15, 6, 13, 10], [9, 15, 6, 16, 10], [np.nan, 15, 6, 16, 10]])
    found = jax.vmap(lambda p, steps: family.solve(p, max_steps=steps))(prices, np.array([9999, 9999, 1, 9999]))
    assert_proved(lanes(found, slice(2)), [-400, -750])
    assert names(found)[2:] == ["MAX_STEPS", "INVALID"] and -1e4 < found.bound[2] <= -400
    assert np.abs(family.eq(found.x[0], prices[0])).max() <= 1e-6


@pytest.mark.slow
def test_curves_kinks_and_jumps_agree_with_a_grid_and_infeasibility_is_proved():
    def objective(x, p, m=jnp):
        return (
            m.sin(3 * x[0]) * x[1] ** 3
            + m.maximum(x[0], p[0] * x[1])
            + m.sqrt(x[0] + 1)
            + m.where(x[0] > x[1], 0.25, 0)
        )

    def rows(x, p, m=jnp):
        return m.stack([p[1] - x[0] ** 2 - x[1] ** 2, m.exp(x[0] * x[1]) - 2, 1 / (x[0] + 3) + p[2] * x[1] - 1])

    params = np.random.default_rng(0).uniform([-2, 0, -1], [2, 3, 1], (24, 3))
    params[0, 1] = 9
    found, points = (
        jax.vmap(lambda p: jg.minimize(objective, [-2, -2], 2, args=(p,), ineq=rows))(params),
        grid([-1, -2], [2, 2], 500),
    )
    least = np.array([objective(points, p, np)[(rows(points, p, np) <= 0).all(0)].min(initial=np.inf) for p in params])
    assert names(found) == ["INFEASIBLE"] + ["OPTIMAL"] * 23
    assert (found.bound <= least).all() and (found.value <= least + 1e-5).all()
    assert (rows(found.x.T, params.T, np)[:, 1:] <= 1e-6).all()


@pytest.mark.slow
def test_linear_rows_supply_missing_bounds():
    G = np.array([[-1.0, 1], [1, -1], [-1, 2], [2, -1]])
    found = jg.minimize(
        lambda x: 2 * x[0] + 3 * x[1] - 2 * (x @ x - x[0] * x[1]),
        [0, 0],
        np.inf,
        ineq=lambda x: G @ x - np.array([1, 1, 3, 3]),
    )
    assert_proved(found, -3)
    np.testing.assert_allclose(found.x, [3, 3])


def test_a_box_problem_traces_no_relaxation():
    assert "argmax" not in str(jax.make_jaxpr(lambda: jg.minimize(lambda x: jnp.sin(x[0] * x[1]), [0, 0], 1))())


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_factor_that_underflows_on_a_wide_box_cuts_off_nothing(dtype):
    def objective(x, p, m=jnp):
        return (p[0] * x[0] - x[1]) / 256 + (p[1] * x[0] + p[2] * x[1]) * m.exp(-(x[1] ** 2))

    def solve(p):
        box = np.array([[50, -175], [250, -65]], dtype)
        return jg.minimize(objective, *box, args=(p,), ineq=lambda x, p: (x[0] + x[1] - 150) * x[1] / 256)

    params = np.random.default_rng(0).uniform([0.1, -0.12, -0.12], [1, 0.12, 0.12], (32, 3)).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        found = jax.vmap(solve)(params)
    least = objective(np.array([215.0, -65]), params.T.astype(float), np)
    assert set(names(found)) == {"OPTIMAL"} and (np.asarray(found.bound) <= least).all()


@pytest.mark.parametrize(
    ("row", "width", "dtype"), [([1e30, -1e-10], 1e30, np.float32), ([1e200, -1e-110], 1e300, np.float64)]
)
@pytest.mark.slow
def test_nor_does_a_multiplier_that_underflows_in_a_linear_row(row, width, dtype):
    with jax.enable_x64(dtype == np.float64):
        given = [row], [-np.inf], [0], [0, 0], [np.inf, width]
        assert implied_box(*(jnp.array(part, dtype) for part in given))[1][0] >= 0.9999e-10
