"""A table of problems by ways to call them. Status, bound, point, multipliers and trust must not depend on the way."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.backend.form import ACCELERATOR, in_form
from jaxopt_global.backend.padding import Workload
from jaxopt_global.solve.plan import plan
from tests.each_class import CLASSES, bowl

slow = pytest.mark.slow
# More than one turn of a stepped solver, and an instance with bad data.
P = np.append(np.linspace(0, 1, 39), np.nan)

# Each has the minimiser `p - c / 2`.
PROBLEMS = CLASSES | {
    "kink": lambda p, c, **more: jg.minimize(lambda x: jnp.abs(x - p + c / 2) + jnp.sin(x) / 2, -3.0, 3.0, **more),
    "edge": lambda p, c, **more: jg.minimize(lambda x: jnp.sqrt(x - p + c / 2) + x * x / 9, -3.0, 3.0, **more),
    "Taylor": lambda p, c, **more: jg.minimize(
        lambda x: bowl(p, c)(x) + jnp.sum(0 * x * jnp.sin(np.arange(9.0) * c)),
        -3.0,
        3.0,
        solver=jg.BranchAndBound(degree=2),
        **more,
    ),
    "classical": lambda p, c, **more: CLASSES["concave"](p, c, solver=jg.OuterApproximation(), **more),
}


def in_the_other_form(way):
    def run(solve):
        with in_form(ACCELERATOR):
            return way(solve)

    return run


WAYS = {
    "vmap": lambda solve: jax.vmap(solve)(P),
    "jit": lambda solve: jax.jit(jax.vmap(solve))(P),
    "alone": lambda solve: jax.tree.map(lambda *rows: np.stack(rows), *map(solve, jnp.asarray(P))),
    "sweep": lambda solve: jg.sweep(solve, P),
    "watched": lambda solve: jax.vmap(functools.partial(solve, time_limit=1e4, progress=lambda *_: None))(P),
}
WAYS["vmap, for accelerators"] = in_the_other_form(WAYS["vmap"])


def table(*plain):
    return pytest.mark.parametrize("name", [n if n in plain else pytest.param(n, marks=slow) for n in PROBLEMS])


def solver_of(name):
    return lambda p, **more: PROBLEMS[name](p, 0.5, **more)


def assert_agrees(found, first, way):
    good = slice(-1)
    assert jax.tree.structure(found) == jax.tree.structure(first), way
    np.testing.assert_array_equal(found.status, first.status, way)
    np.testing.assert_array_equal(found.derivative_trusted, first.derivative_trusted, way)
    np.testing.assert_allclose(found.x[good], first.x[good], atol=1e-9, err_msg=way)
    if isinstance(first, jg.Solution):
        assert np.all(found.bound[good] <= first.value[good] + 1e-12), way
        np.testing.assert_allclose(found.bound[good], first.bound[good], atol=2e-5, err_msg=way)
        for own, other in zip(*(jax.tree.leaves(s.multipliers) for s in (found, first))):
            np.testing.assert_allclose(own[good], other[good], atol=1e-7, err_msg=way)


@table("box", "LP")
def test_every_way_gives_the_same_answer(name):
    first = WAYS["vmap"](solver_of(name))
    assert first.status.tolist() == [jg.Status.OPTIMAL] * 39 + [jg.Status.INVALID]
    np.testing.assert_allclose(first.x[:-1].reshape(39, -1).sum(1), P[:-1] - 0.25, atol=1e-9)
    assert first.derivative_trusted[:-1].all() and not first.derivative_trusted[-1].any()
    for way, run in WAYS.items():
        assert_agrees(run(solver_of(name)), first, way)

    # With no time, every instance still reports, and claims no more than it has proved.
    reports = []
    cut = jax.vmap(lambda p: solver_of(name)(p, time_limit=0, progress=lambda *report: reports.append(report)))(P)
    chunks = {"Taylor": 10, "integer LP": 2}.get(name, 1)  # each takes a single slice
    assert len(reports) == chunks and cut.status[-1] == jg.Status.INVALID
    assert set(cut.status[:-1].tolist()) <= {jg.Status.OPTIMAL, jg.Status.MAX_STEPS}
    is_proved = np.asarray(cut.status == jg.Status.OPTIMAL)
    np.testing.assert_allclose(cut.value[is_proved], first.value[is_proved], atol=1e-5)
    if isinstance(first, jg.Solution):
        assert np.all(cut.bound[:-1] <= first.value[:-1] + 1e-12)


@slow
@pytest.mark.parametrize("name", ["box", "LP", "roots"])
def test_every_way_gives_that_answer_in_the_form_for_accelerators(name):
    first = WAYS["vmap"](solver_of(name))
    for way in ("jit", "alone", "sweep", "watched"):
        assert_agrees(in_the_other_form(WAYS[way])(solver_of(name)), first, way)


@slow
def test_a_time_limit_stops_a_large_lp_with_a_true_bound():
    rng = np.random.default_rng(0)
    solve = functools.partial(jg.solve_lp, rng.normal(size=60), rng.normal(size=(120, 60)), np.ones(120), lb=-1, ub=1)
    whole, cut, patient = solve(), solve(time_limit=0), solve(time_limit=1e4)
    assert whole.success and whole.stats["steps"] > 32
    assert cut.status == jg.Status.MAX_STEPS and cut.bound <= whole.value
    jax.tree.map(np.testing.assert_array_equal, patient, whole)


def test_a_plan_prints_its_choices():
    problem = jg.make_problem(lambda x: jnp.abs(x).sum() + jnp.sin(x[0] * x[1]), -np.ones(2), 1)
    shared, own = (repr(plan(problem, jg.BranchAndBound(), Workload(n))[0]) for n in (8, 0))
    assert "graph; search: BoxExpander" in shared and "SmoothOnTape, then pieces; padding: for 8 instances" in shared
    assert "polish: pieces; padding: none" in own


@pytest.mark.parametrize(("upper", "is_needed"), [(2.0, False), (1e12, True), (np.inf, True)])
def test_a_plan_tightens_only_a_box_that_may_be_huge(upper, is_needed):
    def tightens(upper):
        problem = jg.make_problem(lambda x: -x @ x, np.zeros(2), upper, ineq=lambda x: x.sum() - 1)
        return plan(problem, jg.BranchAndBound(), Workload())[0].linear_rows is not None

    assert tightens(upper) == is_needed and jax.jit(tightens)(upper)
