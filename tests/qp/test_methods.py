import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxopt_global as jg
from jaxopt_global.qp.certificate import boxed_bound
from jaxopt_global.qp.dual_simplex import RoughDualSimplex
from jaxopt_global.qp.problem import make_qp
from tests.support import lanes, names, stacked

N, M, E, INF = 4, 4, 2, np.inf


def random_problem(seed, rank):
    """Whole-number ones are degenerate. Some have zero, repeated or dependent rows, and some are badly scaled."""
    rng = np.random.default_rng(seed)
    draw = lambda *shape: rng.integers(-2, 3, shape).astype(float) if seed % 2 else rng.normal(size=shape)
    factor, G, A, x = draw(N, N) * (np.arange(N) < rank), draw(M, N), draw(E, N), draw(N)
    if seed % 5 == 0:
        G[1], G[2], A[1] = G[0], 0, 2 * A[0]
    h = np.where(rng.random(M) < 0.2, INF, G @ x + np.abs(draw(M)) * (rng.random(M) < 0.6) - 3 * (seed % 7 == 0))
    lb, ub = (
        np.where(rng.random(N) < share, x + sign * np.abs(draw(N)), sign * INF) for share, sign in ((0.5, -1), (0.2, 1))
    )
    return factor @ factor.T, draw(N), G, h, A, A @ x, lb, ub


def rescaled(seed, P, q, G, h, A, b, lb, ub):
    rng = np.random.default_rng(seed)
    unit, rows = 10 ** rng.uniform(-3, 3, (2, N)) if seed % 3 == 0 else np.ones((2, N))
    return P * unit * unit[:, None], q * unit, G * unit * rows[:, None], h * rows, A * unit, b, lb / unit, ub / unit


def reference(P, q, G, h, A, b, lb, ub):
    """HiGHS decides feasibility and boundedness. The optimum is the best stationary point of any face."""
    rows, sides = np.vstack([G, np.eye(N), -np.eye(N)]), np.concatenate([h, ub, -lb])
    rows, sides = rows[sides < INF], sides[sides < INF]
    if linprog(0 * q, rows, sides, A, b, bounds=(None, None)).status == 2:
        return INF
    if linprog(q, rows, 0 * sides, np.vstack([A, P]), np.zeros(E + N), bounds=(-1, 1)).fun < -1e-9:
        return -INF
    best = INF
    for face in itertools.chain.from_iterable(itertools.combinations(range(len(sides)), k) for k in range(N + 1)):
        C, d = np.vstack([A, rows[list(face)]]), np.concatenate([b, sides[list(face)]])
        x = np.linalg.lstsq(np.block([[P, C.T], [C, np.zeros((len(C), len(C)))]]), np.concatenate([-q, d]))[0][:N]
        if (rows @ x <= sides + 1e-9).all() and np.abs(A @ x - b).max() < 1e-9:
            best = min(best, x @ P @ x / 2 + q @ x)
    return best


