"""A problem beyond a limit is refused before any long work, and one within them keeps to its time limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.core import limits
from jaxopt_global.core.tolerances import make_tolerances
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.jaxpr.depth import depth
from jaxopt_global.local.descent import Effort, Slopes, descend


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def box(n):
    return np.full(n, -2.0), np.full(n, 2.0)


def nested(x, times=6000):
    for _ in range(times):
        x = jax.lax.sin(x)
    return x


def looped(x, trips=10**8):
    return jax.lax.fori_loop(0, trips, lambda _, y: jnp.sin(y) + x, x)


TAYLOR, GRAPH = jg.BranchAndBound(engine="taylor"), jg.BranchAndBound(engine="graph")
TOO_LARGE = {
    "variables": (lambda: jg.minimize(rosenbrock, *box(2000)), "2,000 variables, and the limit is 1,000"),
    "coupled": (lambda: jg.minimize(rosenbrock, *box(301)), "301 variables that must be searched together"),
    "coupled under jit": (jax.jit(lambda: jg.maximize(rosenbrock, *box(301))), "searched together"),
    "coupled in a sweep": (
        lambda: jg.sweep(lambda p: jg.minimize(lambda x: p * rosenbrock(x), *box(301)), np.ones(2)),
        "searched together",
    ),
    "coupled by a row": (lambda: jg.minimize(jnp.sum, *box(301), ineq=jnp.sum), "searched together"),
    "coupled in a model": (lambda: jg.minimize(rosenbrock, *box(301), solver=TAYLOR), "searched together"),
    "constraints": (lambda: jg.minimize(jnp.sin, -1.0, 1.0, ineq=lambda x: x - np.arange(1001)), "1,001 constraints"),
    "roots": (lambda: jg.find_roots(jnp.sin, *box(301)), "limit is 300"),
    "minimisers": (lambda: jg.find_minimizers(rosenbrock, *box(301)), "limit is 300"),
    "convex": (lambda: jg.minimize_convex(lambda x: x @ x, *box(301)), "limit is 300"),
    "SQP": (lambda: jg.minimize(rosenbrock, *box(501), solver=jg.SQP()), "limit is 500"),
    "QP": (lambda: jg.solve_qp(np.eye(1001), np.ones(1001)), "sparse solver"),
    "LP": (lambda: jg.solve_lp(np.ones(4000), lb=0), "sparse solver"),
    "depth": (lambda: jg.minimize(nested, 0.1, 1.0), "nested in each other"),
    "depth of a row": (lambda: jg.minimize(jnp.sin, 0.1, 1.0, ineq=nested, solver=jg.SQP()), "nested in each other"),
    "trips": (lambda: jg.minimize(looped, 0.1, 1.0), "trips in one loop"),
    "graph": (lambda: jg.minimize(looped, 0.1, 1.0, solver=GRAPH), "scalar operations"),
    "graph of roots": (lambda: jg.find_roots(looped, 0.1, 1.0), "scalar operations"),
    "model": (lambda: jg.enclose(rosenbrock, *box(100_000)), "coefficients"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_problem_beyond_a_limit_is_refused(name):
    call, message = TOO_LARGE[name]
    with pytest.raises(ValueError, match=message):
        call()


def test_derivatives_are_counted_before_they_are_made(monkeypatch):
    monkeypatch.setattr(limits, "GRAPH_DERIVATIVES", limits.GRAPH_DERIVATIVES._replace(most=3000))
    with pytest.raises(ValueError, match="partial derivatives"):
        jg.minimize(lambda x: jnp.sum(jnp.sin(x * jnp.sum(jnp.cos(x)))), *box(40))


def test_an_index_in_a_loop_does_not_count_as_work_on_the_whole_array(monkeypatch):
    monkeypatch.setattr(limits, "GRAPH_OPERATIONS", limits.GRAPH_OPERATIONS._replace(most=5000))
    times = jnp.linspace(0, 2, 100)

    def mean_of_path(x):
        return jax.lax.fori_loop(0, 100, lambda k, path: path.at[k].set(x * jnp.take(times, k)), 0 * times).mean()

    found = jg.minimize(mean_of_path, 1.0, 3.0, solver=GRAPH)
    assert found.success and found.value == pytest.approx(1)


def test_depth_goes_through_calls_and_counts_a_loop_once():
    twice = jax.make_jaxpr(lambda x: jax.jit(lambda y: nested(y, 7))(nested(x, 5)))(1.0)
    scanned = jax.make_jaxpr(lambda x: jax.lax.scan(lambda y, _: (nested(y, 3), None), x, length=99)[0])(1.0)
    assert (depth(twice), depth(scanned)) == (12, 3)


def test_descents_end_when_their_time_is_spent():
    def slopes(x):
        values, jacobian = jax.vmap(jax.value_and_grad(rosenbrock), -1, -1)(x)
        return Slopes(values[None], jacobian[None])

    @jax.jit
    def least(seconds):
        starts, root = jnp.full((2, 1), -1.0), Interval(*(end[:, None] for end in box(2)))
        tol, effort = make_tolerances(starts.dtype, None, None, None, 1), Effort(1e9, seconds)  # over a second a trip
        return descend(slopes, 0, starts, jnp.ones(1, bool), root, tol, effort)[1][0]

    nothing, some, whole = (least(np.float32(seconds)) for seconds in (1, 10, np.inf))
    assert nothing == np.inf and 1e-2 < some < rosenbrock(jnp.full(2, -1.0)) and whole < 1e-6


@pytest.mark.slow
def test_independent_parts_may_have_more_variables_than_one_search():
    shifts = np.linspace(-1, 1, 320)
    solution = jg.minimize(lambda x: jnp.sum(jnp.cosh(x - shifts)), *box(320))
    assert solution.success and solution.x == pytest.approx(shifts, abs=1e-6)


@pytest.mark.slow
def test_the_largest_search_has_a_true_bound_after_a_few_nodes():
    solution = jg.minimize(rosenbrock, *box(300), time_limit=0.5)
    assert solution.bound <= 0 <= solution.value < np.inf
