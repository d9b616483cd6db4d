import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float64, 1e-9), pytest.param(np.float32, 1e-3, marks=pytest.mark.slow)]
)
def test_every_mode_against_closed_forms(dtype, tolerance):
    """x is (-sqrt(a), b, 0) and the value a + b^2: a closure, an argument, a bound and an infinite slope."""

    def solve(p):
        objective = lambda x, a: (x[0] ** 2 - a) ** 2 + p[0] + x[1] ** 2 + a * jnp.sqrt(x[2])
        return jg.minimize(objective, jnp.stack([-3, p[1], 0]).astype(dtype), np.array([0, 3, 1], dtype), args=(p[0],))

    def modes(p):
        x, value = (lambda p: solve(p).x), (lambda p: solve(p).value)
        return jax.jacrev(x)(p), jax.jacfwd(lambda p: (jax.grad(value)(p),) * 2, has_aux=True)(p)

    moves, (curvature, slope) = jax.jit(modes)(np.array([4, 0.5], dtype))
    np.testing.assert_allclose(moves, [[-0.25, 0], [0, 1], [0, 0]], atol=tolerance)
    np.testing.assert_allclose(slope, [1, 1], atol=tolerance)
    np.testing.assert_allclose(curvature, [[0, 0], [0, 2]], atol=tolerance)


def test_constraints_and_failed_lanes_with_a_shared_parameter():
    """On a circle, with its constraint given twice, the minimiser of w . x is -sqrt(r) w / |w|."""

    def loss(w, radii):
        found = jax.vmap(lambda r: jg.minimize(lambda x: w @ x, [-3, -3], 3, eq=lambda x: [x @ x - r] * 2))(radii)
        return (
            jnp.where(found.success, found.value + found.x[:, 0], 0).sum()
            + jnp.where(found.success, 0, found.x[:, 0]).sum()
        )

    w, radii = np.array([3.0, 4]), np.array([4, -1, np.nan, 1])
    exact = jax.grad(lambda w, r: -jnp.sqrt(r).sum() * (jnp.linalg.norm(w) + w[0] / jnp.linalg.norm(w)), (0, 1))(
        w, radii[::3]
    )
    of_w, of_radii = jax.jit(jax.grad(loss, (0, 1)))(w, radii)
    np.testing.assert_allclose(of_w, exact[0], atol=1e-8)
    np.testing.assert_allclose(of_radii, [exact[1][0], 0, 0, exact[1][1]], atol=1e-8)


def test_a_minimiser_on_a_kink_follows_it_and_a_smooth_tie_is_no_kink():
    def solve(p):
        objective = lambda x: (
            jnp.abs(x[0] - p[0] ** 2)
            + (x[1] - x[0]) ** 2
            + x[1] / 4
            + jax.nn.logsumexp(jnp.stack([x[2], -x[2]]))
            - p[1] * x[2]
        )
        found = jg.minimize_convex(objective, [-3, -3, -3], 3)
        return jnp.append(found.x, found.value)

    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(solve))(np.array([1.0, 0])), [[2, 0], [2, 0], [0, 1], [0.5, 0]], atol=1e-7
    )


def test_ties_and_singular_hessians_give_finite_answers():
    def solve(p):
        return jg.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + p * x[0] + 0 * x[1] + (x[2] - p) ** 4, [-2, -2, -2], 2).x

    moves = jax.jit(jax.jacfwd(solve))(0.0)
    assert np.isfinite(moves).all() and moves[0] == pytest.approx(-1 / 8)


def test_all_qp_data_against_finite_differences():
    rng = np.random.default_rng(3)
    factor = rng.normal(size=(5, 5))
    data = (
        factor @ factor.T + np.eye(5),
        6 * rng.normal(size=5),
        rng.normal(size=(14, 5)),
        rng.uniform(1, 2, 14),
        np.ones((1, 5)),
        np.zeros(1),
        -np.full(5, 0.5),
        np.full(5, 0.6),
    )

    @jax.jit
    @jax.value_and_grad
    def loss(data):
        found = jg.solve_qp(*data, solver=jg.DualActiveSet())
        return found.value + jnp.sin(found.x).sum() + found.multipliers.eq[0] + found.multipliers.lower.sum()

    gradient = loss(data)[1]
    assert all(np.abs(part).max() > 0 for part in gradient[:6])
    for k, part in enumerate(data):
        step = 1e-6 * rng.normal(size=part.shape)
        ahead, behind = (loss((*data[:k], part + sign * step, *data[k + 1 :]))[0] for sign in (1, -1))
        assert float(ahead - behind) / 2 == pytest.approx(float(np.sum(gradient[k] * step)), rel=1e-5, abs=1e-13)
