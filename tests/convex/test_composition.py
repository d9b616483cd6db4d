"""The rules prove what is written as convex, and nothing that has a chord below its graph."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxopt_global.convex.composition.proof import proved_convex
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.interval import Interval

RNG = np.random.default_rng(0)
A, THIN = RNG.normal(size=(7, 4)).astype(np.float32), RNG.integers(-3, 4, (2, 4)).astype(np.float32)
DEFINITE, SINGULAR, SADDLE = A.T @ A, THIN.T @ THIN, np.diag(np.float32([1, 1, 1, -1e-4]))
LOWER, UPPER = np.float32([-2, -2, -2, 0]), np.float32([2, 2, 2, 3])  # the last variable is not negative
norm = jnp.linalg.norm


@jax.custom_jvp
def half_slope(x):
    return x**2


half_slope.defjvps(lambda dot, _, x: x * dot)

CONVEX = {  # each takes the variables and a positive weight
    "norms": lambda x, w: norm(A @ x - 1) + w * norm(x, 1) + norm(x, np.inf) + norm(x, 3) + jnp.hypot(x[0], w),
    "squared norms": lambda x, w: norm(x) ** 2 + norm(x, 1) ** 2 + jnp.mean((A @ x) ** 2) ** 0.5 + x @ x / w,
    "groups": lambda x, w: norm(x.reshape(2, 2), axis=1) @ jnp.stack([w, 1]) + jnp.sqrt(1 + x[0] ** 2),
    "maxima": lambda x, w: jnp.max(A @ x) + jax.nn.relu(x[0] - x[1]) ** 2 - jnp.min(x) + lax.cummax(x**2).sum(),
    "log-sum-exp": lambda x, w: w * jax.nn.logsumexp(A @ x / w) + jnp.log(jnp.exp(x).sum()) + jnp.logaddexp(*x[:2]),
    "likelihoods": lambda x, w: -jax.nn.log_softmax(x)[1] + jax.nn.softplus(x[0]) + jnp.log1p(jnp.exp(x[1])),
    "quadratics": lambda x, w: w * x @ DEFINITE @ x + norm(x, 1),
    "a singular one": lambda x, w: (x - w) @ (SINGULAR @ x) + jnp.exp(x[0]),
    "terms of one": lambda x, w: x[0] ** 2 + x[0] * x[1] + x[1] * x[1] + jnp.abs(x[2]),
    "inside others": lambda x, w: jnp.maximum(x @ DEFINITE @ x, 1) + jnp.sqrt(x @ DEFINITE @ x),
    "entropies": lambda x, w: x[3] * jnp.log(x[3]) + special.xlogy(x[3], x[3]) - special.entr(x).sum() - jnp.log(x[0]),
    "on the box": lambda x, w: x[3] ** 3 + w / x[3] - jnp.sqrt(x[3]) + x[0] ** 2 / (x[1] + 2) + x[3] ** (1 + w),
    "a modulus": lambda x, w: jnp.abs(jnp.exp(1j * w * jnp.arange(4)) @ x - 1) + 2.0 ** x[0],
    "a loop": lambda x, w: lax.scan(lambda s, u: (w * s + u, s**2), 0 * x[0], x)[1].sum(),
    "a choice by data": lambda x, w: (
        lax.cond(w > 0, lambda: x @ x, lambda: -x @ x) + jnp.where(w < 0, -(x**2), x).sum()
    ),
    "a wide matrix on shifted variables": lambda x, w: jnp.abs(np.ones((3, 4)) @ (x + w * np.arange(4.0)) + 1).sum(),
    "a mask for weights": lambda x, w: (np.array([True, False, True, True]) @ (x + 2)) ** 3,
    "mixed rows": lambda x, w: jnp.stack([w, -w, 0]) @ jnp.stack([x[0] ** 2, -jnp.abs(x[1]), x[2]]),
}
NOT_PROVED = {
    "a narrow well": lambda x, w: x[0] ** 2 - w * jnp.exp(-(((x[0] - 1) / 0.01) ** 2)),
    "a negative weight": lambda x, w: x @ x - w * norm(x),
    "a slight saddle": lambda x, w: x @ SADDLE @ x,
    "a root of a difference": lambda x, w: jnp.sqrt(x @ DEFINITE @ x - w),
    "a root of a norm": lambda x, w: jnp.sqrt(norm(x)),
    "a square of a difference": lambda x, w: (x @ x - w) ** 2,
    "an odd power": lambda x, w: x[0] ** 3,
    "a pole": lambda x, w: 1 / x[0],
    "a logarithm of squares": lambda x, w: jnp.log(1 + x @ x),
    "exponentials less one": lambda x, w: jnp.log(jnp.exp(x).sum() - w),
    "a minimum": lambda x, w: jnp.minimum(x[0] ** 2, 1),
    "a clip": lambda x, w: jnp.clip(x[0], -1, 1),
    "a jump": lambda x, w: jnp.where(x[0] > 0, 1, x[0] ** 2),
    "a softmax": lambda x, w: jax.nn.softmax(x)[0],
    "a stopped gradient": lambda x, w: x @ x + lax.stop_gradient(x[0]),
    "a false rule": lambda x, w: half_slope(x).sum(),
    "whole numbers": lambda x, w: x.astype(int).sum() * w,
    "a logarithm times its own": lambda x, w: (u := jnp.log(x[3] + 30)) * jnp.log(u),
    "unsigned weights": lambda x, w: (np.uint8([1, 2, 0, 3]) @ (x - 9)) ** 3,
    "a negative filler": lambda x, w: jnp.log(jnp.exp(x).at[np.array([0, 9])].get(mode="fill", fill_value=-0.1).sum()),
    "a false slope at a kink": lambda x, w: jnp.abs(jnp.minimum(x[0], 0)),
    "a false slope at a tip": lambda x, w: jnp.hypot(*jnp.minimum(x[:2], 0)),
    "a reciprocal entropy": lambda x, w: 1 / (jax.scipy.special.entr(x[0] / 9) + 1),
    "half a norm": lambda x, w: (jnp.abs(x) ** 0.5).sum() ** 2,
}


def is_proved(function, *index_box):
    def run(w):
        traced = trace(lambda *inputs: function(*inputs, w), LOWER, *index_box[:1])
        return jnp.all(proved_convex(traced, Interval(LOWER, UPPER), Interval(*index_box) if index_box else None).holds)

    return bool(jax.jit(run)(np.float32(0.75)))


@pytest.mark.parametrize("name", CONVEX)
def test_it_proves(name):
    assert is_proved(CONVEX[name])


@pytest.mark.parametrize("name", NOT_PROVED)
def test_it_does_not_prove(name):
    assert not is_proved(NOT_PROVED[name])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, t, w: jnp.abs(jnp.tan(t[0]) - jnp.polyval(x, t[0])) - jnp.floor(t[0]) * x[0], True),
        (lambda x, t, w: jnp.exp(t[0]) * x[0] ** 2 + (1.5 + jnp.sin(t[0])) * norm(x - t), True),
        (lambda x, t, w: (x - t) @ DEFINITE @ (x - t) + jnp.where(t[0] > 0, x[0] ** 2, x[1]), True),
        (lambda x, t, w: t[0] * x[0] ** 2, False),
        (lambda x, t, w: x[0] ** 2 + t[0] * 3 * x[0] * x[1] + x[1] ** 2, False),
        (lambda x, t, w: jnp.sqrt(x @ DEFINITE @ x + t[0]), False),
    ],
)
def test_it_holds_for_every_index(function, expected):
    assert is_proved(function, np.float32([-1]), np.float32([1])) == expected


ATOMS = [
    *(jnp.abs, jnp.square, jnp.exp, jnp.log, jnp.sqrt, jnp.log1p, jnp.cosh, jax.nn.relu, jax.nn.softplus),
    *(jnp.negative, jnp.reciprocal, jnp.cumsum, lambda a: a**3, lambda a: a**1.5, lambda a: a**-2, lambda a: a + 1),
    *(lambda a: a - 1, lambda a: a * a[::-1], lambda a: a + a[::-1], lambda a: a - a[::-1] / 2, lambda a: a / a[::-1]),
    *(lambda a: jnp.maximum(a, a[0]), lambda a: jnp.minimum(a, a[0]), lambda a: A[:4] @ a, lambda a: abs(A[:4]) @ a),
]


@pytest.mark.slow
def test_no_random_composition_that_it_proves_has_a_chord_below_it():
    rng, proved = np.random.default_rng(0), 0
    for _ in range(60):
        chains = [rng.integers(len(ATOMS), size=rng.integers(2, 5)) for _ in range(8)]

        def function(x, chains=chains):
            values = [x] * len(chains)
            for k, chain in enumerate(chains):
                for atom in chain:
                    values[k] = ATOMS[atom](values[k])
            return values

        def claims(lower, upper, function=function):
            traced = [trace(lambda x, k=k: function(x)[k], lower) for k in range(8)]
            return jnp.stack([jnp.broadcast_to(proved_convex(f, Interval(lower, upper)).holds, 4) for f in traced])

        lower = rng.choice([-2.0, 0, 0.5], 4)
        holds, (a, b) = jax.jit(claims)(lower, lower + 2), rng.uniform(lower, lower + 2, (2, 300, 4))
        left, middle, right = np.moveaxis(jax.jit(jax.vmap(jax.vmap(function)))(np.stack([a, (a + b) / 2, b])), 0, -2)
        with np.errstate(invalid="ignore"):
            bulges = (middle - (left + right) / 2 > 1e-9 * (1 + abs(left) + abs(right))).any(0)
        assert not (holds & bulges).any(), chains
        proved += holds.sum()
    assert proved > 300
