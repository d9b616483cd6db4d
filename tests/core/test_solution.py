import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_global import Solution, Status
from jaxopt_global.core.solution import Multipliers, certify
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


def test_lanes_and_messages():
    def make(status):
        zero, x = 0.0 * status, {"a": status + jnp.zeros(4)}
        return Solution(
            x, zero + status, zero, zero, status, Multipliers(ineq=x["a"], eq=x["a"][:0], lower=x, upper=x), {}
        )

    batch = jax.vmap(jax.vmap(make))(jnp.array([[0, 2, 0], [4, 0, 0]]))
    assert batch[1, 0].x["a"].tolist() == [4] * 4 and batch[..., 1].multipliers.ineq[:, 0].tolist() == [2, 0]
    assert batch[~batch.success].value.tolist() == [2, 4] and batch[-1][[0, 0]].status.tolist() == [4, 4]
    assert [lane.value.shape for lane in batch] == [(3,), (3,)] and jax.jit(lambda k: batch[k, 0].value)(1) == 4
    assert batch[1][0].message == f"MAX_STEPS: {Status.MAX_STEPS.message}"
    assert [line.split(":")[0] for line in batch.message.splitlines()] == ["4 OPTIMAL", "1 INFEASIBLE", "1 MAX_STEPS"]
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match="not a batch"):
        batch[0, 0][0]
