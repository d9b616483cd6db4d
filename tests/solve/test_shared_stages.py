"""Outside `jit`, functions of one size share their compiled stages."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.jaxpr.insides import with_setting
from tests.support import assert_proved, grid, lanes, names

slow = pytest.mark.slow
LOWER, UPPER, SAMPLES = np.full(2, -2.0), np.full(2, 2.0), grid([-2, -2], [2, 2], 801)
FUNCTIONS = [
    lambda x, p, m: (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + p[0] * x[0] + 0.3 * m.sin(5 * x[0] * x[1]),
    lambda x, p, m: (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + p[0] * x[0] + 0.3 * m.cos(5 * x[0] * x[1]),
    lambda x, p, m: (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + p[0] * x[0] + 0.4 * m.cos(5 * x[0] * x[1]),
    lambda x, p, m: x[0] ** 2 - 3 * m.cos(3 * x[0] + p[0]) + x[1] ** 4 - p[1] * x[1],  # in two parts
    lambda x, p, m: m.log(3 + x[0]) - m.exp(-((x[0] - p[0]) ** 2)) / (2 + m.tanh(x[0] * x[1])),
    lambda x, p, m: m.abs(x[0] - 3 * x[1] - 9) + m.sqrt(x[0] + 3) + (x[0] - x[1] * p[0]) ** 2 + 4 * x[1] ** 2,
    lambda x, p, m: (x[0] - 0.5) ** 2 + x[0] * x[1] + x[1] ** 2,  # without data
]
ROWS = [
    lambda x, p, m: [2.6 - x[0] ** 2 - x[1] ** 2],
    lambda x, p, m: [x[0] * x[1] - 0.1, x[0] + x[1] + p[1]],
    lambda x, p, m: [m.exp(x[0]) - x[1], -x[0] - 1.5, x[1] - 1.5],
]


def solve(fun, p, rows=None, **options):
    ineq = rows and (lambda x, p: rows(x, p, jnp))
    return jg.minimize(lambda x, p: fun(x, p, jnp), LOWER, UPPER, args=(p,), ineq=ineq, **options)


def assert_near_samples(found, fun, params, rows=None):
    assert set(names(found)) == {"OPTIMAL"} and found.derivative_trusted.all()
    results = np.reshape(found.x, (-1, 2)), *(np.ravel(field) for field in (found.value, found.bound))
    for x, value, bound, p in zip(*results, params):
        least = fun(SAMPLES, p, np)[np.max(rows(SAMPLES, p, np), 0) <= 0 if rows else ...].min()
        assert bound <= least and least - 0.05 <= value <= least + 1e-9 and value == pytest.approx(fun(x, p, np))
        assert not rows or np.max(rows(x, p, np)) <= 1e-6


@contextlib.contextmanager
def no_stage_compiled(caplog):
    caplog.clear()
    with jax.log_compiles():
        yield
    assert not re.findall(r"Compiling \S*\b(?:start|advance|polish)", caplog.text)


@pytest.mark.parametrize("count", [None, pytest.param(40, marks=slow)])
def test_other_functions_of_the_same_size_compile_no_search_and_no_polish(count, caplog):
    params = np.random.default_rng(0).uniform(-1, 1, (count or 1, 2))

    def solve_all(fun):
        return jax.vmap(lambda p: solve(fun, p))(params) if count else solve(fun, params[0])

    solve_all(FUNCTIONS[0])
    with no_stage_compiled(caplog):
        for fun in FUNCTIONS:
            assert_near_samples(solve_all(fun), fun, params)


@slow
def test_so_do_other_constraints(caplog):
    p = np.array([0.3, -0.6])
    solve(FUNCTIONS[0], p, ROWS[0])
    with no_stage_compiled(caplog):
        for fun, rows in zip(FUNCTIONS, ROWS * 2):
            found = solve(fun, p, rows)
            assert_near_samples(found, fun, p[None], rows)
            y = found.multipliers
            pull = jax.grad(lambda x: fun(x, p, jnp) + y.ineq @ jnp.stack(rows(x, p, jnp)))(found.x)  # noqa: B023
            np.testing.assert_allclose(pull - y.lower + y.upper, 0, atol=1e-8)
        on_a_ring = jg.minimize(lambda x: x[0] + x[1], LOWER, UPPER, ineq=lambda x: x[0] - 1, eq=lambda x: x @ x - 2)
    assert_proved(on_a_ring, -2)
    np.testing.assert_allclose([*on_a_ring.multipliers.ineq, *on_a_ring.multipliers.eq], [0, 0.5], atol=1e-9)


@slow
def test_so_do_other_kinks_jumps_and_edges(caplog):
    cases = [  # with the minimiser, for p near 0.3
        (lambda x, p: jnp.abs(x[0] - p) + (x[1] - x[0]) ** 2 + x[0] / 2, lambda p: [p, p]),
        (lambda x, p: jnp.maximum(x[0] + x[1] ** 2, p - x[0]) - x[1] / 4, lambda p: [p / 2 - 1 / 32, 0.25]),
        (lambda x, p: jnp.where(x[0] + x[1] >= p, x @ x, 9.0), lambda p: [p / 2, p / 2]),
        (lambda x, p: 4 * jnp.sqrt(x[0] + x[1] - p) + x @ x + x[0] * x[1], lambda p: [p / 2, p / 2]),
        (lambda x, p: jnp.sort(jnp.stack([x[0], p - x[0], x[1] - 9]))[2] + x[1] ** 2, lambda p: [p / 2, 0 * p]),
    ]

    def minimiser(fun, p):
        found = jg.minimize(fun, LOWER, UPPER, args=(p,))
        return found.x, found.success & found.derivative_trusted

    minimiser(cases[0][0], 0.3)
    for fun, expected in cases:
        with no_stage_compiled(caplog):
            x, slope, trusted = jax.jvp(functools.partial(minimiser, fun), (0.3,), (1.0,), has_aux=True)
        assert trusted
        np.testing.assert_allclose([x, slope], jax.jvp(expected, (0.3,), (1.0,)), atol=1e-9)


@slow
def test_a_batch_may_mix_smooth_minima_with_those_on_a_kink():
    def solve_one(p):
        return jg.minimize(lambda x: jnp.abs(x[0] - 1) + (x[0] - p) ** 2 + (x[1] - x[0]) ** 2, LOWER, UPPER)

    p = np.linspace(0, 2, 140)  # more than a block
    found, slopes = jax.jvp(jax.vmap(solve_one), (p,), (np.ones_like(p),))
    assert found.success.all() and found.derivative_trusted.all()
    np.testing.assert_allclose(found.x.T, [np.clip(1, p - 0.5, p + 0.5)] * 2, atol=1e-9)
    np.testing.assert_allclose(slopes.x.T, [np.abs(p - 1) > 0.5] * 2, atol=1e-9)


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["outside jit", "under it"])
def test_the_edge_of_an_idle_constraint_and_edges_without_switches(wrap):
    def on_an_edge(p):
        found = jg.minimize(lambda x: x[0] + (x[1] - p) ** 2, LOWER, UPPER, ineq=lambda x: jnp.sqrt(x[0] - p) - 5)
        return found.x, found.derivative_trusted

    slopes, trusted = wrap(jax.jacfwd(on_an_edge, has_aux=True))(0.3)
    assert trusted and slopes == pytest.approx([1, 1])

    def stepped(x):
        return jnp.round(x[0]) + functools.reduce(lambda a, _: 0.99 * a + 0.001, range(80), x[1]) ** 2

    assert_proved(wrap(lambda: jg.minimize(stepped, LOWER, UPPER))(), -2)


@slow
def test_a_minimum_on_a_knot_of_a_table_is_searched_once():
    knots, heights = np.linspace(0, 1, 30), np.random.default_rng(0).normal(size=30)
    lowest, seen = heights.argmin(), []

    def solve(p, **options):
        def fun(x):
            return jnp.interp(x[0], knots, heights) + (x[1] - p * x[0]) ** 2

        return jg.minimize(fun, np.zeros(2), np.ones(2), **options)

    alone = solve(jnp.array(0.5), time_limit=60, progress=lambda nodes, value, gap: seen.append(nodes))
    assert_proved(alone, heights[lowest])
    assert seen == sorted(set(seen))
    np.testing.assert_allclose(jax.jacfwd(lambda p: solve(p).x)(0.5), [0, knots[lowest]], atol=1e-8)

    batch = jax.vmap(solve)(jnp.array([0.25, 0.5, jnp.nan]))
    assert list(batch.status) == [jg.Status.OPTIMAL, jg.Status.OPTIMAL, jg.Status.INVALID]
    np.testing.assert_allclose(batch.x[:2], knots[lowest] * np.array([[1, 0.25], [1, 0.5]]), atol=1e-8)


@slow
def test_a_rare_operation_gets_a_program_of_its_own():
    assert_proved(jg.minimize(lambda x: jnp.arctan(x[0] * x[1]), LOWER, UPPER), -np.arctan(4))

    def stepped(x):
        return jnp.searchsorted(jnp.array([-1.0, 0.5]), x, method="compare_all") - 2 * jnp.minimum(x, 0.6) + x / 8

    assert_proved(jg.minimize(stepped, -1.0, 2.0), 0.0625)


@slow
def test_nested_maps_other_axes_and_derivatives():
    def value(scale, p):
        return jg.minimize(lambda x: scale * (jnp.exp(x) - p[0] * x) + p[1], -3.0, 3.0).value

    scales, p = np.array([1.0, 2, 3]), np.array([[2.0, 3], [10, 20]])
    over_both = jax.vmap(jax.vmap(jax.value_and_grad(value), (None, 1)), (0, None))
    least = p[0] - p[0] * np.log(p[0])
    np.testing.assert_allclose(over_both(scales, p), [scales[:, None] * least + p[1], [least] * 3], atol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda s: jax.vmap(value, (0, None))(s, p[:, 0]).sum())(scales), least[0])
    np.testing.assert_allclose(jax.hessian(value, 1)(2.0, p[:, 0]), [[-1, 0], [0, 0]], atol=1e-9)
    assert jax.vmap(value, (0, None))(scales[:0], p[:, 0]).shape == (0,)


def test_a_setting_that_changes_the_function_is_not_served_the_old_one():
    key = jax.random.key(0)
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            found = jg.minimize(lambda x, key: x @ x - jax.random.normal(key, (3,))[0], LOWER, UPPER, args=(key,))
            assert_proved(found, -jax.random.normal(key, (3,))[0])


def test_overlapping_threads_leave_the_settings_as_they_were():
    name = "jax_persistent_cache_min_compile_time_secs"
    before, (first, second) = jax.config.values[name], (with_setting(name, np.inf) for _ in range(2))
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert jax.config.values[name] == np.inf
    second.__exit__(None, None, None)
    assert jax.config.values[name] == before


@slow
def test_contexts_in_which_the_stages_cannot_run():
    def value(p):
        return jg.minimize(lambda x: (x - p) ** 2 + p, -3.0, 3.0).value

    def at_compile_time(p):
        with jax.ensure_compile_time_eval():
            return value(p)

    with jax.debug_infs(True), jax.debug_nans(True):
        np.testing.assert_allclose(jax.vmap(value)(np.arange(2.0)), [0, 1], atol=1e-9)
    assert jax.jit(at_compile_time)(2.0) == pytest.approx(2)


@slow
def test_a_continuum_of_minimisers_has_no_trusted_derivative():
    def solve(a):
        return jg.minimize(lambda x: -x @ x, LOWER, UPPER, ineq=lambda x: x @ x - a)

    found = jax.vmap(solve)(a := np.linspace(0.1, 4, 12))
    assert_proved(found, -a)
    assert not found.derivative_trusted.any()


@slow
def test_so_do_sweeps_roots_and_fewer_variables(caplog):
    params = np.random.default_rng(0).uniform(-1, 1, (6, 2))

    def solve_all(fun, size):
        assert_near_samples(jg.sweep(functools.partial(solve, fun), params), fun, params)
        roots = jg.find_roots(lambda x: jnp.stack([x[0] ** size - 1, x[1] - jnp.sin(x[0])]), LOWER, UPPER)
        np.testing.assert_allclose(roots.x[roots.found, 0], [-1, 1][size % 2 :])
        found = jg.minimize(jnp.sum, np.full(size, -2.0), 2.0, ineq=lambda x: x @ x - size)
        assert_proved(found, -size)
        assert found.x.shape == found.multipliers.lower.shape == (size,) and found.derivative_trusted

    solve_all(FUNCTIONS[0], 2)
    with no_stage_compiled(caplog):
        solve_all(FUNCTIONS[1], 3)


@slow
@pytest.mark.parametrize("size", [1, 3])
def test_idle_variables_leave_a_kink_its_derivative(size):
    def solve(p):
        fun, box = lambda x: jnp.abs(x - p).sum() + x @ x / 8, np.full(size, 2.0)
        found = jg.minimize(fun, -box, box, ineq=lambda x: x @ x - 9, x0=box / 2)
        return found.x, found.derivative_trusted

    slopes, trusted = jax.jacrev(solve, has_aux=True)(0.5)
    assert trusted and slopes == pytest.approx(np.ones(size))


@slow
def test_only_a_job_that_repays_it_forms_groups_and_those_are_shared_too(caplog):
    params = np.random.default_rng(0).uniform(-1, 1, (2**16, 2))

    def mean_nodes(fun, count):
        found = jg.sweep(functools.partial(solve, fun), params[:count], chunk_size=4096)
        assert_near_samples(lanes(found, slice(4)), fun, params)
        return found.stats["steps"].mean()

    assert mean_nodes(FUNCTIONS[0], len(params)) < mean_nodes(FUNCTIONS[0], 4096) / 2
    with no_stage_compiled(caplog):
        mean_nodes(FUNCTIONS[1], len(params))
