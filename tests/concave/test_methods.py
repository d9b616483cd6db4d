import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from tests.support import assert_proved, lanes, names, random_polytope, stacked, unpolished, vertices_in_box

ZWART = np.array([[1, 1, -1], [-1, 1, -1], [12, 5, 12], [12, 12, 7], [-6, 1, 1]]), np.array([1, -1, 34.8, 29.1, -4.1])


def objective(x, factor, centre):
    return -jnp.sum((factor @ (x - centre)) ** 2)


def problems():
    """Zwart's cycling example, then random ones, with the optimum by enumeration."""
    rng = np.random.default_rng(0)
    rows = [(*ZWART, np.eye(3), np.array([1, 0, 1]))]
    rows += [(*random_polytope(rng, 3, 5), rng.normal(size=(3, 3)), rng.uniform(0, 2, 3)) for _ in range(15)]
    values = [-np.sum(((vertices_in_box(G, h) - centre) @ factor.T) ** 2, 1) for G, h, factor, centre in rows]
    return stacked(rows), np.array([value.min(initial=np.inf) for value in values])


def solve_all(solver, data, bend=None):
    def solve(G, h, factor, centre, bend):
        return jg.minimize_concave(
            lambda x: bend * objective(x, factor, centre),
            [0, 0, 0],
            2,
            ineq=lambda x: G @ x - h,
            solver=unpolished(solver),
        )

    return jax.vmap(solve)(*data, np.ones(16) if bend is None else bend)


GLOBAL = [
    jg.OuterApproximation(),
    jg.TuyCuts(),
    jg.TuyCuts(minorant=True),
    jg.ConeBisection(bound="B"),
    jg.ConeSplitting(),
]


@pytest.mark.parametrize("solver", GLOBAL, ids=str)
@pytest.mark.slow
def test_random_polytopes_against_enumeration(solver):
    data, optimum = problems()
    assert optimum[0] == pytest.approx(-1) and np.inf in optimum
    assert_proved(solve_all(solver, data), optimum)
    assert names(solve_all(solver, data, np.r_[-1, np.nan, np.ones(14)]))[:2] == ["NOT_CONVEX", "INVALID"]


@pytest.mark.parametrize(
    "solver", [jg.LinearisedSubgradient(starts=12), jg.ProjectedSubgradient(starts=12, complete=True)], ids=["L1", "L3"]
)
def test_local_methods_with_many_starts_mostly_find_the_optimum(solver):
    data, optimum = problems()
    found, feasible = solve_all(solver, data), optimum < np.inf
    assert names(found) == ["LOCAL" if exists else "PRECISION" for exists in feasible]
    assert (found.value >= optimum - 1e-6).all() and np.isclose(found.value, optimum)[feasible].mean() > 0.8


@pytest.mark.parametrize("solver", [jg.OuterApproximation(), jg.ConeBisection()], ids=["outer", "cones"])
@pytest.mark.slow
def test_a_curved_set_and_a_cost_that_is_undefined_around_it(solver):
    def solve(k):
        cost = lambda x: jnp.where(k, jnp.sqrt(x + 1).sum(), -((x[0] - 0.3) ** 2) - (x[1] + 0.4) ** 2)
        return jg.minimize_concave(cost, [-1, -1], 1, ineq=lambda x: x @ x - 1, solver=unpolished(solver))

    found = jax.vmap(solve)(np.array([False, True]))
    assert_proved(lanes(found, 0), -2.25)
    assert names(found)[1] == "INVALID" or (found.success[1] and found.value[1] == pytest.approx(1, abs=1e-3))


@pytest.mark.slow
def test_bound_b_on_an_unbounded_curved_set():
    """Above or below a parabola, and in a disc so large that it only looks unbounded."""

    def solve(cost, side, disc):
        rows = lambda x: x[0] ** 2 - side * x[1] + disc * (1e-30 * x[1] ** 2 - 1)
        solver = jg.ConeBisection(bound="B", polish=False)
        return jg.minimize_concave(lambda x: cost @ x, [-np.inf] * 2, np.inf, ineq=rows, solver=solver, max_steps=3000)

    cases = [([-1, 1], 1, 0), ([3, -2], -1, 0), ([0, -1], 1, 0), ([0, 1], -1, 0), ([0, -1], 0, 1)]
    found = jax.vmap(solve)(*stacked(cases))
    assert_proved(lanes(found, slice(2)), [-0.25, -9 / 8])
    assert names(found)[2:4] == ["UNBOUNDED"] * 2 and names(found)[4] != "UNBOUNDED" and found.bound[4] <= -1e15


@pytest.mark.slow
def test_bound_b_does_not_take_a_level_ray_for_a_falling_one():
    def solve(a, tilt, power):
        cost = lambda x: jnp.where(power, -((a @ x) ** 2), a @ x) - (tilt * x[1]) ** 4
        rows, solver = lambda x: [-a @ x, power * (a @ x - 1)], jg.ConeBisection(bound="B", polish=False)
        return jg.minimize_concave(cost, [0, 0], np.inf, ineq=rows, solver=solver, max_steps=200)

    cases = [([1, -3], 0, 0), ([2, -3], 0, 0), ([1, -3], 0, 1), ([2, -3], 0, 1), ([1, -3], 1, 1)]
    found = jax.vmap(solve)(*stacked(cases))
    assert "UNBOUNDED" not in names(found)[:4] and names(found)[4] == "UNBOUNDED"
    assert (found.bound[:4] <= np.array([0, 0, -1, -1])).all()
