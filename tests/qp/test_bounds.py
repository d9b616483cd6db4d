"""Each bound on an LP or a QP, from points and multipliers that no method would give, against samples."""

import itertools

import jax
import numpy as np
import pytest

from jaxopt_global.qp import certificate
from jaxopt_global.qp.problem import make_qp

COUNT = 400
SQUARE = np.array(list(itertools.product(np.linspace(0, 1, 21), repeat=2)))


def lagrangians(curvature, only_feasible=False):
    """Returns problems, points, multipliers, and the least Lagrangian on a grid, or the least feasible objective."""
    rng = np.random.default_rng(0)
    q, rows, y = rng.normal(size=(COUNT, 2)), rng.normal(size=(COUNT, 3, 2)), rng.normal(size=(COUNT, 5))
    lower, width = rng.normal(size=(COUNT, 2)), rng.uniform(0.1, 3, (COUNT, 2))
    low, high = np.sort(3 * rng.normal(size=(2, COUNT, 3)), axis=0)
    y *= rng.choice([0, 0.1, 1], (COUNT, 1))
    problems = jax.vmap(make_qp)(curvature, q, rows, low, high, lower, lower + width)
    grid = lower[:, None] + width[:, None] * SQUARE
    values, heights = np.einsum("kpi,ki->kp", grid, q), np.einsum("kpi,kri->kpr", grid, rows)
    if curvature is not None:
        values += np.einsum("kpi,kij,kpj->kp", grid, curvature, grid) / 2
    if only_feasible:
        values[((heights < low[:, None]) | (heights > high[:, None])).any(2)] = np.inf
    else:
        values += np.einsum("kpr,kr->kp", heights - np.where(y[:, 2:] > 0, high, low)[:, None], y[:, 2:])
    return problems, lower + width * rng.uniform(-0.5, 1.5, (COUNT, 2)).clip(0, 1), y, values.min(1)


def test_the_boxed_bound_is_the_least_value_of_the_lagrangian():
    problems, _, y, least = lagrangians(None)
    bound = jax.jit(jax.vmap(certificate.boxed_bound))(problems, y)[0]
    assert np.all(bound <= least) and np.allclose(bound, least)


def test_the_tangent_bound_of_an_lp_is_that_too():
    problems, x, y, least = lagrangians(None)
    bound = jax.jit(jax.vmap(lambda p, x, y: certificate.quick_bound(p, certificate.tangent(p, x, y))))(problems, x, y)
    assert np.all(bound <= least) and np.allclose(bound, least)


def test_the_tangent_bound_of_a_firm_qp_stays_below():
    coupling, sizes = np.random.default_rng(1).uniform(-0.9, 0.9, COUNT), np.array([1.0, 3.0])
    curvature = (np.eye(2) + coupling[:, None, None] * (1 - np.eye(2))) * sizes * sizes[:, None]
    problems, x, y, least = lagrangians(curvature)

    def bound(problem, x, y, firmness):
        return certificate.quick_bound(problem, certificate.tangent(problem, x, y), firmness)

    found = jax.jit(jax.vmap(bound))(problems, x, y, 1 - np.abs(coupling))
    assert np.all(found <= least) and np.mean(found > least - 0.1) > 0.1


@pytest.mark.slow
def test_the_refined_bound_pays_for_an_indefinite_matrix():
    halves = np.random.default_rng(1).normal(size=(COUNT, 2, 2))
    problems, x, y, least = lagrangians(halves + halves.swapaxes(1, 2) + np.eye(2), only_feasible=True)
    found = jax.jit(jax.vmap(certificate.dual_bound))(problems, x, y)
    assert np.all(found <= least) and np.isfinite(found).mean() > 0.25
