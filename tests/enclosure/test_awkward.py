"""NaN, infinity, ties and types: enclosures hold what JAX computes, or the operation is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_global as jg
from experiments.searches.jax_calls import same
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.graph.linearity import affine_form, is_affine
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.enclosure.graph.nodes import postorder

INF = np.inf


def caught(value):
    return jnp.where(value < 9, 1.0, -1.0)


def apply_exp(x):
    return x.at[0].apply(jnp.exp)[0]


def absorbed(p):
    nothing = jnp.tanh(p) + 1e-20 - jnp.tanh(p)
    return jnp.sqrt(nothing) / nothing


def ties_in_a_loop(x, p):
    """JAX finds both comparisons false, and real arithmetic true."""
    return lax.scan(lambda c, t: (c + x * ((t + 0.1) - t <= 0.1), None), 0 * x, jnp.minimum(p, np.array([1.0, 2])))[0]


CASES = {  # a function of two variables and of data that are infinite, its box, and its range
    "zero over zero": (lambda x, p: caught(jnp.tanh(x[0] / (x[0] + x[1]))), [0, 0], [1, 1], (-1, 1)),
    "zero times a pole": (lambda x, p: caught(x[0] * jnp.log(x[0])), [0, 0], [1, 1], (-1, 1)),
    "a pole alone": (lambda x, p: caught(x[1] * jnp.log(x[0])), [0, 1], [1, 2], (1, 1)),
    "a kink by where": (lambda x, p: jnp.where(x[0] / x[1] < x[1], x[0] / x[1], x[1]), [1, 1], [1, 2], (0.5, 1)),
    "zero times data": (lambda x, p: caught(-p * x[0]), [0, 0], [1, 1], (-1, 1)),
    "data that stay infinite": (lambda x, p: caught(-p * x[0] - p), [1, 0], [2, 1], (1, 1)),
    "a long product": (lambda x, p: caught(jnp.tanh(jnp.full(8, p) @ jnp.tile(x, 4))), [0, 0], [1, 1], (-1, 1)),
    "data less data": (lambda x, p: caught(jnp.tanh((x[0] + p) - p)), [0, 0], [1, 1], (-1, 1)),
    "a cancelled log": (lambda x, p: caught(0.0 * jnp.log(x[0])), [-1, 0], [1, 1], (-1, 1)),
    "a cancelled root": (lambda x, p: caught(jnp.sqrt(x[0]) - jnp.sqrt(x[0])), [-2, 0], [-1, 1], (-1, -1)),
    "sign of NaN": (lambda x, p: caught(jnp.sign(jnp.sqrt(x[0]))), [-2, 0], [-1, 1], (-1, -1)),
    "NaN to the zero": (lambda x, p: caught(jnp.sqrt(x[0]) ** x[1]), [-2, 0], [-1, 0], (1, 1)),
    "NaN sorts last": (lambda x, p: jnp.sort(0.0 * jnp.log(x) + x)[0], [-2, 3], [-1, 4], (3, 4)),
    "the angle of the origin": (lambda x, p: jnp.arctan2(x[1], x[0]), [-1, 0], [0, 1], (0, np.pi)),
    "the angle of minus zero": (lambda x, p: jnp.arctan2(-x[1], x[0]), [-2, -1], [-1, 0], (-np.pi, np.pi)),
    "the angle of a literal zero": (lambda x, p: jnp.arctan2(-0.0, x[0]), [-2, 0], [-1, 0], (-np.pi, np.pi)),
    "data that round to NaN": (lambda x, p: caught(jnp.tanh(x[0] * absorbed(p))), [1, 0], [2, 0], (-1, 1)),
    "overflow in a conversion": (lambda x, p: jnp.isinf(x[0].astype("float32")), [1e39, 0], [2e39, 0], (0, 1)),
    "a tie in a loop": (lambda x, p: ties_in_a_loop(x[0], p), [1, 0], [1, 0], (0, 2)),
    "ties to even": (lambda x, p: jnp.round(x[0]), [0.5, 0], [2.5, 0], (0, 2)),
    "ties away from zero": (lambda x, p: lax.round(x[0]), [0.5, 0], [2.5, 0], (1, 3)),
    "a rounded floor": (lambda x, p: jnp.maximum(jnp.round(0.5 - jnp.floor(x[0])), 0), [1, 0], [1.5, 0], (0, 0)),
    "a product of booleans": (lambda x, p: 1.0 * ((x > 0) @ (x > 0)), [1, 1], [2, 2], (1, 1)),
    "integers that fit": (lambda x, p: x[0].astype("int32") ** 2, [3.5, 0], [5.5, 0], (9, 25)),
    "integers that wrap": (lambda x, p: x[0].astype("int32") ** 2, [5e4, 0], [6e4, 0], (-(2**31), 2**31)),
    "a tie in the data": (lambda x, p: x[0] * jnp.sum(jnp.arange(11) * 0.1 <= 0.5), [1, 0], [1, 0], (6, 6)),
    "a scatter's function": (lambda x, p: apply_exp(x), [0, 0], [2, 0], (1, np.exp(2))),
    "a scatter's product": (lambda x, p: x.at[np.array([0, 0])].mul(x[1])[0], [1, 2], [1, 3], (4, 9)),
}


def test_ranges():
    functions, lower, upper, ranges = zip(*CASES.values())

    def each(x, p):
        return jnp.stack([1.0 * function(row, p) for function, row in zip(functions, x)])

    found = jg.enclose(each, np.array(lower, float), np.array(upper, float), args=(INF,))
    for name, low, high, (least, most) in zip(CASES, *found, ranges):
        assert low <= least and most <= high and (low, high) == pytest.approx((least, most), abs=1e-12), name


def test_narrower_types_are_padded():
    def shifted(x, wide, whole):
        return x - wide, x - whole.astype(float), x - wide.round(-4)

    box = np.float32(1e8), np.float32(1e8 + 16)
    low, high = jg.enclose(shifted, *box, args=(np.float64(1e8 + 3), np.int64(10**8 + 5)))
    assert low[0] <= -3 and 13 <= high[0] and low[1] <= -5 and 11 <= high[1]
    low, high = jg.enclose(lambda x: x.astype("float32").astype(float) - x, 0.1, 0.1)
    assert low <= float(np.float32(0.1)) - 0.1 <= high < 1e-7


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x.astype("bfloat16").astype(float), "bfloat16"),
        (lambda x: lax.population_count(x.astype("int32")), "population_count"),
        (lambda x: lax.exp(x, accuracy=lax.Tolerance(atol=0.1)), "accuracy"),
        (lambda x: jnp.dot(x, x, precision=lax.DotAlgorithmPreset.BF16_BF16_F32), "precision"),
        (lambda x: x.at[0].apply(lax.bessel_i0e), "scatter"),
    ],
)
def test_what_no_rule_knows_is_refused(function, named):
    with pytest.raises(NotImplementedError, match=named):
        jg.enclose(function, [1, 1], 2)


def test_coefficients_come_from_the_program_and_not_from_its_derivative_rules():
    def rows(x):
        cancelled = x[0] * x[1] - x[1] * x[0] + 0.0 / (x[0] ** 2 + x[1] ** 2)
        return jnp.stack([same(x[0], 4.0) - 1, cancelled + 2 * x[1], 0.0 * jnp.sqrt(x[0]) - x[1], apply_exp(x)])

    function = trace(rows, np.zeros(2))
    assert is_affine(function).tolist() == [True, True, False, False]
    assert [part.tolist() for part in jax.jit(affine_form)(function)] == [[[1, 0], [0, 2]], [-1, 0]]
    assert not is_affine(trace(apply_exp, np.zeros(2))).any()


@pytest.mark.parametrize("smooth", [jax.nn.logsumexp, jax.nn.softmax, jax.nn.log_softmax, jax.nn.softplus, jax.nn.mish])
def test_guards_against_nan_leave_no_jump_in_smooth_functions(smooth):
    lowered = lower_problem(jg.make_problem(lambda x, p: smooth(p * x - p).ravel()[0], [0, 0], 1, args=(np.ones(2),)))
    assert {node.op for node in postorder(lowered.functions)}.isdisjoint({"select", "less", "nan_if"})
