import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_global as jg
from tests.support import grid, names, unpolished


@pytest.mark.slow
def test_nonsmooth_dc_agrees_with_a_grid():
    def g(x, p, m=jnp):
        return m.abs(x[0] - p[0] * x[1]) + m.abs(x[1] + x[2] - 1) + x[0] ** 2 + x[1] ** 2 + x[2] ** 2

    def h(x, p, m=jnp):
        return m.maximum(p[1] * x[0] + x[2], 2 * x[1] - x[2])

    params, points = np.random.default_rng(0).normal(size=(8, 2)), grid([-2] * 3, [2] * 3, 81)
    found = jax.vmap(lambda p: jg.minimize_dc(g, h, [-2] * 3, 2, args=(p,)))(params)
    assert (
        set(names(found)) == {"OPTIMAL"}
        and (found.value <= np.array([(g(points, p, np) - h(points, p, np)).min() for p in params]) + 1e-9).all()
    )


def test_the_complete_form_of_dca_leaves_a_critical_point():
    found = jg.minimize_dc(
        lambda x: x**2, lambda x: jnp.maximum(-x, 0), -1, 1, x0=0, solver=jg.DCA(complete=True, polish=False)
    )
    assert names(found) == ["LOCAL"] and found.value == pytest.approx(-0.25)


@pytest.mark.parametrize("solver", [jg.DCA(), jg.DCA(optimizer=optax.sgd(0.2))], ids=["simple", "inexact"])
def test_dca_with_a_thousand_variables(solver):
    """Each variable alone minimises (x - c)^2 + w |x| - x^2 / 2."""
    centre, weight = np.random.default_rng(0).normal(size=1000), float(solver.optimizer is None)
    found = jg.minimize_dc(
        lambda x: jnp.sum((x - centre) ** 2 + weight * jnp.abs(x)),
        lambda x: x @ x / 2,
        np.full(1000, -9),
        9,
        solver=unpolished(solver),
    )
    assert names(found) == ["LOCAL"]
    np.testing.assert_allclose(found.x, np.sign(centre) * np.maximum(2 * np.abs(centre) - weight, 0), atol=2e-3)


def test_the_complete_form_finds_the_one_good_side_among_thirty():
    def solve(c):
        g, h = lambda x: x @ x + x.sum(), lambda x: jnp.max(c * x)
        return jg.minimize_dc(g, h, np.zeros(30), 1, x0=0, solver=jg.DCA(complete=True, polish=False))

    found = jax.vmap(solve)(0.9 + 0.3 * np.eye(31, 30))
    assert set(names(found)) == {"LOCAL"} and found.stats["all_sides"].all()
    np.testing.assert_allclose(found.value, [-0.01] * 30 + [0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "n", "optimum", "all_sides"),
    [
        (lambda x: jnp.maximum(2 * x, -3 * x).sum(), 4, -4, True),  # the best step needs all four sides at once
        (lambda x: jnp.maximum(0.9 * x, -(0.9 + 0.3 * (np.arange(60) == 17)) * x).sum(), 60, -0.01, False),
        (lambda x: jax.lax.top_k((0.9 + 0.3 * (np.arange(60) == 17)) * x, 1)[0][0], 60, -0.01, True),
        (lambda x: jnp.sort(jnp.append(-3 * x, 0))[-1] + 1e4, 1, -1e4 - 1, True),
        (lambda x: 1.2 * jnp.linalg.norm(x), 1, -0.01, True),
    ],
    ids=["combined", "too many to combine", "top_k", "sort and a constant", "norm"],
)
def test_the_complete_form_on_other_kinks(h, n, optimum, all_sides):
    solver = jg.DCA(complete=True, polish=False)
    found = jg.minimize_dc(lambda x: x @ x + jnp.abs(x).sum(), h, np.full(n, -2), 2, x0=0, solver=solver)
    assert names(found) == ["LOCAL"] and found.value == pytest.approx(optimum, abs=1e-6, rel=1e-8)
    assert found.stats["all_sides"] == all_sides


@pytest.mark.slow
def test_an_optimizer_that_does_nothing_gets_nowhere():
    def solve(optimizer):
        solver = jg.DCA(optimizer=optimizer, polish=False)
        return jg.minimize_dc(lambda x: (x - 1) ** 2, lambda x: x**2 / 2, -5, 5, x0=0, solver=solver)

    assert solve(optax.sgd(0.2)).x == pytest.approx(2, abs=1e-3)
    idle = solve(optax.set_to_zero())
    assert names(idle) == ["PRECISION"] and idle.x == 0


def test_inner_steps_without_an_optimizer_are_refused():
    for method in (jg.DCA, jg.ProximalPoint):
        with pytest.raises(ValueError, match="inner_steps counts the steps of an optimizer"):
            method(inner_steps=7)
