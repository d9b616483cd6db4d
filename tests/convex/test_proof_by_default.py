"""A default says `OPTIMAL` only with a proof, and a solver that is named takes the user's word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from tests.support import assert_proved, names


def well(x):
    """Looks like a parabola from wherever a cut is likely to be made. Its least value is about -6.036."""
    return x**2 - 10 * jnp.exp(-(((x - 2) / 0.3) ** 2))


def test_a_search_stands_in_for_a_proof_of_convexity():
    assert_proved(jg.minimize_convex(well, -10.0, 10.0), well(np.linspace(1.9, 2.1, 200_001)).min())


@pytest.mark.slow
def test_a_named_solver_takes_the_word_for_it():
    assert_proved(jg.minimize_convex(well, -10.0, 10.0, solver=jg.Bundle()), 0)


@pytest.mark.slow
def test_with_neither_it_is_local_and_says_why():
    found = jg.minimize_convex(lambda x: well(x[0]) + x[1:] @ x[1:], jnp.full(20, -10.0), jnp.full(20, 10.0))
    assert names(found) == ["LOCAL"] and found.bound == -np.inf and found.stats["unproved"] == 1
    assert "could not be proved that the objective is convex" in repr(found)


@pytest.mark.slow
def test_data_decide_for_each_lane():
    def solve(curvature):
        matrix = jnp.array([[1, 0.5], [0.5, curvature]])
        return jg.minimize_convex(lambda x: x @ matrix @ x, [-1, -1], [1, 1])

    found = jax.vmap(solve)(jnp.array([1, 0.25, 0.2]))
    assert names(found)[:2] == ["OPTIMAL"] * 2 and names(found)[2] != "OPTIMAL"
    assert np.all(found.bound <= np.array([0, 0, -0.05]) + 1e-12)


@pytest.mark.slow
def test_a_semi_infinite_bound_is_true_without_convexity():
    found = jg.minimize_semi_infinite(well, lambda x, t: t * x - 5, -10.0, 10.0, 0.0, 1.0)
    assert found.bound <= well(2.0) and (names(found) == ["LOCAL"] or found.value < -6)


@pytest.mark.slow
def test_a_kink_in_a_narrow_box_far_from_zero_is_no_evidence_against_convexity():
    with jax.enable_x64(False):
        found = jg.minimize_convex(lambda x: jnp.abs(jnp.minimum(x - 100, 0)) - (x - 100) / 4, 99.0, 101.0)
        assert found.success and found.value == pytest.approx(-0.25, abs=1e-3)
