import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from tests.support import names


def test_the_local_solver_finds_feasible_minima_and_leaves_a_maximum():
    def solve(start):
        objective = lambda x: x[0] * x[3] * x[:3].sum() + x[2] + jnp.cos(x[4])  # Hock and Schittkowski's 71, and a hill
        rows = {"ineq": lambda x: 25 - x[:4].prod(), "eq": lambda x: x[:4] @ x[:4] - 40}
        return jg.minimize(objective, [1, 1, 1, 1, -4], [5, 5, 5, 5, 4], x0=start, solver=jg.SQP(polish=False), **rows)

    found = jax.vmap(solve)(np.array([[1.0, 5, 5, 1, 0], [2, 4, 3, 2, 1]]))
    assert names(found) == ["LOCAL"] * 2 and (found.bound == -np.inf).all()
    np.testing.assert_allclose(found.value, 17.0140173 - 1, atol=1e-5)
