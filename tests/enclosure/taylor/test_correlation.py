"""Remainders keep their correlation through layers and along loops, and the bounds stay true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_global as jg
from experiments import acas_xu
from experiments.applications import ode_fits
from experiments.searches import layered
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.form import Form, Passes, form_for
from jaxopt_global.enclosure.taylor.modelled import model_of
from tests.support import assert_proved

slow = pytest.mark.slow


def layers_of(sizes):
    rng = np.random.default_rng(0)
    return [(rng.normal(size=(a, b)) * (2 / a) ** 0.5, rng.normal(size=b) / 4) for a, b in zip(sizes, sizes[1:])]


def network(sizes, activation=jax.nn.relu):
    def fun(x):
        for weights, bias in layers_of(sizes)[:-1]:
            x = activation(x @ weights + bias)
        return x @ layers_of(sizes)[-1][0][:, 0]

    return fun


@pytest.mark.parametrize(
    ("names", "form", "dtype"),
    [
        (["masked maximum", "extremes"], Form(1, Passes.LAST), np.float64),
        pytest.param(["leaky", "guarded root", "pool"], Form(1, Passes.FULL), np.float32, marks=slow),
        pytest.param(["abs", "jump", "gather"], Form(1, Passes.LAST), np.float32, marks=slow),
        pytest.param(["gate", "softplus"], Form(2, Passes.FULL), np.float64, marks=slow),
        pytest.param(["outer", "tanh"], Form(0, Passes.FULL), np.float32, marks=slow),
    ],
)
def test_layers_lie_in_their_models_and_above_their_planes(names, form, dtype):
    rng = np.random.default_rng(0)
    values, faults = layered.faults(rng, layered.network(rng, names), 32, dtype, form)
    assert faults == [] and values > 1000


@slow
@pytest.mark.parametrize(("degree", "is_nested"), [(0, False), (2, True), (3, False)])
def test_a_loop_lies_in_its_model(degree, is_nested):
    rng = np.random.default_rng(degree)
    values, faults = layered.faults(rng, layered.simulation(rng, "tanh", is_nested), 32, np.float64, Form(degree))
    assert faults == [] and values > 1000


def test_a_constant_beside_a_maximum_counts_once():
    (first, _), (second, _) = layers_of((2, 32, 5))
    fun, box = lambda x: (jax.nn.relu(x @ first) @ second).max() + 1, Interval(*np.full((2, 2, 1), 0.5))
    lo, hi = jax.jit(lambda: model_of([trace(fun, box.lo[:, 0])], box, 1, Passes.LAST)[0].range)()
    assert lo <= fun(box.lo[:, 0]) <= hi < lo + 1e-9


@slow
def test_two_small_factors_do_not_underflow_into_one():
    (first, _), (second, _) = (map(np.float32, layer) for layer in layers_of((2, 32, 5)))
    with jax.enable_x64(False):
        fun = lambda x: jax.nn.relu(1e-20 * (1e-20 * jax.nn.relu(x @ first))) @ (1e25 * second)
        box = Interval(*np.full((2, 2, 1), 1e15, np.float32))
        lo, hi = jax.jit(lambda: model_of([trace(fun, box.lo[:, 0])], box, 1, Passes.LAST)[0].range)()
    exact = 1e-15 * np.maximum(box.lo.T @ np.float64(first), 0) @ second
    assert (lo.T <= exact).all() and (exact <= hi.T).all()


def test_the_form_follows_the_depth_and_the_kinks():
    def form(hidden, activation):
        return form_for([trace(network((3, *[32] * hidden, 1), activation), jnp.zeros(3))])

    assert [form(k, jax.nn.relu) for k in (2, 3)] == [Form(1, Passes.LAST), Form(1, Passes.FULL)]
    assert [form(k, jnp.tanh) for k in (3, 4, 7)] == [Form(2), Form(2, Passes.LAST), Form(2, Passes.FULL)]
    assert form(2, jax.nn.softplus) == Form(2)


@slow
@pytest.mark.parametrize("activation", [jax.nn.relu, jax.nn.leaky_relu])
def test_enclose_is_far_sharper_than_a_forward_model_of_a_deep_network(activation):
    fun, box = network((3, *[32] * 5, 1), activation), Interval(np.full(3, 0.1), np.full(3, 0.3))
    forward = jax.jit(lambda: model_of([trace(fun, box.lo)], Interval(*(end[:, None] for end in box)), 1)[0].range)()
    low, high = jg.enclose(fun, *box)
    values = fun(np.random.default_rng(0).uniform(*box, (2000, 3)))
    assert low <= values.min() and values.max() <= high and 4 * (high - low) < (forward.hi - forward.lo).item()


def test_rounding_does_not_grow_along_a_rotation():
    def turned(angle):
        turn = jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])
        return jax.lax.fori_loop(0, 500, lambda _, y: turn @ y, jnp.array([1.0, 0.0]))[0]

    point = jnp.array([[0.75]])
    lo, hi = jax.jit(lambda: model_of([trace(lambda x: turned(x[0]), point[0])], Interval(point, point), 0)[0].range)()
    assert lo <= np.cos(375.0) <= hi and hi - lo < 1e-10  # a remainder for each entry grows by 1.41 ** 500


@slow
def test_a_relu_network_under_a_linear_row_has_the_minimum_of_its_mixed_integer_program():
    (first, bias), (last, _) = layers_of((3, 40, 1))
    fun, big, one, none = network((3, 40, 1)), np.abs(first).sum(0) + np.abs(bias), np.eye(40), np.zeros((40, 40))
    rows = np.block([[first.T, -one, none], [-first.T, one, np.diag(big)], [0 * first.T, one, -np.diag(big)]])
    rows, sides = np.vstack([rows, np.arange(83) < 3]), np.r_[-bias, bias + big, np.zeros(40), -0.5]
    bounds = scipy.optimize.Bounds(np.r_[[-1] * 3, [0] * 80], np.r_[[1] * 3, big, [1] * 40])
    constraints, cost = scipy.optimize.LinearConstraint(rows, ub=sides), np.r_[[0] * 3, last[:, 0], [0] * 40]
    exact = scipy.optimize.milp(
        cost, integrality=np.arange(83) >= 43, bounds=bounds, constraints=constraints, options={"mip_rel_gap": 0}
    )
    solver = jg.BranchAndBound(engine="taylor", polish=False, multistart=False)
    assert_proved(jg.minimize(fun, -np.ones(3), 1.0, ineq=lambda x: x.sum() + 0.5, solver=solver), exact.fun, 1e-5)


@slow
@pytest.mark.parametrize("model", [ode_fits.simulate, ode_fits.by_tsit5])
def test_a_fit_with_fast_rates_is_proved(model):
    seen = ode_fits.simulate(jnp.array([4.0, 3.9])) + 0.02 * np.random.default_rng(0).normal(size=(60, 2))
    misfit = jax.jit(lambda rates: ode_fits.misfit(rates, seen, model))
    least = scipy.optimize.minimize(misfit, [4, 3.9], method="Nelder-Mead", tol=1e-10).fun
    solver = jg.BranchAndBound(polish=False, multistart=False)
    assert_proved(jg.minimize(misfit, [3.8, 3.8], [4.2, 4.2], solver=solver), least)


@slow
@pytest.mark.skipif(not acas_xu.FILE.exists(), reason="the outside problem sets are absent")
def test_acas_xu_is_decided_rightly():
    for case in (case for case in acas_xu.cases() if case.number == 4):
        found = jg.verify(acas_xu.margin(4), case.lower, case.upper, args=(case.layers,), max_steps=2000)
        assert found.proved == case.holds != found.refuted
