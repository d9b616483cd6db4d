import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_global as jg
from tests.support import assert_proved, grid, lanes, names, random_polytope, stacked, vertices_in_box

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
            lambda x: bend * objective(x, factor, centre), [0, 0, 0], 2, ineq=lambda x: G @ x - h, solver=solver
        )

    return jax.vmap(solve)(*data, np.ones(16) if bend is None else bend)


GLOBAL = [
    jg.OuterApproximation(),
    jg.TuyCuts(),
    jg.TuyCuts(minorant=True),
    jg.ConeBisection(bound="B"),
    jg.ConeSplitting(),
]


@pytest.mark.usefixtures("unpolished")
@pytest.mark.parametrize("solver", GLOBAL, ids=str)
@pytest.mark.slow
def test_random_polytopes_against_enumeration(solver):
    data, optimum = problems()
    assert optimum[0] == pytest.approx(-1) and np.inf in optimum
    assert_proved(solve_all(solver, data), optimum)
    assert names(solve_all(solver, data, np.r_[-1, np.nan, np.ones(14)]))[:2] == ["NOT_CONVEX", "INVALID"]


@pytest.mark.usefixtures("unpolished")
@pytest.mark.parametrize(
    "solver", [jg.LinearisedSubgradient(starts=12), jg.ProjectedSubgradient(starts=12, complete=True)], ids=["L1", "L3"]
)
def test_local_methods_with_many_starts_mostly_find_the_optimum(solver):
    data, optimum = problems()
    found, feasible = solve_all(solver, data), optimum < np.inf
    assert names(found) == ["LOCAL" if exists else "PRECISION" for exists in feasible]
    assert (found.value >= optimum - 1e-6).all() and np.isclose(found.value, optimum)[feasible].mean() > 0.8


@pytest.mark.usefixtures("unpolished")
@pytest.mark.parametrize("solver", [jg.OuterApproximation(), jg.ConeBisection()], ids=["outer", "cones"])
@pytest.mark.slow
def test_a_curved_set_and_a_cost_that_is_undefined_around_it(solver):
    def solve(k):
        cost = lambda x: jnp.where(k, jnp.sqrt(x + 1).sum(), -((x[0] - 0.3) ** 2) - (x[1] + 0.4) ** 2)
        return jg.minimize_concave(cost, [-1, -1], 1, ineq=lambda x: x @ x - 1, solver=solver)

    found = jax.vmap(solve)(np.array([False, True]))
    assert_proved(lanes(found, 0), -2.25)
    assert names(found)[1] == "INVALID" or (found.success[1] and found.value[1] == pytest.approx(1, abs=1e-3))


def test_indefinite_qps():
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
    found = jax.vmap(lambda *data: jg.solve_qp(*data, lb=0, solver=jg.Complementarity()))(-H, -d, G, h)
    assert_proved(lanes(found, slice(5)), -maximum[:5])
    assert names(found)[5] == "UNBOUNDED"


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


@pytest.mark.usefixtures("unpolished")
def test_the_complete_form_of_dca_leaves_a_critical_point():
    found = jg.minimize_dc(lambda x: x**2, lambda x: jnp.maximum(-x, 0), -1, 1, x0=0, solver=jg.DCA(complete=True))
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
        solver=solver,
    )
    assert names(found) == ["LOCAL"]
    np.testing.assert_allclose(found.x, np.sign(centre) * np.maximum(2 * np.abs(centre) - weight, 0), atol=2e-3)
