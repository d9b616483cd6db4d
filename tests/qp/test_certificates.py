import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.backend.batch import kernel
from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.certificate import dual_bound
from jaxopt_global.qp.implied import implied_box
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.qp.subproblems import solve_safely
from tests.qp.exact import INF, delicate, false_claims, fractions, optimum
from tests.support import names, optimised, stacked

BOTH = [np.float32, np.float64]


@functools.cache
def delicate_batch(dtype, linear):
    """Two reported faults, then random problems of their kinds, then the same without any nudge."""
    no_rows, free = (np.zeros((3, 2)), np.full(3, INF)), (np.full(2, -INF), np.full(2, INF))
    nudge = 4e-6 if dtype == np.float32 else 1e-12
    faults = [
        (np.array([[1, -1], [-1, 1 + nudge / 4]]) * (not linear), [0, -1], *no_rows, *free),
        (np.zeros((2, 2)), [1, 0], [[-1, 1], [1, -1 - nudge], [0, 0]], [-1, 0, 0], [0, 0], free[1]),
    ]
    problems = [[np.asarray(array, dtype) for array in fault] for fault in faults]
    problems += [delicate(seed, 2, dtype, linear) for seed in range(148)]
    problems += [delicate(seed, 2, dtype, linear, least_ulps=0, widest=1) for seed in range(50)]
    return [np.array(column) for column in zip(*problems)], [optimum(*problem) for problem in problems]


