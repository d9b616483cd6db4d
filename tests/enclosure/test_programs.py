import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxopt_global as jg

RNG = np.random.default_rng(0)
MATRIX, WEIGHTS = RNG.normal(size=(4, 3)), RNG.normal(size=(2, 3, 2))
ACTIVATIONS = (
    "relu relu6 elu selu gelu silu softplus leaky_relu hard_tanh log_sigmoid soft_sign mish softmax log_softmax"
)


def smooth(x):
    return jnp.sum(jnp.tanh(MATRIX @ x) ** 2) + jnp.prod(x) + special.logsumexp(x)


def what_people_write(x, index):
    square = jnp.outer(x, x)
    return {
        "activations": [getattr(jax.nn, name)(x) for name in ACTIVATIONS.split()],
        "norms": [jnp.linalg.norm(x, order) for order in (1, 2, np.inf)],
        "reductions": [
            x.mean(),
            x.var(),
            x.max(),
            jnp.cumsum(x),
            jnp.cumprod(x[::-1]),
            lax.cummax(x),
            jnp.sort(x),
            jnp.any(x > 0),
        ],
        "products": [
            jnp.einsum("aib,i,j->baj", WEIGHTS, x, x),
            square @ square.T,
            jnp.trace(square),
            jnp.polyval(x, 0.5),
        ],
        "moves": [
            jnp.roll(x, 1),
            jnp.tile(x, 2),
            jnp.pad(x, 1),
            jnp.stack(jnp.split(square, 3)),
            jnp.diff(x),
            jnp.tril(square),
            x[np.array([2, 2])],
        ],
        "updates": [x.at[1].set(x[0]), x.at[np.array([0, 0])].add(x[1:]), jnp.diag(x)],
        "traced index": [x[index], x.at[index].add(x[0]), x[jnp.stack([index, 0])]],
        "cond": lax.cond(x[0] > x[1], jnp.sin, lambda v: 2 * v, x),
        "switch": lax.switch(index, [jnp.sin, jnp.exp, jnp.abs], x),
        "scan": lax.scan(lambda c, row: (jnp.tanh(c + row @ x), c), x[0], MATRIX, reverse=True),
        "loops": [
            lax.fori_loop(0, 3, lambda k, c: c / 2 + x[k], 0.0),
            lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1],
        ],
        "calls": [jax.jit(jax.checkpoint(jnp.cos))(x), lax.stop_gradient(x)],
        "derivatives": [jax.grad(smooth)(x), jax.hessian(smooth)(x)],
        "nan": [jnp.where(jnp.sqrt(x) < 0.5, 1.0, -1.0), jnp.nan_to_num(jnp.log(x))],
    }


def test_programs_hold_their_samples_and_are_sharp_at_a_point():
    centres, radii = RNG.normal(size=(60, 3)), np.where(np.arange(60) < 20, 0, RNG.uniform(0, 1, 60))[:, None]
    indices = np.arange(60) % 3
    low, high = jax.jit(jax.vmap(lambda lo, hi, k: jg.enclose(what_people_write, lo, hi, args=(k,))))(
        centres - radii, centres + radii, indices
    )
    values = jax.jit(jax.vmap(what_people_write))(centres + radii * RNG.uniform(-1, 1, (60, 3)), indices)
    for (path, value), lo, hi in zip(
        jax.tree.leaves_with_path(values), *map(jax.tree.leaves, (low, high)), strict=True
    ):
        value, lo, hi = (np.asarray(array, float) for array in (value, lo, hi))
        assert (lo <= value + 1e-12).all() and (value - 1e-12 <= hi).all(), path
        assert (hi - lo)[:20].max() < 1e-9, path


def test_true_ranges_and_bad_lanes():
    def ranges(x, p):
        t = x[0] + 1
        return jnp.stack(
            [
                x[0] * x[0],
                x @ x,
                special.xlogy(t, t),
                special.entr(t),
                x[0] - x[0],
                special.logsumexp(x),
                p * x[1] ** 2 * jnp.exp(x[1]),
            ]
        )

    lower, upper = np.array([[-1, -2], [-1, -2], [1, 0], [0, -np.inf]]), np.array([[2, 1], [2, 1], [0, 0], [0, np.inf]])
    low, high = jax.vmap(lambda lo, hi, p: jg.enclose(ranges, lo, hi, args=(p,)))(
        lower, upper, np.array([1, np.nan, 1, 1])
    )
    np.testing.assert_allclose(low[0], [0, 0, -1 / np.e, -3 * np.log(3), 0, np.logaddexp(-1, -2), 0], atol=1e-12)
    np.testing.assert_allclose(high[0], [4, 8, 3 * np.log(3), 1 / np.e, 0, np.logaddexp(2, 1), 4 * np.e], atol=1e-12)
    assert (low[1:3] == -np.inf).all() and (high[1:3] == np.inf).all()
    assert (low[3, -1], high[3, -1]) == (0, np.inf)


def test_the_natural_extension_of_the_worked_example():
    found = jg.enclose(lambda x: x[0] * x[1] ** 2 - jnp.exp(x[0] + x[1]), [1, 2], [2, 6])
    np.testing.assert_allclose(found, [4 - np.exp(8), 72 - np.exp(3)], rtol=1e-13)


def test_the_compiled_program_does_not_grow_with_the_data():
    def length(count):
        times = np.linspace(0, 1, count)
        fit = lambda x: jnp.sum((x[0] * jnp.exp(-x[1] * times) - times) ** 2)
        return str(jax.make_jaxpr(lambda: jg.enclose(fit, [0, 0], 1))()).count(" = ")

    assert length(500) < 1.2 * length(30)


def test_any_operation_may_act_on_data_but_not_on_variables():
    assert jg.enclose(lambda x, p: x * special.zeta(p, 1.0), 1, 1, args=(2.0,))[0] == pytest.approx(np.pi**2 / 6)
    with pytest.raises(NotImplementedError, match="'while'"):
        jg.enclose(lambda x: lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x), 1, 2)


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="this JAX lacks these operations")
def test_operations_of_newer_jax():
    def function(x):
        unary = "sinpi cospi tanpi asinpi acospi atanpi exp2m1 log2p1".split()
        return jnp.stack([*(getattr(lax, name)(x[0]) for name in unary), lax.atan2pi(x[0], -x[1]), lax.fmuladd(*x)])

    point = jnp.array([0.3, 0.7, -1.1])
    np.testing.assert_allclose(jg.enclose(function, point, point), [function(point)] * 2, rtol=1e-12)
