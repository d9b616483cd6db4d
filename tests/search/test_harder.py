"""The multistart, and the bounds that only larger problems get."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_global as jg
from experiments.benchmarks.harder import box_qp
from jaxopt_global.backend.form import ACCELERATOR, in_form
from jaxopt_global.enclosure.graph.entropy import with_split_logarithms
from jaxopt_global.enclosure.graph.nodes import Graph, postorder
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics.scatter import rough_order
from tests.support import assert_proved, names


def quadratic(x, Q, c):
    return x @ Q @ x / 2 + c @ x


def least_over_faces(Q, c, lower, upper):
    """Every stationary point of every face on which the function is convex."""
    n, least = len(c), np.inf
    for free in map(np.array, itertools.product([False, True], repeat=n)):
        block = Q[np.ix_(free, free)]
        if free.any() and np.linalg.eigvalsh(block)[0] < 1e-9:
            continue
        points = np.tile(lower, (2 ** (n - free.sum()), 1))
        points[:, ~free] = list(itertools.product(*zip(lower[~free], upper[~free])))
        points[:, free] = np.linalg.solve(block, -(c[free] + points[:, ~free] @ Q[np.ix_(~free, free)]).T).T
        points = points[((points >= lower) & (points <= upper)).all(1)]
        least = (((points @ Q / 2 + c) * points).sum(1)).min(initial=least)
    return least


def quadratics(count):
    """Sparse and dense, some nearly convex, on boxes away from the origin with a side of no width."""
    rng = np.random.default_rng(0)
    Q, c = map(np.array, zip(*(box_qp(10, (0.3, 1)[k % 2], k) for k in range(count))))
    Q += np.eye(10) * np.array([0, 0, 60, 130])[np.arange(count) % 4, None, None]
    lower = rng.integers(-4, 1, (count, 10)) / 4
    return Q, c, lower, lower + rng.integers(0, 9, (count, 10)) / 4


def solve_quadratic(Q, c, lower, upper, steps):
    atol = 1e-6 if c.dtype == np.float64 else 0.03
    return jg.minimize(quadratic, lower, upper, args=(Q, c), atol=atol, max_steps=steps)


def test_box_qps_agree_with_their_faces_at_every_step_limit():
    data = quadratics(8)
    least = np.array([least_over_faces(*row) for row in zip(*data)])
    assert_proved(jax.vmap(solve_quadratic)(*data, np.full(8, 400)), least)
    stopped = jax.vmap(solve_quadratic)(*data, np.full(8, 1))
    assert (stopped.bound <= least).all() and (stopped.bound > least - 0.2 * np.abs(least)).all()
    np.testing.assert_allclose(stopped.value, least, rtol=1e-6)


@pytest.mark.slow
def test_so_they_do_in_single_precision_in_the_form_for_accelerators():
    data = quadratics(4)
    with jax.enable_x64(False), in_form(ACCELERATOR):
        found = jax.jit(jax.vmap(solve_quadratic))(*(part.astype(np.float32) for part in data), np.full(4, 400))
    assert_proved(jax.tree.map(np.asarray, found), [least_over_faces(*row) for row in zip(*data)], 2e-4)


@pytest.mark.slow
def test_a_dense_box_qp_with_forty_variables_takes_few_nodes():
    Q, c = box_qp(40, 1, 0)
    found = jg.minimize(quadratic, np.zeros(40), 1, args=(Q, c), max_steps=3000)
    assert names(found) == ["OPTIMAL"]
    assert found.value <= best_of_starts(lambda x: quadratic(x, Q, c), np.zeros(40), np.ones(40)) + 1e-3


def best_of_starts(fun, lower, upper):
    both = jax.jit(jax.value_and_grad(fun))
    starts = np.random.default_rng(0).uniform(lower, upper, (30, len(lower)))
    return min(optimize.minimize(both, start, jac=True, bounds=list(zip(lower, upper))).fun for start in starts)


def rugged(x):
    return jnp.sum(jnp.sin(3 * x * jnp.roll(x, 1) + jnp.arange(len(x))) + x**2 / 8)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit])
def test_a_stopped_search_beats_thirty_starts_and_more_steps_only_help(wrap):
    box = np.full(6, -2.0), np.full(6, 2.0)
    solve = wrap(lambda steps: jg.minimize(rugged, *box, max_steps=steps))
    found = [solve(steps) for steps in (1, 300, 3000, 20_000)]
    assert {names(one)[0] for one in found} == {"MAX_STEPS"}
    assert found[0].value <= best_of_starts(rugged, *box) + 1e-6
    assert (np.diff([one.value for one in found]) <= 1e-6).all()
    assert (np.diff([one.bound for one in found]) >= 0).all() and found[3].gap < 0.75 * found[0].gap


@pytest.mark.slow
def test_a_longer_search_descends_from_the_points_that_a_shorter_one_ended_with():
    rng = np.random.default_rng(3)
    A, b = rng.normal(size=(10, 5)) * 20, rng.uniform(0, 6, 10)
    solve = lambda steps: jg.minimize(lambda x: jnp.sin(A @ x + b).sum() + x @ x / 2, [-20] * 5, 26, max_steps=steps)
    assert (np.diff([solve(steps).value for steps in range(2000, 12_000, 1000)]) <= 1e-5).all()


@pytest.mark.slow
def test_the_incumbent_is_propagated_through_branches_and_domains():
    """Only the sum of squares can be narrowed, and one branch is undefined where the other has its minimum."""

    def fun(x, a):
        radius = jnp.sqrt(jnp.sum((x - a) ** 2) + 1)
        return radius + jnp.where(x[0] * x[1] > 4, jnp.sqrt(x[0] * x[1] - 4), 0) - jnp.cos(3 * (x - a)).prod()

    centres = np.random.default_rng(0).uniform(-1.5, 1.5, (8, 5))
    found = jax.vmap(lambda a: jg.minimize(fun, np.full(5, -300.0), 200, args=(a,), max_steps=20_000))(centres)
    assert_proved(found, 0)


@pytest.mark.slow
def test_a_function_that_falls_for_ever_gets_only_a_few_descents():
    found = jg.minimize(lambda x: -jnp.log(x @ x) + rugged(jnp.sin(x)), np.ones(10), np.inf, max_steps=100)
    assert not found.success and found.bound == -np.inf


@pytest.mark.slow
def test_a_time_limit_brings_the_multistart_forward_and_it_can_be_turned_off():
    box = np.full(10, -2.0), np.full(10, 2.0)
    first_round = jg.minimize(rugged, *box, max_steps=1).value
    assert jg.minimize(rugged, *box, time_limit=1).value <= first_round + 1e-6
    assert jg.minimize(rugged, *box, max_steps=1, solver=jg.BranchAndBound(multistart=False)).value > first_round + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["graph", "taylor"])
def test_one_node_finds_the_best_point_under_constraints_in_each_lane(engine):
    def solve(radius):
        rows = {"ineq": lambda x: radius**2 - x @ x, "eq": lambda x: x[0] * x[1] - x[2]}
        solver = jg.BranchAndBound(engine=engine)
        return [jg.minimize(rugged, np.full(3, -2.0), 2, **rows, solver=solver, max_steps=steps) for steps in (1, 9999)]

    stopped, proved = jax.vmap(solve)(np.array([0.5, 2, 9]))
    assert names(proved) == ["OPTIMAL", "OPTIMAL", "INFEASIBLE"] and names(stopped)[:2] == ["MAX_STEPS"] * 2
    np.testing.assert_allclose(stopped.value, proved.value, atol=1e-5)


@pytest.mark.slow
def test_a_line_with_errors_in_both_variables_is_proved_in_few_nodes():
    """Orthogonal regression, whose optimum is an eigenvalue."""
    rng = np.random.default_rng(0)
    points = np.stack([np.arange(9.0), 1 + np.arange(9.0) / 2]) + rng.normal(size=(2, 9)) / 3
    lower, upper = ({"at": points + side, "line": np.full(2, 5.0 * side)} for side in (-1, 1))

    def solve(steps):
        on_line = lambda x: x["line"][0] + x["line"][1] * x["at"][0] - x["at"][1]  # noqa: E731
        return jg.minimize(lambda x: jnp.sum((x["at"] - points) ** 2), lower, upper, eq=on_line, max_steps=steps)

    least = np.linalg.eigvalsh(np.cov(points) * 8)[0]
    assert_proved(solve(3000), least)
    assert all(solve(steps).bound <= least for steps in (1, 10, 100))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_chemical_equilibrium_agrees_with_its_closed_form(sign):
    energies = np.linspace(-1, 1, 8)

    def gibbs(x):
        return sign * x[:-1] @ (energies + jnp.log(x[:-1] / x[-1]))

    def balances(x):
        return [x[:-1].sum() - x[-1], sign * (x[:-1].sum() + x[-1]) - 4]

    found = jg.minimize(gibbs, *np.sort(np.outer([sign * 1e-4, sign * 3], np.ones(9)), 0), eq=balances, max_steps=5000)
    assert_proved(found, -2 * np.log(np.exp(-energies).sum()))


def test_split_logarithms_enclose_the_values_on_boxes_of_any_signs():
    graph = Graph()
    x, y = graph.variable(), graph.variable()
    whole = (2 + (3 * x / (x + y)).apply("log")) * x + y * (x * y).apply("log")
    (split,) = with_split_logarithms([whole])
    assert {node.op for node in postorder([split])} >= {"xlog_abs", "log_abs"}
    a, b = points = np.random.default_rng(0).uniform(-2, 2, (2, 64))
    with np.errstate(invalid="ignore"):
        values = (2 + np.log(3 * a / (a + b))) * a + b * np.log(a * b)
    for reach in (0, 0.3):
        lo, hi = jax.jit(Tape([[x, y]], split).intervals)(Interval(points - reach, points + reach))
        assert not ((values < lo - 1e-14) | (values > hi + 1e-14)).any() and (reach or (hi - lo < 1e-11).all())


def test_rough_order_sorts_and_keeps_ties_in_place():
    keys = np.random.default_rng(0).choice([-np.inf, np.inf, -1e308, -3, 0, 0.5, 0.6, 7], 200)
    np.testing.assert_array_equal(jax.jit(rough_order)(keys), np.argsort(keys, kind="stable"))
