"""Taylor models hold what JAX computes, and shrink at the rate of their degree."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches import against_jax, against_models, jax_calls
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.modelled import model_of

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "degree", "dtype"),
    [
        ("fixed solve", 2, np.float32),
        ("searchsorted", 1, np.float64),
        *(
            pytest.param(name, 1 + k % 3, np.float32 if k % 4 == 3 else np.float64, marks=slow)
            for k, name in enumerate(
                ["solve 4", "eigvalsh", "complex log", "filter", "cholesky", "take", "interp", "loop with a root"]
                + ["convolve", "gammaln", "argmax", "while"]
            )
        ),
    ],
)
def test_a_call_lies_in_its_model(name, degree, dtype):
    program = jax_calls.applied(name, against_models.CALLS[name], jax_calls.Program("x", jax_calls.LEAVES["x"]))
    with against_models.on_arrays():
        samples, faults = against_models.faults(np.random.default_rng(0), program, 64, dtype, degree)
    assert faults == [] and (samples > 100 or name == "argmax")


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_random_program_lies_in_its_model(seed):
    rng = np.random.default_rng(seed)
    program = against_models.of_call(rng, ["@ matrix", "loop", "complex exp", "rows"][seed])
    assert against_models.faults(rng, program, 64, np.float64, 2)[1] == []


def test_the_search_notices_a_false_model(monkeypatch):
    sampled, program = against_jax.sampled, jax_calls.Program("x", lambda x, data: x)
    monkeypatch.setattr(against_jax, "sampled", lambda f, *points: sampled(lambda *a: f(*a) + 1e-3, *points))
    assert against_models.faults(np.random.default_rng(0), program, 16, np.float64, 1)[1]


@pytest.mark.parametrize(
    ("degree", "taped"), [(2, False), pytest.param(3, True, marks=slow), pytest.param(4, False, marks=slow)]
)
def test_the_radius_falls_with_the_next_power_of_the_width(degree, taped):
    weights = np.random.default_rng(0).normal(size=(5, 2))

    def fun(x):
        hidden = jnp.tanh(weights @ x)
        return jnp.exp(hidden[0] * hidden[1]) / (2 + jnp.sin(hidden[2])) + jnp.logaddexp(hidden[3], hidden[4]) ** 3

    centre, widths = jnp.array([[0.3], [-0.2]]), jnp.array([2e-2, 2e-3])
    with contextlib.nullcontext() if taped else against_models.on_arrays():
        model = jax.jit(lambda box: model_of([trace(fun, centre[:, 0])], box, degree)[0])
        wide, narrow = model(Interval(centre - widths, centre + widths)).polynomial.radius[0]
    assert np.log10(wide / narrow) == pytest.approx(degree + 1, abs=0.3)


def test_the_program_grows_neither_with_the_data_nor_with_the_trips():
    def length(count, trips):
        times = np.linspace(0, 1, count)

        def fit(x):
            level = jax.lax.fori_loop(0, trips, lambda _, y: y + x[0] * y * (1 - y) / trips, x[1])
            return jnp.sum((level * jnp.exp(-x[1] * times) - times) ** 2)

        return str(jax.make_jaxpr(lambda: jg.enclose(fit, [0, 0], 1))()).count(" = ")

    assert length(200_000, 5000) < 1.2 * length(2000, 50)


@slow
def test_long_arrays_are_enclosed_slice_by_slice():
    times = np.linspace(0, 3, 50_001)
    wave = lambda x: jnp.sin(x[0] * times) * x[1]
    low, high = jg.enclose(wave, [1.0, 2.0], [1.001, 2.001])
    for corner in ([1.0, 2.0], [1.001, 2.001], [1.0, 2.001]):
        assert (low <= wave(corner)).all() and (wave(corner) <= high).all()
    assert (high - low).max() < 0.01
