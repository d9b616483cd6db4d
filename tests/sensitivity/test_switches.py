"""Derivatives on kinks, jumps and the edges of domains, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_global as jg
from experiments.searches.jax_calls import same
from tests.support import names

SAMPLES = np.random.default_rng(0).normal(size=(12, 101))

CASES = {  # a function on [-2, 2], a parameter, and the derivatives of the minimiser and of the minimum
    "a root in a branch not taken": (lambda x, a: (x - a) ** 2 + a + jnp.where(x > 0, jnp.sqrt(x), 0), -1, 1, 1),
    "the edge of a root": (lambda x, a: x + jnp.sqrt(x - a), 0.5, 1, 1),
    "a slight edge": (lambda x, a: 1e-8 * jnp.sqrt(x - 2 * a), 0.25, 2, 0),
    "an edge with a finite slope": (lambda x, a: x + (x - a) ** 1.5, 0.5, 1, 1),
    "a slight slope to a bound": (lambda x, a: 1e-9 * a * x, 1, 0, -2e-9),
    "a jump": (lambda x, a: x + jnp.where(x < a, 9, 0), 0.3, 1, 1),
    "a NaN that is caught": (lambda x, a: (x - a) ** 2 + a * jnp.where(jnp.sqrt(x) <= 1, -2, 3), -1, 1, 3),
    "sign where it is zero": (lambda x, a: (x - a) ** 2 + a * jnp.sign(jnp.maximum(x - 1, 0)), 0.5, 1, 0),
    "a switch that only touches": (lambda x, a: jnp.maximum((x - a) ** 2, 0) + (x - 2 * a) ** 2, 0, 1.5, 0),
    "a root that only touches": (lambda x, a: jnp.sqrt((x - a) ** 2) ** 2 + (x - 2 * a) ** 2, 0, 1.5, 0),
    "a tiny operand": (lambda x, a: -jnp.log(1e-90 * jnp.exp(-((x - a) ** 2))) + (x - 1) ** 2, 0.5, 0.5, -0.5),
    "a true rule": (lambda x, a: (same(x, 1.0) - a) ** 2, 0.5, 1, 0),
    "clamp": (lambda x, a: (x - 1) ** 2 + 9 * lax.clamp(a, x, 3.0), 0.5, 1, 8),
    "sort": (lambda x, a: jnp.sort(jnp.stack([x - a, a - x, -5.0]))[-1] + x / 2, 0.5, 1, 0.5),
    "cummax": (lambda x, a: lax.cummax(jnp.stack([x - a, a - x]))[-1] + x / 2, 0.5, 1, 0.5),
}
IRREGULAR = {
    "a plateau": lambda x, a: jnp.maximum(jnp.abs(x - a), 1),
    "a stopped gradient": lambda x, a: (x - a) ** 2 + lax.stop_gradient(x) ** 2,
    "a false rule with the true root": lambda x, a: (same(x, 4.0) - a) ** 2,
    "a kink behind a rule": lambda x, a: hidden_abs(x - a) + x / 2,
}


@jax.custom_jvp
def hidden_abs(x):
    return jnp.abs(x)


hidden_abs.defjvps(lambda tangent, _, x: jnp.where(x < 0, -1, 1) * tangent)


def with_derivatives(solve, a, *rest):
    def outputs(a):
        found = solve(a, *rest)
        return (found.x, found.value), found

    return jax.jacfwd(outputs, has_aux=True)(a)


@pytest.mark.slow
def test_active_switches_are_followed_and_the_others_are_owned_up_to():
    functions, a, moves, rises = zip(*CASES.values())
    median = lambda x, a, sample: jnp.mean(jnp.abs(x - sample - a))
    branches = [*(lambda x, a, _, f=f: f(x, a) for f in (*functions, *IRREGULAR.values())), median]

    def solve(a, k, sample):
        return jg.minimize(lambda x: lax.switch(k, branches, x, a, sample), -2, 2)

    count = len(branches) - 1
    k, a = np.minimum(np.arange(count + 12), count), np.concatenate([a, np.full(len(IRREGULAR) + 12, 0.25)])
    each = jax.vmap(lambda *lane: with_derivatives(solve, *lane))
    (dx, dvalue), found = jax.jit(each)(a, k, SAMPLES[np.arange(len(k)) % 12])
    regular = (k < len(CASES)) | (k == count)
    assert set(names(found)) == {"OPTIMAL"} and found.derivative_trusted.tolist() == regular.tolist()
    np.testing.assert_allclose(dx[regular], [*moves, *[1] * 12], atol=1e-9)
    np.testing.assert_allclose(dvalue[regular], [*rises, *[0] * 12], atol=1e-11, rtol=1e-7)
    assert "not to be trusted" in repr(jax.tree.map(lambda leaf: leaf[len(CASES)], found))


@pytest.mark.slow
def test_a_minimiser_close_to_a_pole_of_the_slope():
    """The minimiser is the softmax of `w / a`, whose least entry is as small as 4e-14."""

    def solve(w, a):
        entropy = lambda x: a * jnp.sum(x * jnp.log(x)) - w @ x
        return jg.minimize(entropy, np.zeros(3), 1, eq=lambda x: x.sum() - 1)

    w, a = np.array([1, 0.3, 0.95]), np.array([1, 0.06, 0.023])
    (dx, dvalue), found = jax.jit(jax.vmap(lambda a: with_derivatives(solve, w, a)))(a)
    assert found.derivative_trusted.all()
    np.testing.assert_allclose(dx, jax.vmap(jax.jacfwd(lambda w, a: jax.nn.softmax(w / a)), (None, 0))(w, a), rtol=1e-4)
    np.testing.assert_allclose(dvalue, -jax.nn.softmax(w / a[:, None]), rtol=1e-4)


def test_a_compiled_solve_never_serves_another_rule_or_index():
    index = np.array([0])

    def move(k):
        return jax.grad(lambda a: jg.minimize(lambda x: (x - same(a, k)[index].sum()) ** 2, -2, 2).x)(jnp.ones(2))

    first = move(1.0)
    index[0] = 1
    assert first.tolist() == pytest.approx([1, 0]) and move(3.0).tolist() == pytest.approx([0, 3])
