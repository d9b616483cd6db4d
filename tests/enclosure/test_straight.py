"""Graphs as straight-line code, against the tape that a CPU walks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.backend.form import ACCELERATOR, in_form
from jaxopt_global.enclosure.graph import schedule
from tests.support import optimised

TIMES = np.linspace(0, 3, 300)


def fit(x, count=300):
    residuals = x[0] * jnp.sin(x[1] * TIMES[:count]) - TIMES[:count]
    return jnp.array(
        [jnp.mean(residuals**2) - 2 * jnp.abs(residuals[::7]).sum() + x[0], jnp.exp(residuals[3]), x[1], 2]
    )


@pytest.mark.parametrize("way", ["by sources", "by levels", "as a tape"])
def test_each_schedule_encloses_what_the_tape_does(way, monkeypatch):
    lower = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    ends = lower, lower + np.geomspace(1e-12, 3, 20)[:, None]
    enclose = jax.vmap(lambda lo, hi: jg.enclose(fit, lo, hi))
    expected, grouped = jax.jit(enclose)(*ends), schedule._grouped
    if way == "by levels":
        monkeypatch.setattr(schedule, "_grouped", lambda *args: grouped(*args[:-1], False))
    elif way == "as a tape":
        monkeypatch.setattr(schedule, "_MOST_GROUPS", 0)
    jax.clear_caches()
    with in_form(ACCELERATOR):
        np.testing.assert_allclose(jax.jit(enclose)(*ends), expected, atol=1e-10)
        assert "cond" not in str(jax.make_jaxpr(enclose)(*ends)).replace("cond_", "")


def test_the_code_does_not_grow_with_the_data():
    with in_form(ACCELERATOR):
        short, long = (
            len(
                jax.jit(lambda lo, n=n: jg.enclose(lambda x: fit(x, n), lo, lo + 1))
                .lower(np.zeros(2))
                .as_text()
                .split("\n")
            )
            for n in (70, 210)
        )
    assert long < 1.1 * short


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("half", [20, 301])
def test_a_long_sum_holds_under_cancellation_overflow_and_infinity(dtype, half):
    rng, huge = np.random.default_rng(0), np.finfo(dtype).max
    terms = (rng.normal(size=(400, 2 * half)) * 10.0 ** rng.integers(-30, 30, (400, 1))).astype(dtype)
    terms[:100, half:], terms[100:150], terms[150:200, :9] = -terms[:100, :half], abs(terms[100:150]) * 0, huge / 2
    terms[175:200, 9:18] = -huge / 2
    upper = np.where(rng.random(terms.shape) < 0.1 / half, np.inf, terms).astype(dtype)
    with in_form(ACCELERATOR):
        low, high = map(np.asarray, optimised(jax.vmap(lambda *box: jg.enclose(jnp.sum, *box)))(terms, upper))
    assert (low <= terms.sum(1, np.longdouble)).all() and (upper.sum(1, np.longdouble) <= high).all()
    assert (low[100:150] == 0).all()
