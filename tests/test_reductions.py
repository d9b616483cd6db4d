"""Each reduction on seeded random instances, against enumeration or a grid, by the default and classically."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global import reductions
from tests.support import assert_proved, grid, names, unpolished, vertices_in_box

pytestmark = pytest.mark.slow
CORNERS = np.array(list(itertools.product([0.0, 1], repeat=3)))


def by(*classical):
    solvers = [jg.BranchAndBound(), *classical]
    return pytest.mark.parametrize("solver", list(map(unpolished, solvers)), ids=lambda solver: type(solver).__name__)


def draw(*shape):
    return np.random.default_rng(sum(shape)).normal(size=(4, *shape))


@by(jg.EdgeCuts())
def test_canonical_form(solver):
    g, h = lambda x, p: [x[0] ** 4 + p[0] * x[0], p[1] ** 2 / 4 + 0 * x[0]], lambda x: [2 * x[0] ** 2, (x[0] - 1) ** 2]
    found, x = (
        jax.vmap(lambda p: reductions.canonical_form(lambda x: g(x, p), h, [-2], [2]).solve(solver=solver))(draw(2)),
        grid([-2], [2], 400_001),
    )
    assert_proved(found, [(g(x, p)[0] - h(x)[0])[g(x, p)[1] <= h(x)[1]].min() for p in draw(2)], 1e-4)


@by(jg.EdgeCuts())
def test_convex_equalities(solver):
    found = jax.vmap(
        lambda c: reductions.convex_equalities(
            lambda x: c @ x, lambda x: [x @ x - 2, x[2] ** 2 - 1], [-2] * 3, 2
        ).solve(solver=solver)
    )(draw(3))
    assert_proved(found, -np.linalg.norm(draw(3)[:, :2], axis=1) - np.abs(draw(3)[:, 2]))


@by(jg.EdgeCuts())
def test_blending(solver):
    x = grid([0, 0], [1, 1], 1001)
    x = np.vstack([x, 1 - x.sum(0)])[:, x.sum(0) <= 1].T
    pairs, linear = draw(1, 3, 3) / 2, np.array([[0.0, 1, 2]])
    found = jax.vmap(lambda c, Q: reductions.blending(c, Q, linear, [0.9], [1.2]).solve(solver=solver))(draw(3), pairs)
    least = [(x @ c)[np.abs(((x @ Q[0] + linear) * x).sum(1) - 1.05) <= 0.15].min() for c, Q in zip(draw(3), pairs)]
    assert_proved(found, least, 2e-3)


@by(jg.VertexRanking())
def test_absolute_sum(solver):
    found = jax.vmap(lambda C, d: reductions.absolute_sum(C, d, [0] * 3, 1).solve(solver=solver))(draw(2, 3), draw(2))
    assert_proved(found, [-np.abs(CORNERS @ C.T - d).sum(1).max() for C, d in zip(draw(2, 3), draw(2))])


@pytest.mark.parametrize("shape", [None, "convex"])
def test_dc_fractional(shape):
    def solve(p, offset):
        return reductions.dc_fractional(
            lambda x: (x[0] - p) ** 2 + offset, lambda x: 3 + x[0], [-2], [2], shape=shape
        ).solve()

    x, offsets = np.linspace(-2, 2, 100_001), np.array([1, 1, 1, -1.0])
    found, least = (
        jax.vmap(solve)(draw(), offsets),
        [(((x - p) ** 2 + offset) / (3 + x)).min() for p, offset in zip(draw(), offsets)],
    )
    assert names(found) == ["OPTIMAL"] * 3 + ["INVALID" if shape else "OPTIMAL"]
    np.testing.assert_allclose(found.value[found.success], np.array(least)[found.success], atol=1e-5)


@by(jg.OuterApproximation(), jg.ConeBisection(bound="B"), jg.TuyCuts(minorant=True))
def test_a_concave_ratio(solver):
    def solve(p):
        ratio = lambda x: 10 - (x[0] - p) ** 2, lambda x: 3 + x[0]
        return reductions.dc_fractional(*ratio, [-2], [2], shape="concave").solve(solver=solver)

    assert_proved(jax.vmap(solve)(np.array([1, 0.5, -1])), [1, 1.55, 0.2])


@by(jg.EdgeSearch())
def test_zero_one(solver):
    found = jax.vmap(lambda c, G: reductions.zero_one(c, G, jnp.array([0.3, 0.1])).solve(solver=solver))(
        draw(3), draw(2, 3)
    )
    assert_proved(
        found, [(CORNERS @ c)[(CORNERS @ G.T <= [0.3, 0.1]).all(1)].min() for c, G in zip(draw(3), draw(2, 3))]
    )
    assert set(np.ravel(found.x)) <= {0, 1}


@by(jg.TuyCuts())
def test_bilinear(solver):
    G, h = np.array([[1.0, 1]]), np.array([3.0])
    found = jax.vmap(
        lambda c, Q: reductions.bilinear(c, -c, Q, ([0, 0], 1), ([0, 0], 2, G, h), capacity=8).solve(solver=solver)
    )(draw(2), draw(2, 2))
    xs, ys = CORNERS[:, :2], vertices_in_box(G, h)
    assert_proved(found, [((xs @ c)[:, None] - ys @ c + xs @ Q @ ys.T).min() for c, Q in zip(draw(2), draw(2, 2))])


@by(jg.OuterApproximation())
def test_linear_complementarity(solver):
    M = draw(3, 3) + 4 * np.eye(3)
    found = jax.vmap(lambda M, q: reductions.linear_complementarity(M, q, 9).solve(solver=solver))(M, draw(3))
    assert_proved(found, 0)
    np.testing.assert_allclose(np.minimum(found.x, np.einsum("kij,kj->ki", M, found.x) + draw(3)), 0, atol=1e-6)
