import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_global as jg
from tests.support import assert_proved, grid, lanes, names

INF = np.inf


def energy(x, p, m=jnp):
    return (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + p[0] * x[0] + p[1] * x[1] + 0.3 * m.sin(5 * x[0] * x[1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sweep_agrees_with_a_grid_and_bad_lanes_stay_alone(dtype):
    params, upper = np.random.default_rng(0).normal(size=(40, 2)).astype(dtype), np.full((40, 2), 2, dtype)
    params[0, 0], upper[1, 0], steps = np.nan, -3, np.where(np.arange(40) == 2, 3, 10**6)

    def solve(p, upper, steps):
        return jg.minimize(energy, -2, upper, args=(p,), max_steps=steps)

    nested = jax.jit(jax.vmap(jax.vmap(solve)))(*(a.reshape(4, 10, *a.shape[1:]) for a in (params, upper, steps)))
    found = jax.tree.map(lambda a: a.reshape(40, *a.shape[2:]), nested)
    least = np.array([energy(grid([-2, -2], [2, 2], 500), p, np).min() for p in params])
    assert names(found) == ["INVALID", "INVALID", "MAX_STEPS"] + ["OPTIMAL"] * 37
    assert found.x.dtype == found.value.dtype == dtype
    assert (found.bound[2:] <= least[2:]).all() and (found.value[3:] <= least[3:] + 1e-5).all()
    np.testing.assert_allclose(found.value[3:], energy(found.x.T, params.T, np)[3:], atol=1e-5)


@jax.custom_jvp
def lying(x):
    return -x


lying.defjvp(lambda primals, tangents: (lying(*primals), tangents[0]))

AWKWARD = {  # a function, its interval, and its infimum
    "edge of a domain": (lambda x: jnp.sqrt(x - 0.25) + x, -1, 1, 0.25),
    "infinite slope at a bound": (lambda x: x**0.2, 0, 1, 0),
    "x log x": (lambda x: x * jnp.log(x), -1, 2, -1 / np.e),
    "kink": (lambda x: jnp.abs(x - 0.3) - 0.5 * x, -1, 1, -0.15),
    "jump": (lambda x: x + jnp.where(x < 0.5, 1, 0), 0, 1, 0.5),
    "stairs": (lambda x: x - 2 * jnp.floor(x), 0, 2.5, -2),
    "narrow well": (lambda x: x**2 - 3 * jnp.exp(-1e12 * (x - 0.7) ** 2), -1, 1, -2.51),
    "whole line": (lambda x: x**4 - 2 * x**2, -INF, INF, -1),
    "huge box": (lambda x: (x - 3) ** 2, -1e300, 1e300, 0),
    "fixed": (jnp.cos, 1, 1, np.cos(1)),
    "flat": (lambda x: 0 * x + 2, -1, 1, 2),
    "false derivative rules": (lambda x: lying(x) - lax.stop_gradient(x), 0, 1, -2),
    "comparison with NaN": (lambda x: jnp.where(jnp.sqrt(x) < 9, 0, -1), -1, 1, -1),
    "nowhere defined": (jnp.log, -2, -1, INF),
    "pole": (lambda x: 1 / (x - 0.1), -1, 1, -INF),
    "no lower limit": (lambda x: x, -INF, 0, -INF),
}


@pytest.mark.slow
def test_awkward_functions():
    functions, lower, upper, optimum = zip(*AWKWARD.values())
    branches = [lambda x, f=f: 1.0 * f(x) for f in functions]

    def solve(k, lower, upper):
        return jg.minimize(lambda x: lax.switch(k, branches, x), lower, upper, max_steps=20_000)

    found = jax.jit(jax.vmap(solve))(np.arange(len(lower)), np.array(lower, float), np.array(upper, float))
    assert_proved(lanes(found, slice(-2)), optimum[:-2])
    assert not found.success[-2:].any() and (found.bound[-2:] == -INF).all()


def test_pytrees_separability_and_no_second_compilation(caplog):
    def solve(shift):
        rastrigin = lambda v: jnp.sum(v**2 - 10 * jnp.cos(2 * jnp.pi * v) + 10)
        return jg.minimize(
            lambda x, scale: rastrigin(x["a"] - shift) + scale * (x["b"] - 1) ** 2,
            {"a": -5 * np.ones(20), "b": 2},
            5,
            args=(float(shift[0]),),
        )

    solve(np.ones(20))
    with jax.log_compiles():
        found = solve(np.linspace(2, -2, 20))
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert_proved(found, 2)
    np.testing.assert_allclose(found.x["a"], np.linspace(2, -2, 20), atol=1e-9)
    assert found.multipliers.lower["b"] == pytest.approx(4) and found.stats["steps"] < 5000


def test_a_hard_instance_fills_only_its_own_share_of_the_pool():
    def solve(roughness):
        ripples = lambda x: (
            x[0]
            + x[1]
            + 1e-9 * roughness * jnp.sin(x[0] * x[1])
            + roughness * (jnp.sin(99 * x[0] * x[1]) ** 2 + jnp.cos(99 * x[0] * x[1]) ** 2)
        )
        return jg.minimize(ripples, [0, 0], [9, 9], solver=jg.BranchAndBound(capacity=20), max_steps=3000)

    found = jax.vmap(solve)(np.array([0, 1e3, 0, 1e3, 1e3, 0]))
    assert [name == "OPTIMAL" for name in names(found)] == [True, False, True, False, False, True]
    assert "CAPACITY" in names(found) and (found.bound <= np.array([0, 1e3, 0, 1e3, 1e3, 0])).all()
