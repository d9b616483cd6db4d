import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches.jax_calls import same
from jaxopt_global.semi_infinite import minimize_semi_infinite as entry
from jaxopt_global.semi_infinite.chebyshev import chebyshev_centre
from tests.support import assert_proved, lanes, names, unpolished


def first_example(x, t):
    return 5 * jnp.sin(jnp.pi * jnp.sqrt(t)) / (1 + t**2) * x[0] ** 2 - x[1]


EXAMPLES = {  # objective, constraint, upper bounds, lower bounds, last index
    "Tichatschke and Nebeling": (
        lambda x: (x[0] - 2) ** 2 + (x[1] - 0.2) ** 2,
        first_example,
        [-1, 0, 0],
        [1, 0.2, 0],
        8,
    ),
    "tangent": (
        lambda x: x[0] + x[1] / 2 + x[2] / 3,
        lambda x, t: jnp.tan(t) - x[0] - x[1] * t - x[2] * t**2,
        [-2] * 3,
        [2] * 3,
        1,
    ),
    "spike": (lambda x: x[0], lambda x, t: jnp.exp(-1e10 * (t - 0.61234) ** 2) - x[0], [-2, 0, 0], [2, 0, 0], 1),
    "infeasible": (lambda x: x[0] ** 2, lambda x, t: 1 + t - x[0], [0, 0, 0], [1.5, 0, 0], 1),
    "no Slater point": (lambda x: x[0], lambda x, t: t * x[0] ** 2, [-1, 0, 0], [1, 0, 0], 1),
    "Polak and He": (
        lambda x: x @ x,
        lambda x, t: x[0] + x[1] * jnp.exp(x[2] * t) + jnp.exp(2 * t) - 2 * jnp.sin(4 * t),
        [-2] * 3,
        [2] * 3,
        1,
    ),
}


@pytest.mark.parametrize("solver", [jg.Exchange(), jg.CentralCuttingPlane()], ids=["exchange", "central"])
@pytest.mark.slow
def test_the_worked_examples(solver):
    objectives, constraints, *boxes = zip(*EXAMPLES.values())

    def solve(k, lower, upper, last):
        chosen = lambda functions: lambda *inputs: jax.lax.switch(k, functions, *inputs)
        return jg.minimize_semi_infinite(chosen(objectives), chosen(constraints), lower, upper, 0, last, solver=solver)

    found = jax.vmap(solve)(np.arange(6), *(np.array(part, float) for part in boxes))
    assert_proved(lanes(found, slice(4)), [3.221175038958724, 0.6490420932966572, 1, np.inf])
    assert found.bound[4] <= 0 and (not found.success[4] or abs(found.value[4]) < 1e-5)
    assert names(found)[5] == "NOT_CONVEX"
    weights, indices = found.multipliers.weights[1], found.multipliers.indices[1]
    np.testing.assert_allclose([weights[np.abs(indices - t) < 1e-5].sum() for t in (1 / 3, 1)], [0.75, 0.25], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jg.Exchange(), jg.CentralCuttingPlane()], ids=["exchange", "central"])
def test_a_method_on_its_own(solver):
    objective, constraint, lower, upper, last = EXAMPLES["tangent"]
    found = jg.minimize_semi_infinite(objective, constraint, lower, upper, 0, last, solver=unpolished(solver))
    assert_proved(found, 0.6490420932966572)
    assert not found.derivative_trusted
    if type(solver) is jg.CentralCuttingPlane:
        own, t = found.stats, np.linspace(0, 1, 100_001)
        assert (own["incumbent"] == found.x).all() and constraint(found.x, t).max() <= own["incumbent_violation"] < 0
        weights = [own["cut_weights"][np.abs(own["cut_indices"][:, 0] - t) < 1e-2].sum() for t in (1 / 3, 1)]
        np.testing.assert_allclose(weights, [0.75, 0.25], atol=1e-2)


