import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from tests.support import assert_proved, grid, lanes, names, stacked, unpolished

INF = np.inf
# Rows of slopes and a constant: numerators, denominators, one constraint; then upper bounds, start and optimum.
AFFINE = {
    "nonconcave F": ([[2, 0, 0], [-1, 0, 0]], [[0, 0, 2], [0, 0, 1]], [0, 0, 0], [1, 0], [1, 0], 0),
    "absolute": ([[-3, 2, 0], [1, 0, 0]], [[4, 1, 0], [3, 1, 0]], [-1, -1, 1], [2, 4], [1, 1], 3 * 3**0.5 - 5),
    "attained": ([[2, 1, -1], [1, 3, 1]], [[1, 2, 1], [2, 1, 2]], [-1, -1, 1], [INF, INF], [1, 1], 0.5),
    "infeasible": ([[1, 0, 0]] * 2, [[1, 1, 1]] * 2, [1, 1, 1], [1, 1], [1, 1], INF),
    "unattained": ([[2, 1, 3], [1, 3, 1]], [[1, 2, 1], [2, 1, 2]], [-1, -1, 1], [INF, INF], [1, 1], (61**0.5 - 1) / 6),
    "Newton cycles": ([[1, 0, -1], [2, 0, 1]], [[0, 0, 1], [1, 1, 1]], [0, 0, 0], [INF, INF], [1, 1], 0),
    "sign change": ([[0, 0, 1]] * 2, [[1, 0, -0.5]] * 2, [0, 0, 0], [1, 1], [1, 1], -INF),
}


def solve_affine(solver, max_steps=None):
    def solve(top, bottom, row, upper, start):
        at = lambda rows: lambda x: rows @ jnp.append(x, 1)
        return jg.minimize_fractional(
            at(top), at(bottom), 0, upper, ineq=at(row), x0=start, solver=unpolished(solver), max_steps=max_steps
        )

    *data, optimum = stacked(AFFINE.values())
    return jax.vmap(solve)(*data), optimum


@pytest.mark.parametrize("solver", [jg.Dinkelbach(), jg.Dinkelbach(normalised=False), jg.DualDinkelbach()], ids=str)
def test_affine_ratios(solver):
    found, optimum = solve_affine(solver)
    assert_proved(lanes(found, slice(4)), optimum[:4])
    assert not found.success[4:].any() and (found.bound[4:] <= optimum[4:]).all() and names(found)[6] == "INVALID"
    if type(solver) is jg.Dinkelbach:  # the plain method divides the level by 3 at each step
        assert found.stats["steps"][0] == (1 if solver.normalised else 13)


def test_the_linear_dual_bounds_an_unattained_infimum():
    found, optimum = solve_affine(jg.LinearDualDinkelbach())
    assert names(found) == ["INVALID", "INVALID", "OPTIMAL", "INFEASIBLE", "PRECISION", "INVALID", "INVALID"]
    np.testing.assert_allclose(found.x[2], [1, 0], atol=1e-9)
    assert optimum[4] - 1e-8 < found.bound[4] <= optimum[4]


@pytest.mark.parametrize(
    "solver",
    [jg.ProximalDinkelbach(), jg.ProximalDinkelbach(strong=True), jg.DualDinkelbach()],
    ids=["weak", "strong", "dual"],
)
@pytest.mark.slow
def test_convex_ratios_and_evidence_against_convexity(solver):
    def solve(bend):
        numerators = lambda x: jnp.stack([bend * (x[0] - 1) ** 2 + x[1] ** 2 + 1, x[0] ** 2 + (x[1] - 2) ** 2 + 1])
        return jg.minimize_fractional(
            numerators, lambda x: [3 - x[0], 1 + x.sum()], [0, 0], 1.5, x0=[1.5, 0], solver=unpolished(solver)
        )

    x, found = grid([0, 0], [1.5, 1.5], 1500), jax.vmap(solve)(np.array([1.0, -1]))
    least = np.maximum(
        ((x[0] - 1) ** 2 + x[1] ** 2 + 1) / (3 - x[0]), (x[0] ** 2 + (x[1] - 2) ** 2 + 1) / (1 + x.sum(0))
    ).min()
    assert names(found) == ["OPTIMAL", "NOT_CONVEX"] and least - 1e-4 < found.bound[0] <= found.value[0] <= least + 1e-6


@pytest.mark.slow
def test_nonconvex_ratios_are_solved_globally_with_derivatives():
    def value(p):
        found = jg.minimize_fractional(lambda x: [jnp.sin(5 * x) + 2 + x / 9, p - x], lambda x: 2 + x, -1, 3)
        return found.value, found

    def by_grid(p):
        x = np.linspace(-1, 3, 4_000_001)
        return (np.maximum(np.sin(5 * x) + 2 + x / 9, p - x) / (2 + x)).min()

    slope, found = jax.jit(jax.grad(value, has_aux=True))(3.7)
    assert_proved(found, by_grid(3.7))
    assert slope > 0.05 and slope == pytest.approx((by_grid(3.71) - by_grid(3.69)) / 0.02, abs=1e-3)


@pytest.mark.slow
def test_the_strong_method_outgrows_a_short_step():
    def solve(growth):
        solver = jg.ProximalDinkelbach(strong=True, step_size=0.01, growth=growth, polish=False)
        return jg.minimize_fractional(lambda x: x**2 + 1, lambda x: 1 + x, 0, 3, x0=3, solver=solver, max_steps=30)

    assert_proved(solve(None), 2 * 2**0.5 - 2)
    assert names(solve(1)) == ["MAX_STEPS"]


@pytest.mark.parametrize("method", [jg.DualDinkelbach, jg.ProximalDinkelbach])
def test_a_method_that_needs_convexity_refuses_to_do_without(method):
    with pytest.raises(ValueError, match="convex=False"):
        method(convex=False)
