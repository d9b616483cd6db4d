"""The search that the instances of a large batch share."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.backend.form import ACCELERATOR, in_form
from jaxopt_global.search.groups.tree import build_tree
from tests.support import assert_proved, grid, lanes, names

slow = pytest.mark.slow
FORMS = [contextlib.nullcontext, pytest.param(lambda: in_form(ACCELERATOR), id="accelerator", marks=slow)]
COUNT = 700
ROUGH = jg.BranchAndBound(polish=False)


def wells(x, p, m=jnp):
    return (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + p[0] * x[0] + p[1] * x[1] + 0.3 * m.sin(5 * x[0] * x[1])


def assert_near_samples(solutions, least, spacing_error):
    """`least` is each instance's best feasible sample, or `inf`."""
    assert names(solutions) == ["OPTIMAL" if value < np.inf else "INFEASIBLE" for value in least]
    assert np.all(solutions.bound <= least + 1e-12)
    np.testing.assert_allclose(solutions.value, least, atol=spacing_error)


def test_each_group_holds_its_members_and_neither_outliers_nor_unwanted_rows():
    rng = np.random.default_rng(0)
    data, wanted = rng.random((1000, 3)) * [1e-6, 0, 1e6], np.arange(1000) != 7
    data[3, 0], data[7] = 1e30, np.nan
    (lo, hi), leaf = jax.tree.map(np.asarray, jax.jit(build_tree)(data, wanted))
    assert np.flatnonzero(leaf == 0).tolist() == [3, 7] and np.bincount(leaf).max() <= 8
    members, leaf = data[leaf > 0], leaf[leaf > 0]
    for group in range(1, len(lo)):
        own = members[leaf >> (len(lo).bit_length() - 1 - group.bit_length()) == group]
        assert np.array_equal([lo[group], hi[group]], [own.min(0, initial=np.inf), own.max(0, initial=-np.inf)])
    assert np.all(np.median((hi - lo)[leaf], 0) <= [0.15e-6, 0, 0.15e6])


@pytest.mark.parametrize("form", FORMS)
def test_neighbours_share_their_search_and_each_keeps_its_own_answer(form):
    rng = np.random.default_rng(0)
    p, upper, steps = rng.uniform(-1, 1, (COUNT, 2)), np.full((COUNT, 2), 2.0), np.full(COUNT, 10**6)
    upper[300:, 0] = rng.uniform(0.6, 0.7, COUNT - 300)  # a moving wall, on which many minimisers lie
    p[10:30], p[30] = p[9], 0
    p[0, 0], p[1, 1], upper[2], steps[3:5] = np.nan, 1e9, -3, [0, 1]

    def solve(p, upper, steps):
        return jg.minimize(wells, jnp.full(2, -2.0), upper, args=(p,), max_steps=steps, solver=ROUGH)

    with form():
        found = jax.jit(jax.vmap(solve))(p, upper, steps)
    least = np.array([wells(grid([-2, -2], top, 150), own, np).min() for own, top in zip(p, upper)])
    assert names(found)[:5] == ["INVALID", "OPTIMAL", "INVALID", "MAX_STEPS", "MAX_STEPS"]
    assert found.stats["steps"][3:5].tolist() == [0, 1] and np.all(found.bound[3:5] <= least[3:5])
    assert_near_samples(lanes(found, slice(5, None)), least[5:], 5e-3)
    assert np.all(found.x[5:] <= upper[5:]) and found.stats["steps"].mean() < 30  # alone, each takes about 80


@slow
def test_jumps_kinks_and_edges_that_move_with_the_data():
    def awkward(x, p, flag, m=jnp):
        step = m.where(x < p[0], 0.0, -0.4) + m.where(flag, 0.3 * x, -0.3 * x) + 0.1 * m.floor(3 * p[1]) * x
        return m.sin(4 * x) * m.abs(x - p[1]) + step + m.sqrt(x + 2 + p[0])

    rng = np.random.default_rng(1)
    p, flags = rng.uniform(-1, 1, (COUNT, 2)), rng.random(COUNT) < 0.5
    found = jax.jit(jax.vmap(lambda *args: jg.minimize(awkward, -3.0, 3.0, args=args, solver=ROUGH)))(p, flags)
    with np.errstate(invalid="ignore"):
        samples = (np.r_[-3:3:20_001j, own[0], own[1], -2 - own[0] + 1e-14] for own in p)
        least = np.array([np.nanmin(awkward(x, own, flag, np)) for x, own, flag in zip(samples, p, flags)])
    assert_near_samples(found, least, 2e-3)


