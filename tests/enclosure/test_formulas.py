"""Library calls that both engines enclose by a formula, sums with a pole, and what a refusal says."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import jaxopt_global as jg

KNOTS, TABLE = np.array([0, 0.2, 0.2, 0.7, 1]), np.array([1, -2, 0.5, 3, -1.0])


def matrix(x):
    return jnp.array([[0, x[0], 1], [x[1], 2, x[0] * x[1]], [1, -1, 3]])  # no pivot may come from its corner


def calls(x):
    return {
        "solve": jnp.linalg.solve(matrix(x), jnp.arange(3.0)),
        "cholesky": jnp.linalg.cholesky(matrix(x) @ matrix(x).T),
        "interp": jnp.interp(jnp.array([x[0], x[1] - 1, x[0] + 1]), KNOTS, TABLE),
        "densities": jnp.array([stats.beta.logpdf(0.3, *x), stats.gamma.logpdf(2.0, *x), stats.norm.logcdf(-x[0] * 9)]),
    }


def test_formulas_are_sharp_at_a_point_and_hold_their_samples():
    lower, upper = np.array([[0.4, 0.9], [0.1, 0.5]]), np.array([[0.4, 0.9], [0.3, 0.6]])
    low, high = jax.jit(jax.vmap(functools.partial(jg.enclose, calls)))(lower, upper)
    values = jax.jit(jax.vmap(calls))(np.vstack([lower[0], np.linspace(lower[1], upper[1], 21)]))
    for name in values:
        np.testing.assert_allclose([low[name][0], high[name][0]], [values[name][0]] * 2, atol=1e-9, err_msg=name)
        assert (low[name][1] <= values[name][1:]).all() and (values[name][1:] <= high[name][1]).all(), name


def test_a_function_that_only_bears_the_name_of_one_of_jax_is_read_as_written():
    doubled = jax.jit(functools.wraps(special.log_ndtr)(lambda x: 2 * x))
    solve = jax.jit(functools.wraps(jnp.linalg.solve)(lambda a, b: a @ b))
    low, high = jg.enclose(lambda x: (doubled(x), solve(x * jnp.eye(2), jnp.ones(2))[0]), 3.0, 3.0)
    np.testing.assert_allclose([low, high], [[6, 3]] * 2)


def test_a_well_with_a_pole_gets_its_true_lower_end():
    def wells(r, depth):
        return 4 * (r**-12 - r**-6), depth * (2 * (1.0 / r) ** 9 - 3 * (1.0 / r) ** 6), r**-2.5 - 2 * r**-1.25

    enclose = jax.jit(jax.vmap(lambda lo, hi: jg.enclose(wells, lo, hi, args=(0.5,))[0]))
    np.testing.assert_allclose(
        np.transpose(enclose(jnp.zeros(2), jnp.array([3, 0.5]))), [[-1, -0.5, -1], wells(0.5, 0.5)], rtol=1e-9
    )


def looping(x):
    return lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x[0])


@jax.jit
def nested(x):
    return jnp.linalg.svd(jnp.outer(x, x), compute_uv=False)[0]


def vectors(x):
    return jnp.linalg.eigh(jnp.outer(x, x))[1][0, 0]


def searching(x):
    return 1.0 * jnp.searchsorted(jnp.cumsum(x), 1.5)


@pytest.mark.parametrize(
    ("fun", "call", "advice"),
    [
        (looping, "while", "fixed number of trips"),
        (nested, "svd", "eigvalsh"),
        (vectors, "eigh", "eigenvalues alone"),
        (searching, "searchsorted", "keep the table fixed"),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_refusal_names_the_users_line_and_what_to_try(fun, call, advice):
    source, first = inspect.getsourcelines(fun)
    with pytest.raises(NotImplementedError) as caught:
        jg.maximize(lambda x: 1 + fun(x), [1.0, 1.0], 2.0)
    message = str(caught.value)
    assert f"{__file__}, line {first + len(source) - 1}." in message
    assert call in message and advice in message and "jg.SQP()" in message