@functools.cache
def batch(ranks):
    problems = [random_problem(seed, ranks[seed // 2 % len(ranks)]) for seed in range(90)]
    return stacked(rescaled(seed, *problem) for seed, problem in enumerate(problems)), np.array(
        [reference(*p) for p in problems]
    )


def check(found, data, optimum):
    P, q, G, h, A, b, lb, ub = data
    assert names(found) == [{INF: "INFEASIBLE", -INF: "UNBOUNDED"}.get(value, "OPTIMAL") for value in optimum]
    np.testing.assert_allclose(found.value, optimum, rtol=1e-7, atol=1e-7)
    y = found.multipliers
    force = np.einsum("km,kmn->kn", y.ineq, G) + np.einsum("km,kmn->kn", y.eq, A) + y.upper - y.lower
    gradient, solved = np.einsum("kij,kj->ki", P, found.x) + q, np.isfinite(optimum)
    assert (np.abs(gradient + force) <= 1e-6 * (1 + np.abs(q) + np.abs(gradient)))[solved].all() and (y.ineq >= 0).all()
    assert (np.einsum("kn,kn->k", q, found.stats["ray"])[optimum == -INF] < 0).all()
    price = sum(
        np.sum(w * np.nan_to_num(side, posinf=0, neginf=0), 1)
        for w, side in ((y.ineq, h), (y.eq, b), (y.upper, ub), (-y.lower, lb))
    )
    assert (price[optimum == INF] < 0).all()


@pytest.mark.parametrize("solver", [None, jg.AdaptiveMethod(long_step=False), jg.SupportMethod(), jg.Wolfe()], ids=str)
def test_random_qps_with_bad_lanes_and_early_stops(solver):
    data, optimum = batch((4, 2, 1, 0))
    assert {INF, -INF} < set(optimum)
    solve = jax.jit(jax.vmap(lambda steps, *data: jg.solve_qp(*data, solver=solver, max_steps=steps)))
    check(solve(np.full(90, 500), *data), data, optimum)
    assert (
        solve(np.arange(90) % 5, *data).bound <= optimum + 1e-9 * np.nan_to_num(1 + np.abs(optimum), posinf=0)
    ).all()

    spoiled = [array.copy() for array in data]
    spoiled[0][0], spoiled[0][1], spoiled[1][2, 0] = np.diag([1, 1, 1, -1e-3]), np.triu(np.ones((N, N))), np.nan
    spoiled[6][3], spoiled[7][3], spoiled[3][4, 0] = 1, 0, -INF
    found = solve(np.full(90, 500), *spoiled)
    assert names(found)[:5] == ["NOT_CONVEX", "INVALID", "INVALID", "INVALID", "INFEASIBLE"]
    check(lanes(found, slice(5, None)), [array[5:] for array in data], optimum[5:])

    # The source's worked example, and the counterexamples to its printed rules (errata 1 and 5, and Wolfe's stall).
    examples = [
        ([[2, 1], [1, 12]], [-2, 8], [[1, 2, 1, 0], [2, 1, 0, 1]], [4, 5], INF),
        ([[2, -1], [-1, 2]], [-2, 0], [[0] * 4] * 2, [0, 0], 1),
        (np.diag([1, 2, 1]), [-2, -4, 0], [[1, 1, 1, 0], [0] * 4], [3, 0], INF),
        ([[0]], [1], [[1, 1, 0, 0], [0] * 4], [1, 0], INF),
    ]
    rows = [
        (
            np.pad(P, (0, N - len(P))),
            np.pad(q, (0, N - len(q))),
            np.zeros((M, N)),
            np.ones(M),
            A,
            b,
            np.zeros(N),
            np.full(N, ub),
        )
        for P, q, A, b, ub in examples
    ]
    found = solve(np.full(90, 500), *stacked((rows * 23)[:90]))
    np.testing.assert_allclose(found.value[:4], [-1, -1.25, -17 / 3, 0], atol=1e-9)


@pytest.mark.parametrize("solver", [None, jg.Wolfe()], ids=str)
def test_random_lps(solver):
    data, optimum = batch((0,))
    check(jax.vmap(functools.partial(jg.solve_lp, solver=solver))(*data[1:]), data, optimum)


def test_the_adaptive_estimate_only_falls_and_stops_at_a_requested_gap():
    rng = np.random.default_rng(0)
    factor, q = rng.normal(size=(12, 12)), 5 * rng.normal(size=12)

    def solve(steps, gap):
        return jg.solve_qp(
            factor @ factor.T,
            q,
            A=np.ones((1, 12), int),
            b=[0],
            lb=-1,
            ub=1,
            solver=jg.AdaptiveMethod(),
            max_steps=steps,
            atol=gap,
        )

    found = jax.vmap(solve)(np.append(np.arange(1, 40), 99), np.append(np.zeros(39), 3.0))
    assert found.derivative_trusted[38] and not found.derivative_trusted[39]
    assert (np.diff(found.gap[:39]) <= 1e-9).all() and found.gap[38] < 1e-9
    assert (
        found.status[39] == jg.Status.OPTIMAL
        and 1e-6 < found.gap[39] <= 3
        and found.stats["steps"][39] < found.stats["steps"][38]
    )


def test_float32_with_shared_matrices_and_a_warm_start():
    rng = np.random.default_rng(1)
    factor, G, q = (rng.normal(size=shape).astype(np.float32) for shape in ((6, 6), (8, 6), (50, 6)))

    def solve(q, start=None):
        return jg.solve_qp(
            factor @ factor.T + jnp.eye(6, dtype="float32"),
            9 * q,
            G,
            jnp.ones(8, int),
            solver=jg.DualActiveSet(),
            warm_start=start,
        )

    cold = jax.vmap(solve)(q)
    warm = jax.vmap(solve)(q, cold)
    assert cold.x.dtype == np.float32 and set(names(cold) + names(warm)) == {"OPTIMAL"}
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-4)
    assert warm.stats["steps"].max() == 1 < cold.stats["steps"].mean()


def test_a_stationary_point_of_an_indefinite_form_is_never_certified():
    def solve(P):
        return jg.solve_qp(P, [0, 0], lb=-1, ub=1, solver=jg.DualActiveSet())

    found = jax.vmap(solve)(np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]]))
    assert names(found) == ["NOT_CONVEX", "PRECISION"] and (found.bound == -INF).all()