@slow
@pytest.mark.parametrize("divisor", [lambda x, p: p, lambda x, p: x * p, lambda x, p: jnp.minimum(x * p, 0)])
def test_a_range_of_data_that_ends_on_a_pole(divisor):
    def fun(x, p):
        return x**2 - 10 * jnp.maximum(x - 1, 0) * jnp.tanh(x / divisor(x, p))

    solve = jax.vmap(lambda p: jg.minimize(fun, 0.5, 2.0, args=(p,), max_steps=2000, solver=ROUGH))
    found = jax.jit(solve)(np.linspace(-1, 0, COUNT))
    assert_proved(lanes(found, slice(-1)), 0.25)
    assert found.bound[-1] <= -6


@slow
def test_a_hint_is_still_the_first_point():
    def needle(x, p):
        return (x - p) ** 2 - 9 * jnp.exp(-1e12 * (x - p - 0.5) ** 2)

    p = np.linspace(-1, 1, COUNT)
    solve = jax.vmap(lambda p: jg.minimize(needle, -2.0, 2.0, args=(p,), x0=p + 0.5, max_steps=12, solver=ROUGH))
    found = jax.jit(solve)(p)
    assert np.all(found.value <= -8.75 + 1e-6) and np.all(found.bound <= -8.75)


@slow
@pytest.mark.parametrize("form", FORMS)
def test_a_ring_that_moves_with_the_data(form):
    p = np.random.default_rng(2).uniform([-1, -1, 0.5], [1, 1, 1.8], (COUNT, 3))
    p[:5, 2] = 3  # beyond the box

    def solve(p):
        return jg.minimize(wells, [-2, -2], [2, 2], args=(p,), eq=lambda x, p: x @ x - p[2] ** 2, solver=ROUGH)

    with form():
        found = jax.jit(jax.vmap(solve))(p)
    circle = np.stack([np.cos(turn := np.linspace(0, 2 * np.pi, 20_001)), np.sin(turn)])
    least = np.array([wells(own[2] * circle, own, np).min() if own[2] < 3 else np.inf for own in p])
    assert_near_samples(found, least, 1e-5)
    assert np.abs(np.hypot(*found.x.T) - p[:, 2])[5:].max() < 1e-6


@slow
def test_inequalities_that_are_slack_active_or_meet():
    def rows(x, p):
        return [p[2] - x[0] ** 2 - x[1] ** 2, x[0] + x[1] - p[3]]

    p = np.random.default_rng(3).uniform([-1, -1, 1, -1], [-0.5, -0.5, 3, 3], (COUNT, 4))
    found = jax.jit(jax.vmap(lambda p: jg.minimize(wells, [-2, -2], [2, 2], args=(p,), ineq=rows)))(p)
    x = grid([-2, -2], [2, 2], 401)
    least = np.array([wells(x[:, np.max(rows(x, own), 0) <= 0], own, np).min() for own in p])
    assert_near_samples(found, least, 0.15)
    assert np.max(rows(found.x.T, p.T)) <= 1e-6


@slow
def test_an_instance_that_is_infeasible_by_a_hair():
    def solve(p):
        return jg.minimize(lambda x: jnp.sin(x[0] * x[1]), [-2, -2], [2, 2], ineq=lambda x: x[0] + 2 + p, solver=ROUGH)

    p = np.resize([0, 1e-12, 1e-9, -1], COUNT)
    assert_proved(jax.jit(jax.vmap(solve))(p), np.where(p > 0, np.inf, -1))


@slow
def test_the_relaxations_finish_what_cheap_nodes_cannot():
    """Every point of the curve is a minimiser, and the LP of the root proves it."""

    def solve(p):
        return jg.minimize(
            lambda x: jnp.sin(x[0] * x[1] * x[2]), [0.1] * 3, [1.1] * 3, ineq=lambda x: p - x[0] * x[1] * x[2]
        )

    p = np.linspace(0.2, 0.6, COUNT)
    assert_proved(jax.jit(jax.vmap(solve))(p), np.sin(p))
