import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog, minimize

import jaxopt_global as jg
from tests.support import assert_proved, lanes, names, unpolished

RNG = np.random.default_rng(0)
A, TARGETS = RNG.normal(size=(12, 4)), RNG.normal(size=(10, 12))


def least_absolute(b):
    rows = np.block([[A, -np.eye(12)], [-A, -np.eye(12)]])
    return linprog(np.r_[np.zeros(4), np.ones(12)], rows, np.r_[b, -b], bounds=(None, None)).fun


@pytest.mark.parametrize(
    "solver",
    [
        jg.Bundle(),
        *(pytest.param(jg.ProximalPoint(optimizer=o), marks=pytest.mark.slow) for o in (None, optax.adam(0.05))),
    ],
    ids=["bundle", "plain", "optax"],
)
def test_least_absolute_deviations_on_the_whole_space(solver):
    def solve(b, bend, steps):
        return jg.minimize_convex(
            lambda x: jnp.abs(A @ x - b).sum() - bend * x @ x,
            np.full(4, -np.inf),
            np.inf,
            solver=unpolished(solver),
            max_steps=steps,
        )

    found, optimum = (
        jax.vmap(solve)(TARGETS, np.r_[np.zeros(9), 1.0], np.r_[np.full(8, 999), 3, 999]),
        list(map(least_absolute, TARGETS)),
    )
    assert_proved(lanes(found, slice(8)), optimum[:8])
    assert (
        names(found)[8:] == ["MAX_STEPS", "NOT_CONVEX"] and found.bound[8] <= optimum[8] and found.bound[9] == -np.inf
    )


@pytest.mark.parametrize("solver", [jg.Bundle(), pytest.param(jg.ProximalPoint(), marks=pytest.mark.slow)], ids=str)
def test_smooth_constraints_and_infeasibility(solver):
    def solve(b, radius):
        rows = {"ineq": lambda x: jnp.linalg.norm(x) - radius, "eq": lambda x: x.sum() - 0.2}
        return jg.minimize_convex(lambda x: jax.nn.logsumexp(A @ x - b), [-5] * 4, 5, solver=unpolished(solver), **rows)

    rows = [{"type": "ineq", "fun": lambda x: 0.09 - x @ x}, {"type": "eq", "fun": lambda x: x.sum() - 0.2}]
    optimum = [
        minimize(lambda x, b=b: np.log(np.exp(A @ x - b).sum()), np.zeros(4), constraints=rows, tol=1e-13).fun
        for b in TARGETS[:9]
    ]
    assert_proved(jax.vmap(solve)(TARGETS, np.r_[np.full(9, 0.3), 0.05]), [*optimum, np.inf], 1e-5)


def soft_threshold(x, t):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - t, 0)


@pytest.mark.parametrize(
    ("function", "settings", "centres"),
    [
        (jnp.abs, {"prox": soft_threshold}, [2.5, 1.5, 0.5, 0]),
        (lambda x: x**2 / 2, {}, 2.5 / 2 ** np.arange(4)),
        (lambda x: x**2 / 2, {"optimizer": optax.sgd(0.3)}, 2.5 / 2 ** np.arange(4)),
    ],
    ids=["own", "bundle", "optax"],
)
def test_each_step_is_a_whole_proximal_step(function, settings, centres):
    solver, problem = jg.ProximalPoint(growth=1, **settings), jg.make_problem(function, -np.inf, np.inf, x0=2.5)
    step, state = jax.jit(solver.step), jax.jit(solver.init)(problem)
    for centre in centres:
        state = step(problem, state)
        assert state.centre[0] == pytest.approx(centre, abs=1e-3)


@pytest.mark.slow
def test_a_prox_may_close_over_data_and_a_wrong_one_spoils_no_proof():
    def solve(centre, shift):
        prox = lambda x, t, c: {"u": c + soft_threshold(x["u"] - c, t) + shift}
        solver, box = jg.ProximalPoint(prox=prox, polish=False), ({"u": np.full(3, -9.0)}, 9)
        return jg.minimize_convex(lambda x, c: jnp.abs(x["u"] - c).sum() + 1, *box, args=(centre,), solver=solver)

    found = jax.vmap(solve, (None, 0))(np.array([3.0, -2, 5]), np.array([0, 0.5, np.nan]))
    assert_proved(lanes(found, slice(2)), 1)
    assert found.stats["proximal_steps"][0] == 4 and names(found)[2] == "INVALID"  # 1 + 1.5 + 2.25 < 5


@pytest.mark.slow
def test_an_optimizer_that_does_nothing_takes_no_proximal_step():
    def solve(optimizer):
        solver = jg.ProximalPoint(optimizer=optimizer, polish=False)
        return jg.minimize_convex(lambda x: jnp.sum((A @ x - TARGETS[0]) ** 2), [-5] * 4, 5, solver=solver)

    working, idle = solve(optax.sgd(0.02)), solve(optax.set_to_zero())
    for found in (working, idle):
        assert_proved(found, np.linalg.lstsq(A, TARGETS[0])[1][0])
    assert idle.stats["proximal_steps"] == 0 < working.stats["proximal_steps"]
    assert working.stats["steps"] < idle.stats["steps"]


def test_a_full_buffer_says_so_and_keeps_a_true_bound():
    found = jg.minimize_convex(
        lambda x: jnp.abs(A @ x - TARGETS[0]).sum(),
        [-5] * 4,
        5,
        solver=jg.Bundle(capacity=2, newton=False, polish=False),
        max_steps=60,
    )
    assert names(found) == ["CAPACITY"] and -np.inf < found.bound <= least_absolute(TARGETS[0]) <= found.value


@pytest.mark.slow
def test_a_function_may_call_lapack():
    solution = jg.minimize_convex(lambda x: jnp.linalg.solve(jnp.diag(x), jnp.ones(2)).sum() + x.sum(), [0.5, 0.5], 2.0)
    assert_proved(solution, 4.0)
