"""A large batch is divided by its size alone, and its chunks go to all the cores."""

import importlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.backend import batch
from jaxopt_global.solve import chunks
from tests.support import assert_proved, names

slow = pytest.mark.slow
PARAMS = np.random.default_rng(0).uniform(-1, 1, (9000, 2))


def wells(p, **options):
    """Its least value is zero, at `p`."""
    return jg.minimize(lambda x: (x - p) @ (x - p) + jnp.sin(4 * (x - p).prod()) ** 2, [-2, -2], [2, 2], **options)


def nearest(p):
    return jg.solve_qp(np.eye(2), -p, lb=0, ub=0.5)


def on_cores(count, monkeypatch):
    for module in (chunks, importlib.import_module("jaxopt_global.sweeps.sweep")):
        monkeypatch.setattr(module, "core_count", lambda: count)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])
@pytest.mark.parametrize(("solve", "lower", "upper"), [(nearest, 0, 0.5), pytest.param(wells, -2, 2, marks=slow)])
def test_the_results_have_the_same_bits_on_any_number_of_cores(solve, lower, upper, x64, monkeypatch):
    found = []
    with jax.enable_x64(x64):
        for count in (3, 1):
            on_cores(count, monkeypatch)
            found += [jax.vmap(solve)(PARAMS), jg.sweep(solve, PARAMS)]
    jax.tree.map(np.testing.assert_array_equal, found[:2], found[2:])
    for solutions in found[:2]:
        assert solutions.success.all() and solutions.x.dtype == (np.float64 if x64 else np.float32)
        np.testing.assert_allclose(solutions.x, PARAMS.clip(lower, upper), atol=1e-3)


@slow
def test_the_chunks_share_one_limit_and_one_report(monkeypatch):
    on_cores(2, monkeypatch)
    reports = []

    def report(nodes, value, gap):
        reports.append((nodes, gap, threading.current_thread()))

    whole = jax.vmap(lambda p: wells(p, progress=report))(PARAMS[:8192])
    nodes, gaps, threads = zip(*reports)
    assert nodes[-1] == whole.stats["steps"].sum() and gaps[-1] < 1e-5 and set(threads) == {threading.current_thread()}
    cut = jax.vmap(lambda p: wells(p, time_limit=0))(PARAMS)
    assert names(cut).count("MAX_STEPS") > 8000 and np.all(cut.bound <= 0)


@slow
def test_derivatives_pass_through_the_chunks():
    slopes = jax.grad(lambda params: jax.vmap(nearest)(params).x.sum())(PARAMS)
    np.testing.assert_allclose(slopes, (PARAMS > 0) & (PARAMS < 0.5), atol=1e-9)


@slow
def test_under_jit_a_cpu_maps_over_a_part_at_a_time(monkeypatch):
    monkeypatch.setattr(batch, "MAPPED_TOGETHER", 16)
    found = jax.jit(jax.vmap(wells))(PARAMS[:50])
    assert_proved(found, 0)
    np.testing.assert_allclose(found.x, PARAMS[:50], atol=1e-6)


def test_a_batch_of_empty_costs_is_refused_by_name():
    for solve in (lambda q: jg.solve_qp(np.zeros((0, 0)), q), jg.solve_lp):
        with pytest.raises(ValueError, match="must be a vector with at least one entry"):
            jax.vmap(solve)(np.zeros((3, 0)))
