import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.core.solver import iterate
from tests.support import assert_proved, lanes, names, random_polytope, stacked, unpolished, vertices_in_box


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
            lambda x: cost @ x, reverse, [0, 0, 0], 2, ineq=lambda x: G @ x - h, solver=unpolished(solver)
        )

    return jax.vmap(solve)(*data)


@pytest.mark.parametrize(
    "solver",
    [
        jg.EdgeSearch(),
        jg.VertexRanking(),
        jg.TwoPhase(),
        *(pytest.param(jg.TwoPhase(variant=k), marks=pytest.mark.slow) for k in (1, 2)),
    ],
    ids=str,
)
def test_random_problems_against_enumeration(solver):
    data, optimum = problems()
    assert optimum[:2] == pytest.approx([-8.5, 0.6]) and np.inf in optimum
    assert_proved(solve_all(solver, data), optimum)


def test_local_descent_stays_feasible():
    data, optimum = problems()
    found = solve_all(jg.ReverseDescent(), data)
    assert names(found) == ["LOCAL" if value < np.inf else "PRECISION" for value in optimum]
    assert (found.value >= optimum - 1e-6).all() and np.isclose(found.value, optimum, atol=1e-5).mean() > 0.6


@pytest.mark.parametrize("solver", [jg.EdgeCuts(), jg.EdgeCuts(lazy=False)], ids=str)
@pytest.mark.slow
def test_the_trap_for_lazy_edge_search(solver):
    def solve(slope, bend):
        cost, reverse = lambda x: x[0] * slope + 0.8 * x[1], lambda x: bend * (x @ x - 1)
        return jg.minimize_reverse_convex(
            cost, reverse, [0, 0], [2, 10], ineq=lambda x: x[0] ** 2 - x[1], solver=unpolished(solver)
        )

    found, golden = jax.vmap(solve)(np.array([1, 0.1, 1]), np.array([1.0, 1, -1])), (5**0.5 - 1) / 2
    assert_proved(lanes(found, slice(2)), [0.8, 0.1 * golden**0.5 + 0.8 * golden])
    assert names(found)[2] == "NOT_CONVEX"


@pytest.mark.slow
def test_the_default_takes_a_convex_objective_on_a_disconnected_set_and_has_derivatives():
    def value(p):
        found = jg.minimize_reverse_convex(
            lambda x: (x[0] - p) ** 2 + x[1] ** 2, lambda x: x[0] ** 2 - 1, [-2, -2], 2, ineq=lambda x: x @ x - 4
        )
        return found.value, found

    slopes, found = jax.vmap(jax.grad(value, has_aux=True))(np.array([0.25, -0.25]))
    assert_proved(found, 0.75**2)
    np.testing.assert_allclose(jnp.stack([slopes, found.multipliers.reverse[:, 0]]), [[-1.5, 1.5], [0.75, 0.75]])


@pytest.mark.slow
def test_vertex_ranking_visits_few_of_a_million_vertices():
    """The second lane lies on an equality, and its cheapest vertex is degenerate."""
    cost = np.linspace(1, 2, 20)

    def solve(tied):
        rows = {"eq": lambda x: tied * (x[0] - x[1]), "ineq": lambda x: tied * (x[2] - x[3] - x[0])}
        solver = jg.VertexRanking(polish=False)
        return jg.minimize_reverse_convex(
            lambda x: cost @ x, lambda x: x @ x - 1.25, np.zeros(20), 1, solver=solver, **rows
        )

    found = jax.vmap(solve)(np.array([0.0, 1]))
    assert_proved(found, [cost[0] + cost[1] / 2, min((cost[0] + cost[1]) * 0.625**0.5, cost[3] + cost[2] / 2)])
    assert (found.stats["vertices"] < 100).all()


@pytest.mark.slow
def test_a_full_frontier_keeps_a_true_bound():
    data, optimum = problems()
    found = solve_all(jg.VertexRanking(capacity=2), data)
    assert "CAPACITY" in names(found) and (found.bound <= optimum + 1e-8).all()


@pytest.mark.slow
def test_phase_two_starts_from_a_simplex_at_the_boundary_point():
    """Outside the unit disc, phase 1 ends at (0, 1) or (1, 0)."""
    convex = jg.make_problem(lambda x: x[0] + 0.6 * x[1], [0, 0], 2)
    reverse = jg.make_problem(jnp.sum, [0, 0], 2, ineq=lambda x: x @ x - 1).ineq
    whole = jg.make_problem(lambda x: x[0] + 0.6 * x[1], [0, 0], 2, ineq=lambda x: 1 - x @ x)
    problem, solver = dataclasses.replace(whole, parts={"convex": convex, "reverse": reverse}), jg.TwoPhase()
    state = jax.jit(lambda problem: iterate(solver, problem))(problem)
    assert state.value == pytest.approx(0.6) and state.descents >= 1
    np.testing.assert_allclose(state.polytope.points[0], [0, 1], atol=1e-5)


@pytest.mark.slow
def test_the_complete_form_of_reverse_descent_leaves_a_kink():
    """Outside a square, from its corner. Each lane gains on one side of the corner only."""

    def solve(centre, complete):
        distance, solver = lambda x: jnp.sum((x - centre) ** 2), jg.ReverseDescent(complete=complete, polish=False)
        return jg.minimize_reverse_convex(
            distance, lambda x: jnp.abs(x).max() - 1, [-2, -2], 2, x0=[1, 1], solver=solver
        )

    centres = np.array([[0.9, 0.2], [0.2, 0.9]])
    complete, simple = (jax.vmap(lambda c, k=k: solve(c, k))(centres) for k in (True, False))
    np.testing.assert_allclose(complete.value, 0.01, atol=1e-6)
    assert complete.stats["all_sides"].all() and simple.value.max() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("variant", [0, 1])
def test_a_point_that_rounding_rejects_is_no_proof_of_infeasibility(variant):
    def solve(scale):
        rows = lambda x: scale * jnp.stack([1.3 * x[0] - x[1] - 0.1, 1.5 * x[1] - 3 * x[0] - 0.1])
        cost, solver = lambda x: 0.8 * x[0] + 0.9 * x[1], jg.TwoPhase(variant=variant, polish=False)
        return jg.minimize_reverse_convex(cost, lambda x: x @ x - 1, [0, 0], 2, ineq=rows, solver=solver)

    found = jax.vmap(solve)(np.logspace(0, 12, 25))
    assert set(names(found)) == {"OPTIMAL", "PRECISION"} and (found.bound <= found.value[0] + 1e-6).all()
