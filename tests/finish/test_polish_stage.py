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
