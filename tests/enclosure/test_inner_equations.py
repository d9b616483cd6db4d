"""A function that solves an equation inside is refused with its own line, and with the rewrite that works."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax

import jaxopt_global as jg
from tests.support import assert_proved


def cubic(z, x):
    return z**3 + x[0] * z - x[1]


def newton(residual, z):
    return lax.while_loop(lambda z: abs(residual(z)) > 1e-9, lambda z: z - residual(z) / jax.grad(residual)(z), z)


@pytest.mark.parametrize(
    "root",
    [
        lambda x: jnp.roots(jnp.array([1, 0, x[0], -x[1]]), strip_zeros=False).real.max(),
        lambda x: optimistix.root_find(cubic, optimistix.Newton(1e-9, 1e-9), 1.0, x, throw=False).value,
        lambda x: lax.custom_root(lambda z: cubic(z, x), 1.0, newton, lambda linear, y: y / linear(1.0)),
    ],
)
def test_the_refusal_names_the_line_and_the_rewrite(root):
    line = inspect.getsourcelines(root)[1]
    with pytest.raises(
        NotImplementedError, match=rf"test_inner_equations.py, line {line}\. .* one more variable.* eq="
    ):
        jg.minimize(root, np.ones(2), 2.0)


@pytest.mark.slow
def test_the_rewrite_is_proved():
    found = jg.minimize(lambda v: v[2], [1, 1, 0], [2, 2, 2], eq=lambda v: cubic(v[2], v))
    assert_proved(found, np.roots([1, 0, 2, -1]).real.max())