@pytest.mark.slow
def test_two_indices_two_families_an_ordinary_row_and_derivatives():
    """The support function of an ellipsoid's cap: the constraint is x0 >= p^2 / 4 + x1^2 / 4, at a moving index."""

    def solve(p):
        families = lambda x, t: [p * t[0] + x[1] * t[1] - t @ t - x[0], t[0] - x[0] - 9]
        found = jg.minimize_semi_infinite(
            lambda x: x[0] - p * x[1], families, [-5, -5, 0], 5, [-2, -2], [2, 2], eq=lambda x: x[2] - x[1]
        )
        return jnp.append(found.x, found.value), found

    moves, found = jax.jit(jax.jacrev(solve, has_aux=True))(0.8)
    assert_proved(found, -0.75 * 0.64)
    np.testing.assert_allclose(moves, [2.5 * 0.8, 2, 2, -1.5 * 0.8], atol=1e-6)


@pytest.mark.slow
def test_neither_rounding_in_x_nor_another_familys_nan_hides_a_violation():
    constraints = [
        lambda x, t: jnp.stack([1e20 * (1 - jnp.cos(x)) - 1 - t, -1]),  # plain floats lose a violation of 49
        lambda x, t: jnp.stack([x - 2 + 1.5 * jnp.exp(-1e8 * (t - 0.3) ** 2), jnp.sqrt(t - 0.5) - 9]),
        lambda x, t: jnp.stack([x - 2 + 1.5 * jnp.exp(-1e8 * (t - 0.7) ** 2), jnp.sqrt(t - 0.5) - 9]),
        lambda x, t: jnp.stack([jnp.sqrt(x + jnp.exp(50 - x) - jnp.exp(50 - x)) - 1 - t, -1]),  # defined only in floats
        lambda x, t: jnp.stack([jnp.log(t - 0.45) - 9, x + t - 1.5]),
        lambda x, t: jnp.stack([same(x, 1.0) + t - 1.5, -1]),
        lambda x, t: jnp.stack([same(x, 1.001) + t - 1.5, -1]),
    ]

    def solve(k, lower, upper):
        chosen = lambda x, t: jax.lax.switch(k, constraints, x, t)
        return jg.minimize_semi_infinite(jnp.negative, chosen, lower, upper, 0.0, 1.0, solver=jg.Exchange())

    found = jax.jit(jax.vmap(solve))(
        np.arange(7), np.array([1e-9, 0, 0, -2, 0, 0, 0]), np.array([5e-9, 1, 1, -1, 1, 1, 1])
    )
    assert found.value[0] == found.value[3] == np.inf
    assert_proved(lanes(found, np.array([1, 2, 4, 5])), -0.5)
    assert found.derivative_trusted[5:].tolist() == [True, False]


def test_the_dyadic_search_reproduces_the_printed_run(monkeypatch):
    monkeypatch.setattr(entry, "solve", lambda task, problem, watch: problem)
    problem = jg.minimize_semi_infinite(EXAMPLES["Tichatschke and Nebeling"][0], first_example, [-1, 0], [1, 0.2], 0, 8)
    solver = jg.CentralCuttingPlane(level=4, objective_range=(1, 9.04), rescale=False, dyadic_levels=9)
    step, state, steps = jax.jit(solver.step), jax.jit(solver.init)(problem), 0
    while state.radius > 1e-10 and steps < 500:
        state, steps = step(problem, state), steps + 1
    assert state.value == pytest.approx(3.2211002, abs=1e-7)  # which is infeasible between the grid's points
    # The printed run took 160 steps; a centre need not be unique, so the count depends on the LP solver.
    assert 145 <= steps <= 175 and state.cuts.live.sum() <= 5


def test_chebyshev_centres():
    rows = np.array(
        [[[-1, 0], [0, -1], [3, 4], [0, 0]], [[-1, 0], [1, 0], [0, -1], [0, 1]], [[-1, 0], [1, 0], [0, -1], [0, 1]]]
    )
    centres, radii = jax.vmap(chebyshev_centre)(rows, np.array([[0, 0, 12, 1], [0, 4, 0, 2], [-2, 1, 0, 2]]))
    np.testing.assert_allclose(radii, [1, 1, -0.5])
    np.testing.assert_allclose(centres[0], [1, 1])