@pytest.mark.parametrize(
    ("dtype", "linear", "solver"),
    [
        (np.float32, False, None),
        (np.float32, True, None),
        (np.float64, False, jg.SupportMethod()),
        (np.float32, False, jg.Complementarity(capacity=64)),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_no_claim_is_false_down_to_one_ulp(dtype, linear, solver):
    def solve(P, q, G, h, lb, ub):
        return (jg.solve_lp if linear else functools.partial(jg.solve_qp, P))(q, G, h, lb=lb, ub=ub, solver=solver)

    data, optima = delicate_batch(dtype, linear)
    found = jax.vmap(solve)(*data)
    assert false_claims(found, optima) == [] and "MAX_STEPS" not in names(found)
    if not isinstance(solver, jg.Complementarity):  # which cannot decide a flat ray
        for array in (found.value, found.bound):
            np.testing.assert_allclose(array[-50:], np.array(optima[-50:], float), atol=1e5 * np.finfo(dtype).eps)
    assert {"OPTIMAL", "INFEASIBLE", "UNBOUNDED", "PRECISION"} <= set(names(found))


def test_subproblems_and_implied_boxes_hold_on_nearly_parallel_rows():
    def solve(q, G, h, lb, ub):
        return solve_safely(make_qp(None, q, G, -INF, h, lb, ub))[0], *implied_box(G, jnp.full_like(h, -INF), h, lb, ub)

    (P, q, G, h, lb, ub), optima = delicate_batch(np.float64, True)
    bound, lower, upper = (np.asarray(array, float) for array in jax.jit(jax.vmap(solve))(q, G, h, lb, ub))
    assert all(floor <= best for floor, best in zip(bound.tolist(), optima))
    assert (bound[-50:] == INF).tolist() == [best == INF for best in optima[-50:]]
    drawn_in = [(k, i, sign) for sign, a, b in ((1, lower, lb), (-1, upper, ub)) for k, i in np.argwhere(a != b)]
    assert len(drawn_in) > 20
    for k, i, sign in drawn_in:
        floor = float(lower[k, i] if sign > 0 else -upper[k, i])
        assert floor <= optimum(P[k], sign * np.eye(2)[i], G[k], h[k], lb[k], ub[k])


@pytest.mark.parametrize("dtype", BOTH)
def test_indefiniteness_is_charged_at_any_size(dtype):
    """The origin is stationary. A hidden block `[[1, -1], [-1, 1 - dent]]` falls by `dent * width^2 / 2` from there."""
    n, eps, rng = 40, np.finfo(dtype).eps, np.random.default_rng(0)

    def bound(P, width):
        zeros = jnp.zeros(n + 1, dtype)
        return dual_bound(make_qp(P, zeros[:n], zeros[None, :n], -INF, INF, -width, width), zeros[:n], zeros)

    def dented(dent):
        P, order = np.eye(n, dtype=dtype), rng.permutation(n)
        P[:2, :2] = [[1, -1], [-1, 1 - dent]]
        return P[order][:, order]

    cases = [(dtype(1) - dtype(1 - dent), width) for dent in (1e-4, 30 * eps, eps) for width in (1, 100, INF)]
    whole, real = rng.integers(-2, 3, (n, 25)).astype(dtype), rng.normal(size=(n, 25)).astype(dtype)
    harmless = [(dented(0), 1000), (dented(-eps), 1000), (whole @ whole.T, 10), (whole @ whole.T, INF)]
    harmless += [(real @ real.T, INF), (0 * dented(0), INF)]
    data = stacked([(dented(dent), width) for dent, width in cases] + harmless)
    found = np.asarray(jax.jit(jax.vmap(kernel(bound)))(*(array.astype(dtype) for array in data)))
    falls = np.array([float(dent) * width**2 / 2 for dent, width in cases])
    assert (found[: len(cases)] <= -falls).all() and (found[: len(cases)] >= -3 * falls).all()
    assert (found[len(cases) :] > -1000 * eps).all()


@pytest.mark.parametrize("dtype", BOTH)
def test_the_precise_product_survives_the_optimiser(dtype):
    rng, eps = np.random.default_rng(0), float(np.finfo(dtype).eps)
    vector, matrix = rng.normal(size=41).astype(dtype), (rng.normal(size=(41, 30)) * 10.0 ** rng.uniform(-9, 9, 30))
    matrix[-1] = -vector[:-1] @ matrix[:-1] / vector[-1]
    matrix, remainder = matrix.astype(dtype), (vector * eps * rng.uniform(-1, 1, 41)).astype(dtype)
    exact = (fractions(vector) + fractions(remainder)) @ fractions(matrix)
    for product in (la.precise_vecmat, kernel(la.precise_vecmat)):
        value, error = optimised(product)(vector, matrix, remainder)
        assert (abs(fractions(value) - exact) <= fractions(error)).all()
        assert (error < eps / 100 * np.abs(vector) @ np.abs(matrix)).all()


STALLING = (
    5.91249627 * np.eye(6),
    np.array([-0.37214733, 15.92113921, 15.84163501, 1.2103246, -0.16915788, -1.21201618]),
    np.array(
        [
            [-0.185864514, -0.54987856, 0.208186925, -0.0703941541, -0.024005419, 0],
            [0, 0.0548184665, 0.0437742048, -0.0137938157, -0.00365468438, 0],
            [0, -0.18543256, -0.14807351, 0.04665987, 0.01236258, 0],
        ]
    ),
    np.array([-INF, -INF, 0.03536153]),
    np.array([-0.0691808, -0.01045375, 0.03536153]),
)


def test_a_stall_ends_soon_and_only_a_finished_solve_is_stationary():
    @jax.jit
    @jax.vmap
    def solve(P, q, rows, low, high, width, atol):
        problem = make_qp(P, q, rows, low, high, -width, width, 10**6)
        return jg.AdaptiveMethod().run(dataclasses.replace(problem, tol=dataclasses.replace(problem.tol, atol=atol)))

    def ordinary(seed):
        draw = np.random.default_rng(seed).normal
        factor = draw(size=(6, 3 + seed % 4))
        return factor @ factor.T, 5 * draw(size=6), draw(size=(3, 6)), [-INF, -INF, 0], [1, 1, 0], 1

    cases = [(*STALLING, INF, 1e-9)] + [(*ordinary(seed), atol) for atol in (1e-9, 1e3) for seed in range(20)]
    found = solve(*stacked(cases))
    assert names(found) == ["PRECISION"] + 40 * ["OPTIMAL"] and found.steps[0] < 64
    assert 25.48157475 - 1e-4 < found.bound[0] <= 25.48157475
    assert found.stationary[1:].tolist() == 20 * [True] + 20 * [False]


def test_a_method_that_cycles_is_stopped():
    class Cycling(jg.DualSimplex):
        def step(self, problem, state):
            return dataclasses.replace(state, nonbasic=-state.nonbasic)

    found = jg.solve_lp([1, 1], G=[[-1, -1]], h=[0], lb=-1, ub=1, solver=Cycling(), max_steps=10**6)
    assert names(found) == ["PRECISION"] and found.stats["steps"] < 50 and -2.1 < found.bound <= 0
