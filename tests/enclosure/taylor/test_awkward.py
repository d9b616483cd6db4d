"""NaN, infinities, underflow and empty arrays, on the way through Taylor models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_global as jg
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.modelled import model_of

KNOTS = np.arange(4.0)


def taped_loop(x, also):
    """Its body has enough steps for a tape."""

    def body(y, _):
        for _ in range(4):
            y = jnp.sin(y) / 2 + 0.1
        return y, also(y)

    return lax.scan(body, x[1], length=20)[1][-1]


def log_of_nothing(a):
    return jnp.log(jnp.maximum(a, 0))


def less_itself(x):
    endless = jnp.where(x[0] < 0, jnp.inf, x[0])
    return taped_loop(x, lambda y: y + jnp.where(endless - endless < 1, 1.0, -1.0))


PROGRAMS = {
    "a NaN in a cell that is not read": lambda x: jnp.interp(-x[0] / 4, KNOTS, jnp.array([1, 2, 3, jnp.sqrt(x[1])])),
    "opposite infinities in a loop": lambda x: jnp.isnan(
        taped_loop(x, lambda y: log_of_nothing(x[0]) - log_of_nothing(x[1]))
    ),
    "an infinity that enters a loop": less_itself,
    "a complex division by zero": lambda x: jnp.abs(1 / (1 + 1 / (1j * KNOTS * x[0]))),
    "a negative zero that is moved": lambda x: jnp.arctan2((-jnp.maximum(x, 0))[::-1], -1.0),
    "a sort": lambda x: jnp.median(jnp.sin(x[0] * KNOTS) + x[1]),
    "a NaN that is not taken": lambda x: jnp.where(x[0] * KNOTS < 1, x[1] * KNOTS, jnp.nan),
    "empty arrays": lambda x: jnp.sum(x[2:] ** 2) + (x @ np.ones((2, 0))).sum() + jnp.append(x, x[2:]),
    "a loop without trips": lambda x: lax.scan(lambda y, v: (y * v, y), x[1], x[2:])[0],
    "random data": lambda x: x[1] * jax.random.normal(jax.random.key(0)),
}


def model_and_values(fun, lower, upper, degree):
    function = trace(lambda x: jnp.ravel(fun(x)).astype(x.dtype), lower)
    model, invalid = jax.jit(lambda box: model_of([function], box, degree))(Interval(lower[:, None], upper[:, None]))
    assert not invalid
    return model, np.transpose([function(x) for x in np.linspace(lower, upper, 5, dtype=lower.dtype)])


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_range_holds_what_jax_computes(name):
    model, values = model_and_values(PROGRAMS[name], np.array([-2.0, -2]), np.array([-1.0, -1]), 1)
    assert (model.range.lo <= values + 1e-14).all() and (values - 1e-14 <= model.range.hi).all()
    assert not model.void.any()


@pytest.mark.parametrize(
    ("dtype", "scale", "degree"), [(np.float32, 1e-13, 2), (np.float64, 1e-103, 2), (np.float32, 2e-10, 3)]
)
def test_a_remainder_does_not_underflow(dtype, scale, degree):
    model, values = model_and_values(jnp.log, dtype([3 * scale]), dtype([7 * scale]), degree)
    assert (model.range.lo <= values).all() and (values <= model.range.hi).all()


def test_the_norm_of_a_fixed_divisor_is_enclosed():
    divisor = np.complex64([1.2e-19 + 1e-19j, 1])
    low, high = jg.enclose(lambda x: (x / divisor).real[0], np.float32(1), np.float32(1))
    assert low <= (1 / divisor.astype(complex)).real[0] <= high


def test_a_tiny_divisor_in_single_precision_is_no_pole():
    def quotient(x):
        z = (x + 1j).astype(jnp.complex64)
        return (z * 1e-20 / ((z + 1) * 1e-20)).real.astype(float)

    np.testing.assert_allclose(jg.enclose(quotient, 0.0, 0.0), 0.5, rtol=1e-5)
