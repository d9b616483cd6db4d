import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog, minimize

import jaxopt_global as jg
from tests.support import assert_proved, lanes, names

RNG = np.random.default_rng(0)
A, TARGETS = RNG.normal(size=(12, 4)), RNG.normal(size=(10, 12))


def least_absolute(b):
    rows = np.block([[A, -np.eye(12)], [-A, -np.eye(12)]])
    return linprog(np.r_[np.zeros(4), np.ones(12)], rows, np.r_[b, -b], bounds=(None, None)).fun


@pytest.mark.usefixtures("unpolished")
@pytest.mark.parametrize(
    "solver", [jg.Bundle(), jg.ProximalPoint(optimizer=optax.adam(0.05), inner_steps=30)], ids=["bundle", "optax"]
)
def test_least_absolute_deviations_on_the_whole_space(solver):
    def solve(b, bend, steps):
        return jg.minimize_convex(
            lambda x: jnp.abs(A @ x - b).sum() - bend * x @ x,
            np.full(4, -np.inf),
            np.inf,
            solver=solver,
            max_steps=steps,
        )

    found, optimum = (
        jax.vmap(solve)(TARGETS, np.r_[np.zeros(9), 1.0], np.r_[np.full(8, 999), 6, 999]),
        list(map(least_absolute, TARGETS)),
    )
    assert_proved(lanes(found, slice(8)), optimum[:8])
    assert (
        names(found)[8:] == ["MAX_STEPS", "NOT_CONVEX"] and found.bound[8] <= optimum[8] and found.bound[9] == -np.inf
    )


@pytest.mark.usefixtures("unpolished")
def test_smooth_constraints_and_infeasibility():
    def solve(b, radius):
        rows = {"ineq": lambda x: jnp.linalg.norm(x) - radius, "eq": lambda x: x.sum() - 0.2}
        return jg.minimize_convex(lambda x: jax.nn.logsumexp(A @ x - b), [-5] * 4, 5, **rows)

    rows = [{"type": "ineq", "fun": lambda x: 0.09 - x @ x}, {"type": "eq", "fun": lambda x: x.sum() - 0.2}]
    optimum = [
        minimize(lambda x, b=b: np.log(np.exp(A @ x - b).sum()), np.zeros(4), constraints=rows, tol=1e-13).fun
        for b in TARGETS[:9]
    ]
    assert_proved(jax.vmap(solve)(TARGETS, np.r_[np.full(9, 0.3), 0.05]), [*optimum, np.inf], 1e-5)


def test_the_proximal_point_of_abs_is_soft_thresholding():
    solver, problem = jg.ProximalPoint(growth=1), jg.make_problem(jnp.abs, -np.inf, np.inf, x0=2.5)
    step, state, centres = jax.jit(solver.step), jax.jit(solver.init)(problem), []
    for _ in range(6):
        state = step(problem, state)
        centres.append(round(float(state.centre[0]), 1))
    assert list(dict.fromkeys(centres)) == [2.5, 1.5, 0.5, 0]


@pytest.mark.usefixtures("unpolished")
def test_a_full_buffer_says_so_and_keeps_a_true_bound():
    found = jg.minimize_convex(
        lambda x: jnp.abs(A @ x - TARGETS[0]).sum(),
        [-5] * 4,
        5,
        solver=jg.Bundle(capacity=2, newton=False),
        max_steps=60,
    )
    assert names(found) == ["CAPACITY"] and -np.inf < found.bound <= least_absolute(TARGETS[0]) <= found.value


def test_the_local_solver_finds_feasible_minima_and_leaves_a_maximum():
    def solve(start):
        objective = lambda x: x[0] * x[3] * x[:3].sum() + x[2] + jnp.cos(x[4])  # Hock and Schittkowski's 71, and a hill
        rows = {"ineq": lambda x: 25 - x[:4].prod(), "eq": lambda x: x[:4] @ x[:4] - 40}
        return jg.minimize(objective, [1, 1, 1, 1, -4], [5, 5, 5, 5, 4], x0=start, solver=jg.SQP(), **rows)

    found = jax.vmap(solve)(np.array([[1.0, 5, 5, 1, 0], [2, 4, 3, 2, 1]]))
    assert names(found) == ["LOCAL"] * 2 and (found.bound == -np.inf).all()
    np.testing.assert_allclose(found.value, 17.0140173 - 1, atol=1e-6)
