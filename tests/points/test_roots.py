"""`find_roots`, against planted roots and closed forms."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches import all_points
from jaxopt_global.backend.form import ACCELERATOR, in_form
from jaxopt_global.sweeps.resume import _judge_points
from tests.support import names


@jax.jit
def of_quintic(coefficients):
    return jg.find_roots(lambda x: jnp.polyval(coefficients, x), -3.0, 3.0, most=4)


@pytest.mark.parametrize(
    ("planted", "status", "roots", "unique"),
    [
        ([-1, 0, 2.5, 4, 5], "OPTIMAL", [-1, 0, 2.5], [1, 1, 1]),
        ([-3, 1, 1 + 2**-20, 3, 9], "OPTIMAL", [-3, 1, 1 + 2**-20, 3], [1, 1, 1, 1]),
        ([-1, 1, 1, 2, 7], "OPTIMAL", [-1, 1, 2], [1, 0, 1]),
        ([1, 1, 1, 1, -1], "OPTIMAL", [-1, 1], [1, 0]),
        ([2, 1, 0, -1, -2], "CAPACITY", [-2, -1, 0, 1], [1, 1, 1, 1]),
        ([4, 5, 6, 7, 8], "INFEASIBLE", [], []),
        ([np.nan] * 5, "INVALID", [], []),
    ],
)
def test_close_roots_are_told_apart_and_repeated_ones_are_not_unique(planted, status, roots, unique):
    points, count = of_quintic(np.poly(planted).astype(float)), len(roots)
    assert names(points) == [status] and points.found.tolist() == [k < count for k in range(4)]
    assert points.unique[:count].tolist() == unique and points.success == (status in ("OPTIMAL", "INFEASIBLE"))
    assert np.all(points.lower[:count] <= np.array(roots)) and np.all(np.array(roots) <= points.upper[:count])
    assert np.all(np.abs(points.x[:count] - np.array(roots)) <= np.where(unique, 1e-8, 1e-3))
    assert np.all(points.value[:count] < 1e-11) and np.all(points.value[count:] == np.inf)
    assert status in repr(points) and points.message.startswith(status)


def crossings(p, **options):
    """Of a circle and a pair of lines: `(±a, ±sqrt(r² - a²))`."""
    return jg.find_roots(
        lambda x: {"circle": x["a"] ** 2 + x["b"] ** 2 - p[0] ** 2, "lines": x["a"] ** 2 - p[1] ** 2},
        {"a": -jnp.inf, "b": -9.0},
        {"a": jnp.inf, "b": 9.0},
        **options,
    )


def test_each_root_of_a_batch_has_its_derivatives_and_empty_slots_have_none():
    params = np.array([[5.0, 3], [5, 4], [2, 3], [np.nan, 1]])

    def heights(p):
        points = crossings(p, most=5)
        return points.x["b"], points

    slopes, points = jax.jit(jax.vmap(jax.jacrev(heights, has_aux=True)))(params)
    assert names(points) == ["OPTIMAL", "OPTIMAL", "INFEASIBLE", "INVALID"] and points.count.tolist() == [4, 4, 0, 0]
    np.testing.assert_allclose(points[0].x["a"][:4], [-3, -3, 3, 3], rtol=1e-14)
    np.testing.assert_allclose(points[0].x["b"][:4], [-4, 4, -4, 4], rtol=1e-14)
    np.testing.assert_allclose(slopes[0], np.outer([-1, 1, -1, 1, 0], [5 / 4, -3 / 4]), rtol=1e-13)
    assert np.all(slopes[2:] == 0) and np.array_equal(points.derivative_trusted, points.found)


def test_wrong_input_is_refused():
    with pytest.raises(ValueError, match="as many numbers as there are variables"):
        jg.find_roots(jnp.sum, [0, 0], [1, 1])
    with pytest.raises(ValueError, match="at least 1"):
        jg.find_roots(jnp.sin, 0, 1, most=0)
    with pytest.raises(TypeError, match="Python integer"):
        jax.jit(lambda most: jg.find_roots(jnp.sin, 0, 1, most=most))(3)


@pytest.mark.slow
def test_second_derivatives_and_a_rule_that_lies():
    assert jax.hessian(lambda p: jg.find_roots(lambda x: x * x - p, -3.0, 3.0).x[1])(4.0) == pytest.approx(-1 / 32)
    held = jg.find_roots(lambda x: x * jax.lax.stop_gradient(x) - 4, 0.0, 3.0)
    assert held.unique[0] and not held.derivative_trusted[0]


@pytest.mark.slow
def test_poles_are_no_roots_and_endless_roots_give_the_first():
    found = jg.find_roots(lambda x: jnp.tan(x) - 1 / x, -1.0, 7.0)
    assert names(found) == ["OPTIMAL"] and np.array_equal(found.found, found.unique)
    np.testing.assert_allclose(found.x[found.found], [-0.860333589, 0.860333589, 3.425618459, 6.437298179])
    endless = jg.find_roots(jnp.sin, 0.0, jnp.inf, most=3)
    assert names(endless) == ["CAPACITY"] and np.allclose(endless.x, [0, np.pi, 2 * np.pi])


@pytest.mark.slow
def test_a_continuum_gets_a_box_and_a_limit_says_so():
    def solve(steps):
        scale = lambda x: (x @ x - 1) * jnp.array([x[0] - 5, x[1] - 4])
        return jg.find_roots(scale, [-2, -2], [6, 6], max_steps=steps, most=300)

    whole, stopped = jax.vmap(solve)(jnp.array([10**6, 50]))
    assert names(whole) + names(stopped) == ["OPTIMAL", "MAX_STEPS"] and whole.unique[:2].tolist() == [False, True]
    assert whole.count == 2 and np.all(whole.lower[0] <= -1) and np.all(whole.upper[0] >= 1) and whole.value[0] < 1e-9


@pytest.mark.slow
def test_a_sweep_resumes_and_a_changed_problem_is_noticed(tmp_path):
    params = np.stack([np.linspace(1, 6, 10), np.full(10, 3.1)], 1)
    first, again = (jg.sweep(crossings, params, chunk_size=4, checkpoint=tmp_path) for _ in range(2))
    assert first.count.tolist() == [0] * 4 + [4] * 6 and jax.tree.all(jax.tree.map(np.array_equal, first, again))

    def named(points):
        return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(points)}

    def is_refuted(other):
        return _judge_points({name: np.stack([own, named(other)[name]]) for name, own in named(first).items()})[0]

    assert not is_refuted(again) and is_refuted(first[::-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "dtype", "form"),
    [
        (all_points.polynomials, np.float32, contextlib.nullcontext),
        (all_points.systems, np.float64, contextlib.nullcontext),
        (all_points.polynomials, np.float64, lambda: in_form(ACCELERATOR)),
    ],
)
def test_no_root_is_lost(make, dtype, form):
    rng = np.random.default_rng(4)
    with form():
        points, faults = all_points.run(make(rng), rng, 60, dtype, 200)
    assert faults == [] and points.unique.any()


@pytest.mark.slow
def test_the_first_keep_the_slots_though_they_are_tied_or_double():
    tied = jg.find_roots(lambda x: [x[0] - 0.3, jnp.sin(x[1])], [-1, 0.5], [1, 3000], most=4)
    double = jg.find_roots(lambda x: jnp.sin(x) ** 2, 0.5, 300.0, most=4)
    assert names(tied) == names(double) == ["CAPACITY"]
    np.testing.assert_allclose([tied.x[:, 1], double.x], [np.pi * np.arange(1, 5)] * 2, rtol=1e-7)


@pytest.mark.slow
def test_on_a_kink_and_on_the_edge_of_a_domain():
    on_it, beside = jax.vmap(lambda p: jg.find_roots(lambda x: x + 0.2 * abs(x) - p, -1.0, 2.0))(jnp.array([0, 0.5]))
    assert on_it.unique[0] and not on_it.derivative_trusted[0] and beside.derivative_trusted[0]
    edge = jg.find_roots(lambda x, p: jnp.sqrt(x - p), 0.0, 1.0, args=(0.3,))
    assert edge.count == 1 and edge.value[0] < 1e-7 and edge.x[0] == pytest.approx(0.3)
