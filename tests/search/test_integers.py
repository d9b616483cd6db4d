"""Integer variables, against enumeration and closed forms."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.backend.form import ACCELERATOR, in_form
from jaxopt_global.search.relaxation.loosening import rounding_of_rows
from tests.support import assert_proved, names


def whole_points(lower, upper):
    """As columns."""
    return np.array(list(itertools.product(*map(np.arange, np.ceil(lower), np.floor(upper) + 1)))).T


def ripples(x, p, m=jnp):
    return m.sin(x[0] * x[1] + p[0]) + (x[0] - p[1]) ** 2 / 4 + (x[1] + p[2]) ** 2 / 5


DATA = np.random.default_rng(0).uniform(-2, 2, (12, 3))


@pytest.mark.parametrize("engine", ["graph", pytest.param("taylor", marks=pytest.mark.slow)])
def test_a_box_agrees_with_enumeration_and_one_without_whole_points_is_infeasible(engine):
    lower, upper, solver = np.full((12, 2), -6.5), np.full((12, 2), 7.2), jg.BranchAndBound(engine=engine)
    least = [ripples(whole_points(lower[0], upper[0]), p, np).min() for p in DATA[:-1]]
    lower[-1, 1], upper[-1, 1] = 0.2, 0.8
    solve = lambda p, *box: jg.minimize(ripples, *box, args=(p,), integrality=True, solver=solver)
    found = jax.vmap(solve)(DATA, lower, upper)
    assert_proved(found, [*least, np.inf])
    assert (found.x[:-1] == np.round(found.x[:-1])).all()


def plant(price, m=jnp):
    """Units of a whole size, a switch with a fixed cost, and a flow that only the switch allows."""
    return jg.maximize(
        lambda x: price * x["flow"] - x["flow"] ** 2 - x["whole"]["units"] ** 0.5 - 0.4 * x["whole"]["on"],
        {"flow": 0, "whole": {"on": 0, "units": 0}},
        {"flow": 4, "whole": {"on": 1, "units": 5}},
        ineq=lambda x: [x["flow"] - 0.7 * x["whole"]["units"], x["whole"]["units"] - 5 * x["whole"]["on"]],
        integrality={"flow": False, "whole": True},
    )


def best_plant(price):
    units = np.arange(6)
    flow = np.minimum(price / 2, 0.7 * units)
    gain = price * flow - flow**2 - units**0.5 - 0.4 * (units > 0)
    return gain.max(), flow[gain.argmax()], gain.argmax()


@pytest.mark.parametrize("wrap", [lambda solve: solve, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_mixed_design_and_its_derivatives(wrap):
    prices = np.array([1.0, 3.1, 4.1, 4.5, 6.9])
    found, slopes = wrap(jax.vmap(lambda p: jax.jvp(plant, (p,), (1.0,))))(prices)
    gain, flow, units = np.array(list(map(best_plant, prices))).T
    assert set(names(found)) == {"OPTIMAL"} and found.derivative_trusted.all() and (found.bound >= gain - 1e-12).all()
    assert found.x["whole"]["units"].tolist() == units.tolist() and len(set(units)) > 2
    np.testing.assert_allclose([found.value, found.x["flow"], slopes.value], [gain, flow, flow], atol=1e-6)
    np.testing.assert_allclose(slopes.x["flow"], np.where(flow == prices / 2, 0.5, 0), atol=1e-6)
    assert not slopes.x["whole"]["units"].any()


def test_integers_do_not_follow_their_bounds_and_whole_bounds_alone_mark_nothing():
    solve = lambda low, **marks: jg.minimize(lambda x: jnp.sum((x - 0.5) ** 2), jnp.full(2, low), 5, **marks)
    assert jax.jacfwd(lambda low: solve(low, integrality=[True, False]).x)(1.0).tolist() == [0, 1]
    assert solve(0).x.tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_choice_from_a_table_leaves_the_other_variables_smooth(is_constrained):
    centres, costs = jnp.array([0.3, -1.2, 0.8, 1.1]), jnp.array([0.5, 0.2, 0.4, 0.1])

    def fun(x, a):
        k = x[2].astype(int)
        return (x[0] - a * centres[k]) ** 2 + x[1] ** 2 - x[0] * x[1] + costs[k] + jnp.where(x[2] == 1, 0, 0.3)

    def solve(a):
        ineq = (lambda x, a: x[0] ** 2 + x[1] ** 2 - 9) if is_constrained else None
        return jg.minimize(fun, [-3, -3, 0], 3, args=(a,), ineq=ineq, integrality=[0, 0, 1], max_steps=5000)

    found, slopes = jax.jvp(solve, (0.9,), (1.0,))
    assert_proved(found, 0.2 - 1.08**2 / 3)
    assert found.x[2] == 1 and found.derivative_trusted
    np.testing.assert_allclose(slopes.x, [-1.6, -0.8, 0], atol=1e-7)


@pytest.mark.slow
def test_a_cut_of_a_graph_in_twelve_binary_variables():
    weights = np.triu(np.random.default_rng(0).normal(size=(12, 12)), 1)
    cut = lambda x: ((weights + weights.T) @ (1 - x) * x).sum(0) - ((x - 0.3) ** 2).sum(0)
    found = jg.maximize(cut, np.zeros(12), 1, integrality=True)
    assert found.success and found.value == pytest.approx(cut(whole_points(np.zeros(12), np.ones(12))).max())


@pytest.mark.slow
def test_marks_may_be_traced_in_single_precision_in_the_form_for_accelerators():
    def solve(marks):
        rows = {"ineq": lambda x: x[0] * x[1] - 2.5, "integrality": marks}
        return jg.minimize(lambda x: (x[0] - 1.4) ** 2 + (x[1] - 2.7) ** 2, jnp.zeros(2), 4, **rows)

    with jax.enable_x64(False), in_form(ACCELERATOR):
        found = jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(np.array([[1, 1], [1, 0], [0, 1]], bool)))
    assert_proved(found, [0.65, 0.2, (2.5 / 3 - 1.4) ** 2 + 0.09], 2e-3)


def test_a_stopped_search_has_a_whole_point_and_a_true_bound():
    points = whole_points(np.full(2, -40), np.full(2, 40))
    solve = lambda p: jg.minimize(ripples, np.full(2, -40.0), 40, args=(p,), integrality=True, max_steps=1)
    found, least = jax.vmap(solve)(DATA), np.array([ripples(points, p, np).min() for p in DATA])
    assert (found.bound <= least).all() and (found.x == np.round(found.x)).all()
    assert (found.value < least + 0.5).all()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"integrality": [True] * 3}, ValueError, "integrality has shape"),
        ({"integrality": {"a": True}}, ValueError, "integrality has the structure"),
        ({"integrality": [2, 0]}, TypeError, "must hold booleans"),
        ({"integrality": "yes"}, TypeError, "must hold booleans"),
        ({"integrality": True, "solver": jg.QBB()}, TypeError, "QBB cannot take integer"),
        ({"integrality": True, "solver": jg.SQP()}, TypeError, "SQP cannot take integer"),
    ],
)
def test_mistakes(options, error, words):
    with pytest.raises(error, match=words):
        jg.minimize(jnp.sum, jnp.zeros(2), 1, **options)


@pytest.mark.slow
def test_a_tight_row_of_integers_allows_for_rounding_and_has_no_multiplier():
    def solve(a):
        return jg.minimize(lambda n: -(n**2), 0, 9, ineq=lambda n: a[0] * n + a[1] - a[2], integrality=True)

    for a, n in ([0.1, 0, 0.3], 3), ([1, 63.1, 64.1], 1), ([1, 0, 0.999999], 0):
        found = solve(jnp.array(a))
        assert found.status == jg.Status.OPTIMAL and found.x == n and found.multipliers.ineq == 0
    assert jax.grad(lambda a: solve(a).value)(jnp.array([0.1, 0, 0.3])).tolist() == [0, 0, 0]


@pytest.mark.slow
def test_a_row_without_variables_may_hold_only_to_rounding():
    found = jg.minimize(lambda x: x**2, -3.0, 4.0, eq=lambda x: jnp.asarray(0.1 + 0.2 - 0.3))
    assert found.status == jg.Status.OPTIMAL and abs(found.x) < 1e-9 and found.multipliers.eq == 0


def tied_rows(dtype, start):
    """Rows that are exactly 0 at `n = 1, x = 0` in that precision, and above 0 in real arithmetic."""
    for a, b in ((start + k / 10, start + 1 + k / 10) for k in range(1, 10)):
        if dtype(1) + dtype(a) == dtype(b) and 1 + Fraction(float(dtype(a))) > Fraction(float(dtype(b))):
            return {
                "ineq": lambda v: [v[0] + a - b, v[1] + v[4] + a - b],  # noqa: B023
                "eq": lambda v: [v[2] + a - b, v[3] + v[5] + a - b],  # noqa: B023
            }
    raise AssertionError(start)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["graph", "taylor"])
@pytest.mark.parametrize(("dtype", "small", "large"), [(np.float32, 127, 2**14 - 1), (np.float64, 63, 2**36 - 1)])
def test_a_point_whose_residuals_jax_computes_as_zero_is_kept(engine, dtype, small, large):
    options = {"integrality": np.arange(6) < 4, "solver": jg.BranchAndBound(engine=engine), "max_steps": 3000}
    box = np.zeros(6, dtype), np.array([5, 5, 5, 5, 1, 1], dtype)
    with jax.enable_x64(dtype == np.float64):
        near, far = (
            jg.maximize(lambda v: v[:4].sum(), *box, **tied_rows(dtype, start), **options) for start in (small, large)
        )
        assert near.bound >= 4 and far.bound >= 4
        assert near.success and near.value == 4


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "big"), [(np.float32, 1e3), (np.float64, 1e8)])
def test_big_m_rows_stay_provable(dtype, big):
    """A flow needs its switch, and the second switch frees it from a cap."""
    rows = lambda v: [v[0] - big * v[1], v[0] - 1 - big * v[2], 3 - v[0] - big * (1 - v[2])]
    with jax.enable_x64(dtype == np.float64):
        box = np.zeros(3, dtype), np.array([big, 1, 1], dtype)
        found = jg.minimize(lambda v: (v[0] - 2.5) ** 2 + v[1] + v[2], *box, ineq=rows, integrality=[0, 1, 1])
        assert found.success and found.x.tolist() == pytest.approx([3, 1, 1], abs=1e-3)


def test_the_rounding_of_rows_that_only_taylor_models_take():
    table = jnp.arange(6.0) ** 2

    def rows(v):
        return [table[v[0].astype(int)] + (2**30 - 0.9) - (2**30 + 0.1), v[1] - 1e9 * (5 - v[0])]

    lookup, big_m = rounding_of_rows(jg.make_problem(jnp.sum, np.zeros(2), 5, ineq=rows)) / np.finfo(float).eps
    assert 2**30 <= lookup <= 2**32 and big_m < 2**23
