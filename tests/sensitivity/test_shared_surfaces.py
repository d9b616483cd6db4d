"""Derivatives where several switches meet at once, against the dual solution of `g(A x - b) + |x - c|**2 / 4`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.nn import relu

import jaxopt_global as jg

pytestmark = pytest.mark.slow

ROWS = np.array([[1, 0.3, -0.2], [-0.4, 1, 0.5]])
BENT_LINES = {  # each has its slopes to the left and the right of zero
    "max and min": (lambda u: jnp.maximum(u, 0) + jnp.minimum(u, 0) / 2, 0.5, 1),
    "no kink after all": (lambda u: relu(u) - relu(-u), 1, 1),
    "kinks that partly cancel": (lambda u: 2 * jnp.abs(u) - jnp.abs(-u), -1, 1),
    "scaled copies": (lambda u: relu(3 * u) / 3 + relu(-0.7 * u), -0.7, 1),
    "a max of a relu": (lambda u: jnp.maximum(relu(u), u / 2) - u / 4, -0.25, 0.75),
    "a guard on the kink": (lambda u: jnp.where(jnp.abs(u) > 0, jnp.abs(u), 0), -1, 1),
    "large terms in one": (lambda u: jnp.maximum(u + 1e4, 1e4) - 1e4 + jnp.minimum(u, 0), 1, 1),
    "large terms in each": (lambda u: sum(jnp.abs((u + 1e4) - 1e4) for _ in range(3)) / 3, -1, 1),
    "sign times itself": (lambda u: jnp.sign(u) * u, -1, 1),
    "two wheres": (lambda u: jnp.where(u > 0, u, 0) + jnp.where(u < 0, -u / 2, 0), -0.5, 1),
}
NORMS = {
    "hypot": lambda u: jnp.hypot(u[0], u[1]),
    "norm": jnp.linalg.norm,
}


def objective(g, rows):
    return lambda x, p: p[0] * (g(rows @ x - p[1 : 1 + len(rows)]) + jnp.sum((x - p[1 + len(rows) :]) ** 2) / 4)


def draw(count, rows):
    """Parameters, which are the scale, `b` and `c`, and a direction that leaves the scale alone."""
    rng = np.random.default_rng(0)
    p, direction = 0.7 * rng.normal(size=(2, count, 1 + sum(rows.shape)))
    p[:, 0], direction[:, 0] = rng.choice([1e-3, 1, 100], count), 0
    return p, direction


def moves(entry, f, size, p, direction):
    """The derivative of the minimiser, whether it was proved, and whether the derivative is trusted."""

    def solve(p):
        found = entry(f, jnp.full(size, -8.0), 8, args=(p,), atol=1e-4, max_steps=3000)
        return found.x, found

    _, dx, found = jax.jvp(solve, (p,), (direction,), has_aux=True)
    return dx, found.success, found.derivative_trusted


def on_a_bent_line(row, left, right, p):
    b, c = p[:, 1], p[:, 2:]
    return c - 2 * np.clip((c @ row - b) / (2 * row @ row), left, right)[:, None] * row


def just_off_the_kink(row, slope, side, p):
    """Moves `b` so that the minimiser is on that side, and a solve to a loose gap may end on the other."""
    return np.column_stack([p[:, 0], p[:, 2:] @ row - 2 * slope * (row @ row) - 1e-3 * side, p[:, 2:]])


def on_a_norm(rows, p):
    """Bisects for the multiplier of the dual's unit ball."""
    b, c = p[:, 1:3], p[:, 3:]
    curvatures, axes = np.linalg.eigh(2 * rows @ rows.T)
    pull, low, high = (c @ rows.T - b) @ axes, np.zeros((len(p), 1)), np.full((len(p), 1), 100.0)
    for _ in range(80):
        middle = (low + high) / 2
        outside = np.linalg.norm(pull / (curvatures + middle), axis=1, keepdims=True) > 1
        low, high = np.where(outside, middle, low), np.where(outside, high, middle)
    return c - 2 * (pull / (curvatures + high)) @ axes.T @ rows


def differences(exact, p, direction):
    return (exact(p + 1e-7 * direction) - exact(p - 1e-7 * direction)) / 2e-7


