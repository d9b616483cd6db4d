"""Derivatives at ties, tips and degenerate points, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches import at_ties
from jaxopt_global.core.function import trace
from jaxopt_global.sensitivity import switches
from tests.support import names

norm = jnp.linalg.norm
both_precisions = pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])


def slopes(solve, points, x64=False, field="x"):
    """Returns the derivatives of a field at each of the points, and the solutions."""
    with jax.enable_x64(x64):
        derivative = jax.jacfwd(lambda p: (getattr(found := solve(p), field), found), has_aux=True)
        return jax.device_get(jax.jit(jax.vmap(derivative))(jnp.asarray(points, float)))


@both_precisions
def test_a_distance_holds_its_tip_and_lets_go_of_it(x64):
    """The minimiser shrinks `v` towards the centre by a length of 1."""
    centre = np.array([0.5, 0.25])
    pulls = np.array([[0, 0], [1e-4, 0], [0.5, 0.5], [0, -0.9], [1.5, 1.5], [2, 0], [0.75, -0.75]])

    def solve(v):
        return jg.minimize(lambda x: norm(x - centre) + norm(x - centre - v) ** 2 / 2, [-3, -3], [3, 3])

    found, solutions = slopes(solve, pulls, x64)
    expected = [np.eye(2) * (1 - 1 / r) + np.outer(v, v) / r**3 if (r := norm(v)) > 1 else 0 * np.eye(2) for v in pulls]
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_group_lasso(x64):
    def shrunk(v):
        lengths = norm(v.reshape(3, 2), axis=1, keepdims=True)
        return (v.reshape(3, 2) * jnp.maximum(1 - 1 / lengths, 0)).ravel()

    def solve(v):
        box = jnp.full(6, 9.0)
        return jg.minimize_convex(lambda x: norm(x.reshape(3, 2), axis=1).sum() + (x - v) @ (x - v) / 2, -box, box)

    pulls = np.random.default_rng(0).normal(size=(20, 6))
    found, solutions = slopes(solve, pulls, x64)
    assert solutions.derivative_trusted.all() and solutions.success.mean() > (0.99 if x64 else 0.5)
    np.testing.assert_allclose(found, jax.vmap(jax.jacfwd(shrunk))(pulls), atol=2e-3)


@pytest.mark.slow
def test_hypot_on_the_diagonal_is_smooth():
    def solve(p):
        return jg.minimize(lambda x: jnp.hypot(*x) + (x - p) @ (x - p) / 2, [-3, -3], [3, 3])

    sizes = np.linspace(1, 3, 41)
    found, solutions = slopes(solve, np.outer(sizes, [1, 1]))
    expected = np.eye(2) - np.array([[1, -1], [-1, 1]]) / (8**0.5 * sizes[:, None, None])
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
def test_two_flat_sides_make_no_flat_piece():
    def solve(p):
        return jg.minimize(lambda x: (x - p) ** 2 + jnp.maximum(x, 0) ** 2 + jnp.minimum(x, 0) ** 2, -2.0, 2.0)

    found, solutions = slopes(solve, [0, 1e-6, -1])
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found, 0.5, atol=1e-5)


@pytest.mark.slow
def test_a_point_beside_a_kink_is_not_trusted_to_follow_it():
    def solve(p):
        return jg.minimize(lambda x: (x - p) ** 2 / 2 + jnp.abs(x - 1000), 0.0, 2000.0)

    found, solutions = slopes(solve, 1001 + 2.0 ** -np.arange(1, 13))
    assert solutions.derivative_trusted[:4].all()
    np.testing.assert_allclose(found[solutions.derivative_trusted], 1, atol=1e-5)


def test_a_variable_that_rows_hold_without_multipliers_is_not_trusted_to_stay():
    def solve(p):
        return jg.solve_lp([1, 0], G=[[0, 1], [0, -1]], h=jnp.stack([p, -p]), lb=[1, -5], ub=5)

    (found,), solutions = slopes(solve, [0.5])
    assert names(solutions) == ["OPTIMAL"] and (not solutions.derivative_trusted or np.allclose(found, [0, 1]))


@pytest.mark.slow
def test_rows_at_a_small_angle_are_both_followed():
    def solve(data):
        ridge, slope = data

        def roof(x):
            return x[1] + slope * (x[0] - ridge) * jnp.array([1, -1])

        return jg.minimize(lambda x: (x[0] - 2) ** 2 / 2 + (x[1] - 1000) ** 2 / 2, [-5, -5], [5, 5], ineq=roof)

    found, solutions = slopes(solve, [[1.9, slope] for slope in (0.1, 3e-3, 3e-4)])
    assert solutions.derivative_trusted[:2].all()
    assert np.allclose(found[solutions.derivative_trusted, :, 0], [1, 0], atol=2e-2)


def test_a_point_that_is_not_proved_has_its_derivative():
    def solve(p):
        return jg.minimize(lambda x: x * x - 2 * p * x + p * p + p, 0.0, 1000.0)

    found, solutions = slopes(solve, [300], field="value")
    assert names(solutions) == ["PRECISION"] and solutions.derivative_trusted.all()
    np.testing.assert_allclose(found, 1, atol=1e-3)


@pytest.mark.slow
def test_complex_data_carry_tangents():
    def solve(p):
        return jg.minimize(lambda x, z: (x - z.real) ** 2 + z.imag, -2.0, 2.0, args=(p * (1 + 3j),))

    np.testing.assert_allclose(slopes(solve, [0.5], field="value")[0], 3, atol=1e-5)


@pytest.mark.slow
def test_a_bilinear_program_follows_both_its_polytopes():
    def solve(p):
        return jg.reductions.bilinear([0.0], [-1.0], [[-1.0]], ([0.0], p[:1]), ([0.0], p[1:])).solve()

    found, solutions = slopes(solve, [[1, 2]], field="value")
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found, [[-2, -2]], atol=1e-5)


@pytest.mark.slow
def test_a_branch_that_is_not_taken_spoils_no_trusted_root():
    def solve(p):
        found = jg.find_roots(lambda x: jnp.where(x > 0, 1 - p * jnp.sqrt(x), x - p), -2.0, 2.0, most=2)
        return found.x[0], found

    slope, points = jax.grad(solve, has_aux=True)(-1.5)
    assert points.x[0] == -1.5 and (not points.derivative_trusted[0] or np.isclose(slope, 1))


@pytest.mark.slow
def test_no_trusted_derivative_at_a_tie_is_wrong():
    terms = ["two flat sides", "sparse group"]
    counts, faults = at_ties.run_trial(terms, None, np.float32, np.random.default_rng(0), 60)
    assert faults == [] and counts["and trusted"] >= 0.9 * counts["differentiable"] > 30


@pytest.mark.parametrize("is_linear", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_a_trusted_vertex_follows_its_rows_however_they_are_conditioned(dtype, is_linear):
    """Three rows meet at the planted optimum. Their angles and all the units span the whole precision."""
    rng, count, digits = np.random.default_rng(0), 2000, np.finfo(dtype).precision
    spread = digits * rng.random((count, 1, 1)) ** 2
    rows = rng.normal(size=(count, 1, 3)) + 10 ** -(spread * rng.random((count, 3, 1))) * rng.normal(size=(count, 3, 3))
    units = 10 ** (spread / 2 * rng.uniform(-1, 1, (count, 1, 3)))
    G = (rows * units * 10 ** (spread / 2 * rng.uniform(-1, 1, (count, 3, 1)))).astype(dtype)
    q = -(rng.uniform(1, 2, (count, 3, 1)) * rows * units).sum(1).astype(dtype)
    motion = (rng.uniform(1, 2, (count, 3)) / units[:, 0]).astype(dtype)

    def moved(G, q, unit, motion):
        def solve(h):
            found = jg.solve_lp(q, G, h) if is_linear else jg.solve_qp(jnp.diag(unit**2), q, G, h)
            return found.x, found.derivative_trusted & (found.multipliers.ineq > 0).all()

        return jax.jvp(solve, (jnp.zeros(3, dtype),), ((G * motion).sum(1),), has_aux=True)[1:]

    with jax.enable_x64(dtype == np.float64):
        found, trusted = jax.device_get(jax.jit(jax.vmap(moved))(G, q, units[:, 0].astype(dtype), motion))
    assert 0.3 < trusted.mean() < 1
    assert np.allclose(found[trusted], motion[trusted], rtol=0.1 if dtype == np.float32 else 1e-3, atol=0)


@pytest.mark.parametrize(
    ("minimize", "weight"),
    [
        (jg.minimize, 0),
        *(pytest.param(*c, marks=pytest.mark.slow) for c in [(jg.minimize, 1), (jg.minimize_convex, 0)]),
    ],
)
def test_a_disc_that_touches_its_box_lends_it_no_trust(minimize, weight):
    """The nearest point of the disc is `p / norm(p)`. A weight adds a kink that is out of reach."""

    def solve(p):
        def distance(x):
            return (x - p) @ (x - p) + (jnp.maximum(x[0] - 5, 0) if weight else 0)

        return minimize(distance, [-1, -1], [1, 1], ineq=lambda x: x @ x - 1)

    points = np.array([[1, 2], [0, 2], [2, 0], [1e-4, -3]])
    found, solutions = slopes(solve, points)
    expected, trusted = jax.vmap(jax.jacfwd(lambda p: p / norm(p)))(1.0 * points), solutions.derivative_trusted
    assert trusted[0]
    np.testing.assert_allclose(found[trusted], expected[trusted], atol=1e-3)


@pytest.mark.slow
def test_a_disc_that_is_given_twice_keeps_its_trust():
    def solve(p):
        return jg.minimize(lambda x: (x - p) @ (x - p), [-2, -2], [2, 2], ineq=lambda x: (x @ x - 1) * np.array([1, 3]))

    found, solutions = slopes(solve, [[0, 2]], x64=True)
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found[0], [[0.5, 0], [0, 0]], atol=1e-6)


@both_precisions
def test_the_crossing_of_two_axes_is_not_trusted(x64):
    def solve(p):
        return jg.minimize(lambda x: (x - p) @ (x - p), [-1, -1], [1, 1], eq=lambda x: x[0] * x[1])

    found, solutions = slopes(solve, [[0, 0], [0.5, 0.2]], x64)
    assert solutions.derivative_trusted.tolist() == [False, True]
    np.testing.assert_allclose(found[1], [[1, 0], [0, 0]], atol=1e-3)


def test_reverse_mode_works_when_only_the_objective_or_only_a_row_moves():
    def point(target, limit):
        return jg.solve_qp(np.eye(2), -target * np.ones(2), G=np.eye(2)[:1], h=limit * np.ones(1)).x.sum()

    np.testing.assert_allclose([jax.grad(point, k)(0.5, 0.25) for k in (0, 1)], 1, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tips_that_are_no_2_norms_and_squared_norms_that_have_none(dtype):
    terms = ["norm by a matrix", "3-norm", "squared norm", "modulus"]
    counts, faults = at_ties.run_trial(terms, None, dtype, np.random.default_rng(0), 600)
    assert not faults and counts["and trusted"] >= 0.9 * counts["differentiable"] > 400


@pytest.mark.parametrize("size", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_two_groups_on_their_thresholds_are_not_trusted_to_stay(size):
    """At a pull of 1, one of them leaves zero whichever way the balance tips."""

    def solve(p):
        target, box = jnp.zeros((2, size)).at[:, 0].set(p[0] + p[1] * np.array([1, -1])), jnp.full((2, size), 3.0)
        return jg.minimize_convex(lambda x: norm(x, axis=1).sum() + ((x - target) ** 2).sum() / 2, -box, box)

    found, solutions = slopes(solve, [[0.5, 0], [1, 0], [-1, 0], [0, 1]], x64=True)
    assert solutions.derivative_trusted.tolist() == [True, False, False, False] and not found[0].any()


_METRIC = np.array([[2, 0.5], [0.5, 1]])
_NORMS = {
    "by a matrix": (lambda u: jnp.sqrt(u @ _METRIC @ u), lambda v: np.sqrt(v @ np.linalg.solve(_METRIC, v))),
    "written out": (
        lambda u: jnp.sqrt(2 * u[0] * u[0] + u[0] * u[1] + u[1] ** 2),
        lambda v: np.sqrt(v @ np.linalg.solve(_METRIC, v)),
    ),
    "3": (lambda u: norm(u, 3), lambda v: np.linalg.norm(v, 1.5)),
    "by cbrt": (lambda u: jnp.cbrt(jnp.sum(jnp.abs(u) ** 3)), lambda v: np.linalg.norm(v, 1.5)),
    "4": (lambda u: jnp.sum(u**4) ** 0.25, lambda v: np.linalg.norm(v, 4 / 3)),
    "1.5": (lambda u: norm(u, 1.5), lambda v: np.linalg.norm(v, 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "x64"), [*zip(_NORMS, [False, True, False, True, True, True])])
def test_a_tip_holds_while_the_pull_is_within_the_dual_ball(name, x64):
    """Held, the minimiser moves with the centre. Let go, it has the derivative of a smooth problem."""
    length, dual_length = _NORMS[name]
    directions = np.array([[1, 1], [1, -2], [-3, 1]])
    pulls = np.array([[0, 0], *(size * d / dual_length(d) for size in (0.5, 0.97, 1.03, 2) for d in directions)])

    def objective(x, p):
        return length(x - p[:2]) + ((x - p[:2] - p[2:]) ** 2).sum() / 2

    points = np.hstack([np.tile([0.5, 0.25], (len(pulls), 1)), pulls])
    found, solutions = slopes(lambda p: jg.minimize(objective, [-4, -4], [4, 4], args=(p,)), points, x64)
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found[:, :, :2], np.broadcast_to(np.eye(2), (len(pulls), 2, 2)), atol=2e-3)
    np.testing.assert_allclose(found[:7, :, 2:], 0, atol=2e-3)
    hessians = jax.vmap(jax.hessian(objective))(solutions.x[7:], points[7:])
    np.testing.assert_allclose(found[7:, :, 2:], np.linalg.inv(hessians), atol=2e-3)


@pytest.mark.slow
def test_the_root_of_an_indefinite_form_keeps_its_edge():
    """The minimiser is the nearest point of the line on which both variables are equal."""

    def solve(p):
        return jg.minimize(lambda x: jnp.sqrt(x[0] ** 2 - x[1] ** 2) + (x - p) @ (x - p), [0.5, 0.5], [3, 3])

    (found,), solutions = slopes(solve, [[1, 2]], x64=True)
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found, 0.5, atol=1e-6)


def _above_two_rows(turn, shift):
    """The rows `y >= shift` and `y >= shift + turn * (x - 1)` coincide without a turn. The minimiser has `x = 1`."""
    G, h = jnp.array([[turn, -1], [0, -1]]), jnp.array([turn - shift, -shift])
    return jg.solve_qp(np.eye(2), np.array([-1.0, 1]), G, h)


def _above_two_constraints(turn, shift):
    def rows(x):
        return shift - x[1] + jnp.array([turn * (x[0] - 1), 0])

    return jg.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 1) ** 2, [-2, -2], [2, 2], ineq=rows)


def _on_two_kinks(turn, shift):
    def objective(x):
        return (x[0] - 1) ** 2 + (x[1] + 0.25) ** 2 + jnp.abs(x[1] - shift - turn * (x[0] - 1)) + jnp.abs(x[1] - shift)

    return jg.minimize(objective, [-2, -2], [2, 2])


@pytest.mark.parametrize(
    "solve",
    [_above_two_rows, *(pytest.param(s, marks=pytest.mark.slow) for s in (_above_two_constraints, _on_two_kinks))],
)
def test_rows_that_coincide_are_trusted_unless_the_data_turn_one_of_them(solve):
    found, solutions = slopes(lambda turn: solve(turn, 0.0), [0, 0.5])
    assert solutions.derivative_trusted.tolist() == [False, True]
    np.testing.assert_allclose(found[1], 0, atol=1e-4)
    found, solutions = slopes(lambda shift: solve(0.0, shift), [0])
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found, [[0, 1]], atol=1e-4)


@pytest.mark.slow
def test_a_power_between_two_and_three_leaves_second_derivatives_finite_at_zero():
    def first(p):
        return jg.minimize(lambda x: (jnp.abs(x) ** 2.5 + (x - p) ** 2 / 2).sum(), [-3, -3], [3, 3]).x[0]

    # The minimiser solves `x + 2.5 * x**1.5 = p`, so it is 1 at 3.5.
    np.testing.assert_allclose(jax.jit(jax.hessian(first))(jnp.array([3.5, 0]))[0], [-1.875 / 4.75**3, 0], atol=1e-4)


@pytest.mark.slow
def test_a_smooth_power_is_finite_where_its_abs_is_held_on_the_wrong_side():
    def objective(x):
        size = jnp.abs(x)
        return (size + size**3.5).sum()

    x = jnp.array([-1e-3])
    (value,), _ = switches.evaluate([trace(objective, x)], x, jnp.int8([switches.Order.POSITIVE]))
    np.testing.assert_allclose(value, -1e-3, rtol=1e-5)


@pytest.mark.slow
def test_a_cube_root_of_a_negative_sum_is_trusted():
    def objective(x, p):
        return jnp.cbrt((jnp.array([1, -1]) * jnp.abs(x) ** 3).sum()) + 3 * jnp.abs(x[0] - 0.5) + 2 * (x[1] - p) ** 2

    (found,), solutions = slopes(lambda p: jg.minimize(objective, [0, 1], [1, 3], args=(p,)), [2])
    curvature = jax.hessian(objective)(solutions.x[0], 2)[1, 1]
    assert solutions.derivative_trusted.all()
    np.testing.assert_allclose(found, [0, 4 / curvature], atol=1e-4)
