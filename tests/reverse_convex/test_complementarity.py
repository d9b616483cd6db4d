import itertools

import jax
import numpy as np
import pytest

import jaxopt_global as jg
from tests.support import assert_proved, lanes, names, random_polytope, stacked


@pytest.mark.parametrize("cutting", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_indefinite_qps(cutting):
    """The source's examples, the trap for its stopping rule, an unbounded problem and an infeasible one."""
    cases = [
        (np.eye(2), [-0.5, -1], np.eye(2), [2, 2], 1),
        (np.diag([4 / 3, -1]), [-1, 0.5], [[2, -1], [0, 0]], [3, 0], 0.75),
        ([[4, 1], [1, 0]], [-10, 2], [[1, 1], [1.5, 1]], [11, 11.4], 39.52),
        ([[3, -2], [-2, -4]], [-1, -3], [[2, 2], [0, 0]], [5, 0], 6.875),
        (np.eye(2), [0, 0], [[1, 1], [0, 0]], [-1, 0], -np.inf),
        (np.diag([1, -1]), [-9, 0], [[0, 1], [0, 0]], [1, 0], np.inf),
    ]
    H, d, G, h, maximum = stacked(cases)
    found = jax.vmap(lambda *data: jg.solve_qp(*data, lb=0, solver=jg.Complementarity(cutting=cutting)))(-H, -d, G, h)
    assert_proved(lanes(found, slice(5)), -maximum[:5])
    assert names(found)[5] == "UNBOUNDED"


def best_stationary_point(P, q, G, h, A, b):
    """Over all the faces of a polytope in [0, 2]^3."""
    rows, sides, best = np.vstack([G, np.eye(3), -np.eye(3)]), np.r_[h, 2, 2, 2, 0, 0, 0], np.inf
    for face in itertools.chain.from_iterable(itertools.combinations(range(len(sides)), k) for k in range(4)):
        C, d = np.vstack([A, rows[list(face)]]), np.r_[b, sides[list(face)]]
        x = np.linalg.lstsq(np.block([[P, C.T], [C, np.zeros((len(C), len(C)))]]), np.r_[-q, d])[0][:3]
        if (rows @ x <= sides + 1e-9).all() and np.abs(A @ x - b).max() < 1e-9:
            best = min(best, x @ P @ x / 2 + q @ x)
    return best


@pytest.mark.slow
def test_the_cuts_on_degenerate_polytopes_with_equalities():
    rng, rows = np.random.default_rng(0), []
    for k in range(12):
        P, A = rng.integers(-2, 3, (3, 3)), rng.integers(0, 3, (1, 3)) * (k % 2)
        rows.append((P + P.T + 0.0, rng.integers(-3, 4, 3), *random_polytope(rng, 3, 2), A, A.sum(1)))
    rows[0][3][0] = 1e6  # a row that is far from binding
    found = jax.vmap(lambda *data: jg.solve_qp(*data, lb=0, ub=2, solver=jg.Complementarity(512, cutting=True)))(
        *stacked(rows)
    )
    assert_proved(found, [best_stationary_point(*row) for row in rows], 1e-9)
    assert found.stats["steps"].max() <= 2 * (3 + 3 + 4) + 8  # a cut for each sign, and a few for incumbents
