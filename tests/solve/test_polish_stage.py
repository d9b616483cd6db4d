import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg


@pytest.mark.parametrize("kink", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["on a tape", "on pieces"])
def test_the_polish_can_be_switched_off(kink):
    def solve(polish):
        function = lambda x: jnp.cosh(x - 0.7) + (jnp.abs(x - 0.7) if kink else 0)
        return jg.minimize(function, -2, 3, atol=0.5, solver=jg.BranchAndBound(polish=polish))

    polished, own = solve(True), solve(False)
    assert polished.success and own.success and polished.derivative_trusted and not own.derivative_trusted
    assert np.abs(polished.x - 0.7) < 1e-10 and np.abs(own.x - 0.7) > 1e-6


@pytest.mark.slow
def test_a_long_formula_with_kinks_is_polished_and_differentiated_under_jit():
    offsets = np.sin(np.arange(1.0, 42))

    def median(p):
        def distances(x):
            return sum(jnp.abs(x[0] - p * offset) for offset in offsets) + (x[1] - x[0] ** 2) ** 2

        found = jg.minimize(distances, jnp.full(2, -3.0), jnp.full(2, 3.0))
        return found.x, found.success & found.derivative_trusted

    p, middle = np.array([1.0, 2, -1.5]), np.median(offsets)
    slopes, trusted = jax.jit(jax.vmap(jax.jacfwd(median, has_aux=True)))(p)
    assert trusted.all()
    np.testing.assert_allclose(slopes, np.stack([middle + 0 * p, 2 * middle**2 * p], 1), atol=1e-9)
