import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from tests.support import assert_proved, lanes, names, random_polytope, stacked, vertices_in_box


def by_enumeration(G, h, cost, weights, centre, level):
    """The best of the allowed vertices, and of the boundary points between any two vertices."""
    points = vertices_in_box(G, h)
    candidates = [x for x in points if weights @ (x - centre) ** 2 >= level]
    for u, v in itertools.combinations(points, 2):
        shares = np.roots(
            [weights @ (v - u) ** 2, 2 * weights @ ((u - centre) * (v - u)), weights @ (u - centre) ** 2 - level]
        )
        candidates += [u + share.real * (v - u) for share in shares if not share.imag and 0 <= share.real <= 1]
    return min((cost @ x for x in candidates), default=np.inf)


def problems():
    """The source's first example shrunk by 4, the trap for its stopping rule, and random ones."""
    rng, flat = np.random.default_rng(1), [0, 0, 1]
    rows = [
        ([[0, 1, 0], [1, -1, 0], [-2, 1, 0], flat], [1.5, 1.5, 1.25, 0], [-6, 4, 0], [16, 64, 0], [1, 0.5, 0], 25),
        ([[2, 1, 0], flat, flat, flat], [2, 0, 0, 0], [1, 0.6, 0], [1, 1, 0], [0, 0, 0], 1),
    ]
    for _ in range(14):
        rows.append(
            (
                *random_polytope(rng, 3, 4),
                rng.uniform(0, 1, 3),
                rng.uniform(0.5, 2, 3),
                rng.uniform(0, 1, 3),
                rng.uniform(1, 5),
            )
        )
    data = stacked(rows)
    return data, np.array([by_enumeration(*row) for row in zip(*data)])


def solve_all(solver, data):
    def solve(G, h, cost, weights, centre, level):
        reverse = lambda x: weights @ (x - centre) ** 2 - level
        return jg.minimize_reverse_convex(
            lambda x: cost @ x, reverse, [0, 0, 0], 2, ineq=lambda x: G @ x - h, solver=solver
        )

    return jax.vmap(solve)(*data)


@pytest.mark.parametrize(
    "solver", [jg.EdgeSearch(), jg.VertexRanking(), *(jg.TwoPhase(variant=k) for k in range(3))], ids=str
)
@pytest.mark.usefixtures("unpolished")
def test_random_problems_against_enumeration(solver):
    data, optimum = problems()
    assert optimum[:2] == pytest.approx([-8.5, 0.6]) and np.inf in optimum
    assert_proved(solve_all(solver, data), optimum)


@pytest.mark.usefixtures("unpolished")
def test_local_descent_stays_feasible():
    data, optimum = problems()
    found = solve_all(jg.ReverseDescent(), data)
    assert names(found) == ["LOCAL" if value < np.inf else "PRECISION" for value in optimum]
    assert (found.value >= optimum - 1e-6).all() and np.isclose(found.value, optimum, atol=1e-5).mean() > 0.6


@pytest.mark.parametrize("solver", [jg.EdgeCuts(), jg.EdgeCuts(lazy=False)], ids=str)
@pytest.mark.usefixtures("unpolished")
@pytest.mark.slow
def test_the_trap_for_lazy_edge_search(solver):
    def solve(slope, bend):
        cost, reverse = lambda x: x[0] * slope + 0.8 * x[1], lambda x: bend * (x @ x - 1)
        return jg.minimize_reverse_convex(
            cost, reverse, [0, 0], [2, 10], ineq=lambda x: x[0] ** 2 - x[1], solver=solver
        )

    found, golden = jax.vmap(solve)(np.array([1, 0.1, 1]), np.array([1.0, 1, -1])), (5**0.5 - 1) / 2
    assert_proved(lanes(found, slice(2)), [0.8, 0.1 * golden**0.5 + 0.8 * golden])
    assert names(found)[2] == "NOT_CONVEX"


def test_the_default_takes_a_convex_objective_on_a_disconnected_set_and_has_derivatives():
    def value(p):
        found = jg.minimize_reverse_convex(
            lambda x: (x[0] - p) ** 2 + x[1] ** 2, lambda x: x[0] ** 2 - 1, [-2, -2], 2, ineq=lambda x: x @ x - 4
        )
        return found.value, found

    slopes, found = jax.vmap(jax.grad(value, has_aux=True))(np.array([0.25, -0.25]))
    assert_proved(found, 0.75**2)
    np.testing.assert_allclose(jnp.stack([slopes, found.multipliers.reverse[:, 0]]), [[-1.5, 1.5], [0.75, 0.75]])