def test_a_derivative_drops_no_row_at_a_small_angle():
    def slopes(angle):
        G = jnp.array([[angle, 1], [-angle, 1]]) @ np.array([[0.6, 0.8], [-0.8, 0.6]], np.float32)
        solve = lambda h: ((found := jg.solve_lp(-G.sum(0), G, h, lb=-1, ub=1)).x, found)
        return G, *jax.jacfwd(solve, has_aux=True)(np.zeros(2, np.float32))

    G, by_sides, found = jax.vmap(slopes)(np.array([0.5, 1e-3], np.float32))
    assert found.success.all() and found.derivative_trusted.all()
    np.testing.assert_allclose(by_sides, np.linalg.inv(np.float64(G)), rtol=1e-3)


@pytest.mark.slow
def test_wolfe_without_lemke_solves_definite_problems_and_owns_up_to_a_stall():
    """Every variable has a lower bound, since splitting a free one makes the matrix singular."""
    rng = np.random.default_rng(0)
    rows = [
        (f @ f.T + 0.1 * np.eye(N), *random_problem(seed, N)[1:6], np.full(N, -3), np.full(N, 3))
        for seed, f in enumerate(rng.normal(size=(24, N, N)))
    ]
    rows += [(0 * P, *rest) for P, *rest in rows]
    found = jax.vmap(functools.partial(jg.solve_qp, solver=jg.Wolfe(lemke=False, polish=False)))(*stacked(rows))
    optimum = np.array([reference(*row) for row in rows])
    stalled = np.array(names(found)) == "PRECISION"
    assert not stalled[:24].any() and stalled[24:].any() and (found.bound <= optimum + 1e-9).all()
    np.testing.assert_allclose(found.value[~stalled], optimum[~stalled], atol=1e-7)


def test_the_worked_trace_of_the_adaptive_method():
    """The source's basic variables x3 = 4 - x1 - 2 x2 and x4 = 5 - 2 x1 - x2 are the two rows here."""
    P, q, rows = jnp.array([[2.0, 1], [1, 12]]), jnp.array([-2.0, 8]), jnp.array([[1.0, 2], [2, 1]])
    problem = make_qp(P, q, rows, 0, jnp.array([4, 5]), 0, jnp.array([2.5, 2]))
    problem, solver = dataclasses.replace(problem, x0=jnp.array([0.0, 1])), jg.AdaptiveMethod()
    step, state = jax.jit(solver.step), jax.jit(solver.init)(problem)
    for x, beta in [([0, 1], 22.5), ([0.625, 0.75], 13.21875), ([1, 0], 0)]:
        state = step(problem, state)  # it reports the point that it priced, and then moves
        found, units = solver.result(problem, state), state.scaled.cost_unit
        np.testing.assert_allclose(found.x, x, atol=1e-12)
        assert problem.objective(found.x) - state.best.floor * units == pytest.approx(beta, abs=1e-9)
    assert state.status == jg.Status.OPTIMAL


def test_the_rough_simplex_method_gives_multipliers_that_prove_its_claim():
    rng = np.random.default_rng(0)
    costs, rows, sides = rng.normal(size=(40, 5)), rng.normal(size=(40, 14, 5)), rng.normal(0.8, 1, (40, 14))

    def solve(cost, rows, side):
        found = RoughDualSimplex().unchecked(lp := make_qp(None, cost, rows, -jnp.inf, side, -1.0, 1.0))
        is_empty = found.status == jg.Status.INFEASIBLE
        return is_empty, found.x, boxed_bound(dataclasses.replace(lp, q=jnp.where(is_empty, 0, cost)), found.y)[0]

    is_empty, points, bounds = jax.jit(jax.vmap(solve))(costs, rows, sides)
    assert 5 < is_empty.sum() < 35
    for k, expected in enumerate(linprog(*given, bounds=(-1, 1)) for given in zip(costs, rows, sides)):
        assert is_empty[k] == (expected.status == 2)
        assert bounds[k] > 0 if is_empty[k] else np.allclose([bounds[k], costs[k] @ points[k]], expected.fun, atol=1e-9)
