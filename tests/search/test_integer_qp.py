"""LP and QP with integers, against HiGHS and enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_global as jg
from tests.search.test_integers import whole_points
from tests.support import assert_proved, names

INF = np.inf


def linear_programs(count, n=6):
    rng = np.random.default_rng(0)
    c, G, A = (rng.integers(-9, 10, (count, *shape)).astype(float) for shape in ((n,), (4, n), (1, n)))
    c[::2] += rng.random((count // 2, n))
    return c, G, rng.uniform(-5, 20, (count, 4)), A, rng.integers(-5, 6, (count, 1)) / 2, rng.random((count, n)) < 0.8


def by_highs(c, G, h, A, b, marks):
    rows = [optimize.LinearConstraint(G, ub=h), optimize.LinearConstraint(A, b, b)]
    found = optimize.milp(c, constraints=rows, integrality=marks, bounds=(-2, 4), options={"mip_rel_gap": 0})
    return found.fun if found.success else INF


def test_random_programs_agree_with_highs_at_every_step_limit():
    solve = jax.jit(jax.vmap(lambda *a: jg.solve_lp(*a[:5], -2.5 + 0.5 * ~a[5], 4, integrality=a[5], max_steps=a[6])))
    data = linear_programs(60)
    least, found = np.array([by_highs(*row) for row in zip(*data)]), solve(*data, np.full(60, 10**5))
    assert_proved(found, least)
    assert 0 < (least == INF).sum() < 30 and (found.x == np.round(found.x))[data[5]].all()
    assert (solve(*data, np.full(60, 2)).bound <= least + 1e-6).all()


@pytest.mark.slow
def test_unbounded_hollow_and_invalid_programs():
    def solve(c, h, upper):
        return jg.solve_lp(c, [[2, -2], [-2, 2]], h, lb=0, ub=upper, integrality=True, max_steps=300)

    lanes = [([-1, 0], [3, -1], INF), ([-1, 0], [1.5, -0.5], 9), ([np.nan, 0], [3, 3], 9), ([1, 1], [3, -1], INF)]
    found = jax.vmap(solve)(*(np.array(column, float) for column in zip(*lanes)))
    assert names(found) == ["UNBOUNDED", "INFEASIBLE", "INVALID", "OPTIMAL"] and found.value[3] == 1
    assert found.x[0, 0] == found.x[0, 1] + 1 and found.stats["ray"][0, 0] == found.stats["ray"][0, 1] > 0


@pytest.mark.slow
def test_integer_least_squares_and_an_indefinite_matrix():
    rng, points = np.random.default_rng(0), whole_points(np.full(4, -3), np.full(4, 3))
    factors, q = rng.normal(size=(9, 4, 4)) * (np.arange(4) >= np.arange(9)[:, None, None] % 2), rng.normal(size=(9, 4))
    P = factors @ factors.transpose(0, 2, 1)
    P[-1] -= 3 * np.eye(4)
    found = jax.vmap(lambda P, q: jg.solve_qp(P, q, lb=-3, ub=3, integrality=True))(P, 3 * q)
    assert_proved(found[:-1], ((P @ points / 2 + 3 * q[..., None]) * points).sum(1).min(1)[:-1])
    assert names(found[-1]) == ["NOT_CONVEX"]


@pytest.mark.slow
def test_derivatives_hold_the_integers_fixed_with_a_time_limit_too():
    def solve(h):
        rows = {"G": [[1, 1, 0]], "h": h[None], "A": [[1, 0, 1]], "b": [3], "ub": jnp.array([h - 0.5, 9, 9])}
        return jg.solve_lp([-3, -1, 0], **rows, lb=0, integrality=[True, False, True], time_limit=60)

    found, slopes = jax.jvp(solve, (jnp.array(2.5),), (jnp.array(1.0),))
    assert found.x.tolist() == [2, 0.5, 1] and found.derivative_trusted
    np.testing.assert_allclose([*slopes.x, slopes.value, *found.multipliers.ineq], [0, 1, 0, -1, 1], atol=1e-12)


@pytest.mark.parametrize("solver", [jg.Wolfe(), jg.AdaptiveMethod(), jg.Complementarity()])
def test_other_methods_refuse(solver):
    with pytest.raises(TypeError, match="cannot take integer"):
        jg.solve_qp(np.eye(2), [1, 1], integrality=[True, False], solver=solver)


@pytest.mark.slow
def test_rows_of_integers_are_met_to_rounding_and_no_further():
    largest = jg.solve_lp([-1], [[1 / 60]], [17 - 1000 / 60], lb=0, ub=100, integrality=True)
    assert largest.status == jg.Status.OPTIMAL and largest.x == 20
    odd = jg.solve_lp([1, 1], [[2, -2], [-2, 2]], [1, -1], lb=1e9 + 1, ub=1e9 + 9, integrality=True)
    assert odd.status == jg.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", [("G", "h"), ("A", "b")])
def test_a_point_whose_residual_is_computed_as_zero_is_kept(dtype, kind):
    rng, count = np.random.default_rng(0), 400
    points = np.round(10 ** rng.uniform(0, 3.5, (count, 1)) * rng.uniform(1, 2, (count, 4)) * [1, 1, 1, 0]).astype(
        dtype
    )
    rows = (np.round(rng.uniform(0.01, 1, (count, 4)), 2) * [1, 9, -9, 1e-3]).astype(dtype)
    rows[::2, 3] = 0
    sides = (rows * points).sum(1)
    if dtype == np.float64:  # a side that was rounded before it came here
        points[1], rows[1], sides[1] = [1, 0, 0, 0], [1, 0, 0, 1e-3], 64.1 - 63.1

    def solve(row, side, point):
        box = {"lb": point - np.array([3, 0, 0, 0], dtype), "ub": point + np.array([3, 0, 0, 1], dtype)}
        given = dict(zip(kind, (row[None], side[None])))
        return jg.solve_lp(-np.eye(4, dtype=dtype)[0], **given, **box, integrality=[1, 1, 1, 0])

    with jax.enable_x64(dtype == np.float64):
        found = jax.vmap(solve)(rows, sides, points)
        assert (found.bound <= -points[:, 0]).all() and found.success.mean() > 0.98
