"""All that a proof uses comes from the enclosed program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_global as jg
from experiments.searches.jax_calls import same
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.fractional.ratios import Ratios, is_known_convex
from tests.support import assert_proved, lanes, names

INF, LEAST_RATIO = np.inf, 2 * np.sin(0.5)


def chord_over_arc(x):
    """Plain floats give 0 below 1e-8. The truth falls from 1 to 2 sin(1/2) at x = 1."""
    return jnp.sqrt(2 - 2 * jnp.cos(x)) / x


@pytest.mark.slow
def test_infinite_data_are_ordinary_and_rounding_proves_nothing():
    objectives = [lambda x: (x - 3) ** 2 * ((x + 1) ** 2 + 0.5), lambda x: (x - 3) ** 2, chord_over_arc, jnp.negative]

    def solve(k, lower, upper, cap, floor, steep):
        def rows(x):
            return x - cap, floor - jnp.exp(x), steep * (1 - jnp.cos(x)) - 1

        return jg.minimize(lambda x: lax.switch(k, objectives, x), lower, upper, ineq=rows)

    cases = [(0, INF, INF, -INF, 0), (-INF, INF, INF, 2, 0), (1e-10, 1, INF, 0, 0), (1e-9, 1e-8, INF, 0, 1e20)]
    cases += [(0, 9, -INF, 0, 0)]
    found = jax.jit(jax.vmap(solve))(np.array([0, 1, 2, 3, 1]), *np.array(cases, float).T)
    assert_proved(lanes(found, np.array([0, 1, 4])), [0, 0, INF])
    assert names(found)[2:4] == ["PRECISION"] * 2 and found.bound[2] <= LEAST_RATIO <= found.value[2] + 1e-12


def test_a_box_search_takes_no_value_from_plain_floats():
    objectives = [
        chord_over_arc,
        lambda x: x + jnp.sqrt(2 * jnp.cos(x) - 2),  # defined nowhere, but in floats below 1e-8
        lambda x: 2 * x - x[None].at[0].apply(jnp.exp)[0],
        lambda x: x + 0.0 * jnp.sqrt(x - 0.5),
        lambda x: jnp.sqrt(1 - x**2),
    ]

    def solve(k, lower, upper):
        return jg.minimize(lambda x: lax.switch(k, objectives, x), lower, upper)

    found = jax.jit(jax.vmap(solve))(np.arange(5), np.array([1e-10, 1e-10, 0, 0, 0]), np.array([1.0, 1, 2, 1, 1]))
    assert names(found)[:2] == ["PRECISION"] * 2 and found.stats["steps"].max() < 10_000
    assert found.bound[0] <= LEAST_RATIO == pytest.approx(found.value[0]) and found.value[1] == INF
    assert_proved(lanes(found, slice(2, None)), [4 - np.exp(2), 0.5, 0])


@pytest.mark.slow
def test_qbb_takes_its_rows_from_the_enclosed_program():
    def solve(cap):
        rows = lambda x: [0.0 * jnp.sqrt(x) + 0.5 - x, same(x, 4.0) - cap]
        return jg.minimize(lambda x: -x * x, 0, 2, ineq=rows, solver=jg.QBB())

    assert_proved(jax.jit(jax.vmap(solve))(np.array([1, 3, INF])), [-1, -4, -4])


def test_cuts_are_not_taken_from_a_rule_that_may_be_false():
    def convex_by_rules(numerator):
        problem = jg.make_problem(jnp.sum, [0.0], 1)
        problem.parts["ratios"] = Ratios(trace(numerator, problem.lower), trace(lambda x: 2 + x, problem.lower))
        return is_known_convex(problem)

    assert convex_by_rules(lambda x: jax.nn.relu(x) + jax.nn.softplus(x))
    assert not convex_by_rules(lambda x: same(x, 4.0) ** 2)


def test_a_users_rule_on_a_function_of_jax_is_the_users():
    straight_through = jax.custom_jvp(jnp.tanh)
    straight_through.defjvps(lambda tangent, *_: tangent)
    suspects = [straight_through, jax.lax.stop_gradient, jax.nn.softplus, lambda x: jax.nn.logsumexp(x * np.arange(3))]
    flags = [lower_problem(jg.make_problem(f, 0.0, 1)).autodiff_may_differ for f in suspects]
    assert flags == [True, True, False, False]
