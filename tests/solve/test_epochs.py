"""A long search is divided among pools that steal from each other. Short epochs make small problems do the same."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.backend import waiting
from jaxopt_global.search import multistart, stealing
from jaxopt_global.solve import epochs, runners
from tests.support import names, python

slow = pytest.mark.slow
SHIFT = np.array([0.3, -0.7, 0.5, 0.1])
BOX = np.full(4, -6.0), np.full(4, 6.0)


def ripples(x, shift=SHIFT):
    """Its least value is zero, at the shift. Terms that cancel keep the enclosures wide."""
    u = x - shift
    return jnp.sum(jnp.sin(2 * u * jnp.roll(u, 1)) ** 2) + jnp.sum(x * x - 2 * x * shift + shift * shift) / 4


@pytest.fixture
def pool_counts(monkeypatch):
    """Starts the stealing early, and lists the number of pools in each epoch."""
    counts, shared_out = [], stealing.shared_out

    def counted(*args):
        counts.append(len(pools := shared_out(*args)))
        return pools

    monkeypatch.setattr(epochs, "_EPOCH", 1 / 16)
    monkeypatch.setattr(epochs, "_LASTED", 0)
    monkeypatch.setattr(stealing, "shared_out", counted)
    return counts


def on_cores(count, monkeypatch):
    for module in (epochs, runners):
        monkeypatch.setattr(module, "core_count", lambda: count)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])
def test_the_result_depends_on_neither_the_cores_nor_the_slices(x64, pool_counts, monkeypatch):
    found = []
    with jax.enable_x64(x64):
        for cores, seconds in ((1, 10.0), (3, 1e-9)):
            on_cores(cores, monkeypatch)
            monkeypatch.setattr(waiting, "_SLICE", seconds)
            found.append(jg.minimize(ripples, *BOX))
    jax.tree.map(np.testing.assert_array_equal, *found)
    assert max(pool_counts) > 2 and found[0].success and found[0].bound <= 0
    np.testing.assert_allclose(found[0].x, SHIFT, atol=2e-2)


def test_a_limit_on_steps_leaves_a_true_bound(pool_counts):
    stopped = jg.minimize(ripples, *BOX, max_steps=3000)
    assert max(pool_counts) > 1 and names(stopped) == ["MAX_STEPS"] and -np.inf < stopped.bound < 0
    assert 3000 <= stopped.stats["steps"] <= 3000 + 128 * max(pool_counts)


def test_the_multistart_is_made_in_the_thread_of_the_user(pool_counts, monkeypatch):
    threads, differentiator = [], multistart.Differentiator

    def noted(variables):
        threads.append(threading.current_thread())
        return differentiator(variables)

    monkeypatch.setattr(multistart, "Differentiator", noted)
    monkeypatch.setattr(waiting, "_SLICE", 10.0)
    on_cores(3, monkeypatch)
    jg.minimize(lambda x: ripples(x) + 0.125, *BOX, max_steps=3000)
    assert max(pool_counts) > 1 and threads == [threading.current_thread()]


@slow
def test_the_parts_of_a_small_batch_keep_their_own_results(pool_counts):
    def solve(shift):
        return jg.minimize(lambda x: ripples(x[:4], shift) + (x[4] - 1) ** 2 + shift[0], np.full(5, -6.0), 6.0)

    shifts = np.stack([SHIFT, -SHIFT, SHIFT[::-1]])
    found = jax.vmap(solve)(shifts)
    assert max(pool_counts) > 1 and found.success.all() and np.all(found.bound <= shifts[:, 0])
    np.testing.assert_allclose(found.x[:, :4], shifts, atol=1e-4)


@slow
def test_a_problem_is_infeasible_only_if_every_pool_finds_it_so(pool_counts):
    by_models = jg.BranchAndBound(engine="taylor", multistart=False)

    def blurred(x):
        return ripples(x) + jnp.sum(jnp.sin(x) ** 2 + jnp.cos(x) ** 2 - 1)

    def solve(level):
        return jg.minimize(jnp.sum, *BOX, ineq=lambda x: blurred(x) - level, solver=by_models)

    empty = solve(np.float64(-1e-3))
    assert max(pool_counts) > 1 and names(empty) == ["INFEASIBLE"]
    tiny = solve(np.float64(1e-4))
    assert tiny.success and SHIFT.sum() - 0.1 < tiny.bound < SHIFT.sum()


def test_float64_may_be_turned_on_for_one_call():
    code = "jax.config.update('jax_enable_x64', False)\nwith jax.enable_x64(True):\n"
    code += "    print(jg.minimize(lambda x: (x - 1) ** 2, -3.0, 3.0, time_limit=9).x.dtype)"
    assert python(code).communicate()[0].strip() == "float64"
