import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_global import Solution, Status
from jaxopt_global.core.solution import certify
from jaxopt_global.core.tolerances import make_tolerances

INF, NAN = np.inf, np.nan


def test_a_status_array_names_its_status():
    assert Status(jnp.int32(2)) is Status.INFEASIBLE


@pytest.mark.parametrize(
    ("value", "bound", "feasible", "stop", "status", "reported_bound"),
    [
        (1.0, 1 - 1e-7, True, "MAX_STEPS", "OPTIMAL", 1 - 1e-7),
        (1.0, 0.9, True, "OPTIMAL", "PRECISION", 0.9),
        (1.0, 1.0, False, "OPTIMAL", "PRECISION", 1.0),
        (1.0, NAN, True, "OPTIMAL", "PRECISION", -INF),
        (NAN, 1.0, True, "OPTIMAL", "PRECISION", 1.0),
        (-INF, -INF, True, "OPTIMAL", "PRECISION", -INF),
        (1.0, 1.0, True, "NOT_CONVEX", "NOT_CONVEX", -INF),
        (1.0, 1.0, True, "INVALID", "INVALID", -INF),
        (1.0, -INF, False, "INFEASIBLE", "INFEASIBLE", INF),
        (1.0, -INF, False, "LOCAL", "PRECISION", -INF),
        (1.0, -INF, True, "LOCAL", "LOCAL", -INF),
    ],
)
def test_only_a_closed_gap_at_a_feasible_point_is_optimal(value, bound, feasible, stop, status, reported_bound):
    tol = make_tolerances(np.float64, None, None, None, 1)
    _, got_bound, _, got = certify(*map(jnp.asarray, (value, bound, feasible, int(Status[stop]))), tol)
    assert (Status(int(got)).name, got_bound) == (status, reported_bound)


def test_status_numbers_are_fixed_and_each_has_advice():
    assert [
        status.name for status in Status
    ] == "OPTIMAL LOCAL INFEASIBLE UNBOUNDED MAX_STEPS CAPACITY PRECISION NOT_CONVEX INVALID".split()
    assert all(status.message.endswith(".") for status in Status) and "Complementarity" in Status.NOT_CONVEX.message


def test_printing():
    one = Solution(jnp.ones(2), jnp.array(1.0), jnp.array(0.0), jnp.array(1.0), jnp.array(4), None, {})
    many = Solution(jnp.ones(3), jnp.ones(3), jnp.ones(3), jnp.zeros(3), jnp.array([0, 0, 8]), None, {})
    assert "MAX_STEPS" in repr(one) and "Raise max_steps" in repr(one)
    assert "2 OPTIMAL, 1 INVALID" in repr(many)
