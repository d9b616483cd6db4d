import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_global.backend.batch import chunked, folded, kernel
from jaxopt_global.backend.fusing import fused
from jaxopt_global.numerics import linalg
from jaxopt_global.sensitivity import kkt


def scaled(scale, x):
    return {"product": scale * x}


@pytest.mark.parametrize(
    "wrapped",
    [
        chunked(scaled, 4),
        kernel(scaled),
        lambda *args: jax.tree.map(
            lambda a: a[0], folded(lambda lanes, _: scaled(*lanes))([a[None] for a in args], ())
        ),
    ],
)
def test_nested_batches_with_shared_arguments(wrapped):
    scales, xs = jnp.arange(3.0), jnp.arange(5.0)
    outer = jax.vmap(jax.vmap(wrapped, (None, 0)), (0, None))
    np.testing.assert_array_equal(jax.jit(outer)(scales, xs)["product"], np.outer(scales, xs))
    assert jax.vmap(wrapped, (None, 0))(scales[1], xs[:0])["product"].shape == (0,)


def test_shared_data_are_prepared_outside_the_loop_over_lanes():
    def text(axes, *args):
        return str(jax.make_jaxpr(jax.vmap(kernel(scaled, prepare=jnp.sin), axes))(*args))

    shared, own = text((None, 0), jnp.ones(()), jnp.ones(7)), text(0, jnp.ones(7), jnp.ones(7))
    assert shared.index("sin") < shared.index("scan") and own.index("sin") > own.index("scan")


def test_a_routine_survives_unused_constant_repeated_and_empty_arguments():
    routine = fused(lambda a, b, unused, empty, constant: (a + b * constant, a))
    assert jax.jit(lambda a: routine(a, a, a, a[:0], jnp.full(2, 2.0)))(jnp.ones(2))[0].tolist() == [3, 3]


def test_reductions_keep_nan_in_large_arrays():
    values = jnp.zeros(10_000).at[77].set(jnp.nan)
    assert np.isnan(jax.jit(linalg.largest)(values)) and np.isnan(jax.jit(linalg.smallest)(values))


def test_the_kkt_factors_pass_over_dependent_rows():
    rng = np.random.default_rng(0)
    hessian, rows = np.diag([2.0, -1, 0, 3]), np.array([[0, 1, 1, 0], [0, 2, 2, 0], [1.0, 1, -1, 0]])
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((3, 3))]])
    right = matrix @ rng.normal(size=7)
    factors = jax.jit(kkt.factorised)(kkt.System(hessian, rows, np.ones(4, bool), np.ones(3, bool)), np.zeros(3))
    np.testing.assert_allclose(matrix @ np.concatenate(factors.solve(right[:4], right[4:])), right, atol=1e-12)