@pytest.mark.parametrize("entry", [jg.minimize, jg.minimize_convex])
def test_switches_on_one_surface_are_crossed_together(entry):
    terms, left, right = zip(*BENT_LINES.values())
    rows, k = ROWS[:1, :2], np.arange(1000) % len(terms)
    p, direction = draw(len(k), rows)
    p[:200, 1] = 0  # the middle of the box, where a local solve starts, is then on the kink
    p[400:700] = just_off_the_kink(rows[0], np.take(left, k)[400:700], -1, p[400:700])
    p[700:] = just_off_the_kink(rows[0], np.take(right, k)[700:], 1, p[700:])

    def one(k, p, direction):
        return moves(entry, objective(lambda u: lax.switch(k, terms, u[0]), rows), 2, p, direction)

    dx, solved, trusted = jax.jit(jax.vmap(one))(k, p, direction)
    expected = differences(lambda p: on_a_bent_line(rows[0], np.take(left, k), np.take(right, k), p), p, direction)
    np.testing.assert_allclose(dx[trusted], expected[trusted], atol=1e-6)
    assert solved.mean() > 0.6 and trusted[solved].all()


def test_switches_on_one_surface_outside_jit():
    term, left, right = BENT_LINES["no kink after all"]
    rows = ROWS[:1, :2]
    p, direction = draw(200, rows)
    p = just_off_the_kink(rows[0], left, -1, p)
    f = objective(lambda u: term(u[0]), rows)
    dx, solved, trusted = jax.vmap(lambda *lane: moves(jg.minimize, f, 2, *lane))(p, direction)
    expected = differences(lambda p: on_a_bent_line(rows[0], left, right, p), p, direction)
    np.testing.assert_allclose(dx[solved], expected[solved], atol=1e-6)
    assert solved.mean() > 0.6 and trusted[solved].all()


@pytest.mark.parametrize(("name", "entry", "size"), [("hypot", jg.minimize, 2), ("norm", jg.minimize_convex, 3)])
def test_a_derivative_at_the_tip_of_a_norm_is_right_or_not_trusted(name, entry, size):
    rows = ROWS[:, :size]
    p, direction = draw(300, rows)
    f = objective(NORMS[name], rows)
    dx, solved, trusted = jax.jit(jax.vmap(lambda *lane: moves(entry, f, size, *lane)))(p, direction)
    expected = differences(lambda p: on_a_norm(rows, p), p, direction)
    np.testing.assert_allclose(dx[trusted], expected[trusted], atol=1e-5)
    off_the_tip = np.linalg.norm(on_a_norm(rows, p) @ rows.T - p[:, 1:3], axis=1) > 1e-2
    assert np.isfinite(dx).all() and 0 < off_the_tip.mean() < 0.5 and trusted[off_the_tip & solved].mean() > 0.9


def test_close_kinks_are_told_apart():
    """The median of times that differ by a few hundred ulps."""
    readings = 1.7e9 + 1e-3 * np.random.default_rng(0).normal(size=(100, 21))

    def median(readings):
        found = jg.minimize(lambda x: jnp.abs(x - readings).sum(), 0, 2e9)
        return found.x, found.derivative_trusted

    slopes, trusted = jax.jit(jax.vmap(jax.grad(median, has_aux=True)))(readings)
    np.testing.assert_allclose(slopes, readings == np.median(readings, 1, keepdims=True), atol=1e-6)
    assert trusted.all()


def test_a_minimum_that_lies_only_on_the_surface_is_found():
    def solve(c):
        penalised = lambda x: jnp.sum(0.2 * (jnp.abs(x) > 0) + jnp.abs(x) / 4 + (x - c) ** 2)
        return jg.minimize(penalised, jnp.full(2, -7.0), 8.3, atol=1e-4, max_steps=2000)

    found = jax.jit(solve)(0.6 * np.random.default_rng(0).normal(size=2))
    assert found.success and found.x.tolist() == [0, 0]


def test_a_jump_far_from_zero_is_not_taken_for_rounding_in_float32():
    def foot(a):
        f = lambda x: relu(x - a) / 5 - (x - a) / 2 + jnp.where(x > a, 0.2, 0) + (x - a + 0.1) ** 2
        found = jg.minimize(f, 92, 108, max_steps=2000)
        return found.x, found.derivative_trusted

    with jax.enable_x64(False):
        slopes, trusted = jax.jit(jax.vmap(jax.grad(foot, has_aux=True)))(jnp.linspace(99, 101, 40))
    np.testing.assert_allclose(np.asarray(slopes)[trusted], 1, atol=1e-4)
    assert np.mean(trusted.tolist()) > 0.8
