"""Each bound on its own, against samples, so that no search can make up for a missing term.

The experiment `dropped_terms` removes each term in turn, and checks that one of these tests then fails.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.search.box import centred_forms
from jaxopt_global.search.qbb import underestimator
from jaxopt_global.search.quadratic import cube, on_box
from jaxopt_global.search.relaxation import envelopes
from jaxopt_global.search.relaxation.second_order import _with_springs

slow = pytest.mark.slow
NODES = 600
CUBE = np.array(list(itertools.product(np.linspace(-1, 1, 21), repeat=2)))[..., None]  # points, variables, nodes


def around(middle, radius):
    return Interval(middle - radius, middle + radius)


def symmetric(matrices):
    return (matrices + matrices.swapaxes(0, 1)) / 2


def quadratic(centre, slope, hessian, u):
    return centre + (slope * u).sum(1) + (u[:, None] * hessian * u[:, :, None]).sum((1, 2)) / 2


@pytest.fixture(scope="module")
def expansions():
    """Returns expansions of which a third are indefinite, and the values and gradients of their extreme members."""
    rng = np.random.default_rng(0)

    def radii(*shape):
        return rng.random((*shape, NODES)) * rng.choice([0, 0.1, 0.7], NODES)

    lo, width = rng.normal(size=(2, NODES)), rng.uniform(0.1, 2, (2, NODES))
    centre, points = lo + width * rng.uniform(-0.2, 1.2, (2, NODES)).clip(0, 1), lo + width * (CUBE + 1) / 2
    value, slope = around(rng.normal(size=NODES), radii()), around(rng.normal(size=(2, NODES)), radii(2))
    middle = symmetric(rng.normal(size=(2, 2, NODES))) + np.eye(2)[..., None] * rng.choice([0, 2, 4], NODES)
    hessian, step, members = around(middle, symmetric(radii(2, 2))), points - centre, []
    for first, second, a, b, c in itertools.product([0, 1], repeat=5):
        own = np.stack([slope[first][0], slope[second][1]])
        curvature = np.where(np.array([[a, b], [b, c]])[..., None], hessian.hi, hessian.lo)
        members.append((quadratic(value.lo, own, curvature, step), own + np.einsum("ijk,pjk->pik", curvature, step)))
    values, gradients = map(np.stack, zip(*members))
    gradient = Interval(gradients.min((0, 1)), gradients.max((0, 1)))
    taylor = centred_forms.Taylor(Interval(lo, lo + width), centre, value, slope, gradient, hessian)
    return jax.tree.map(jnp.asarray, taylor), points, values.min(0), gradients


@pytest.mark.parametrize(
    "bound",
    [
        centred_forms.mean_value_bound,
        centred_forms.separable_bound,
        lambda t: centred_forms.convex_bound_and_step(t)[0],
    ],
    ids=["mean value", "separable", "convex"],
)
def test_a_centred_form_lies_under_every_function_with_that_expansion(bound, expansions):
    taylor, _, values, _ = expansions
    found = jax.jit(bound)(taylor)
    assert np.all(found <= values.min(0) + 1e-12) and np.mean(found > values.min(0) - 0.5) > 0.1


def test_the_sharpest_gradient_and_newtons_range_hold(expansions):
    taylor, points, _, gradients = expansions
    coupled, loose = centred_forms.coupled_slope(taylor), jax.tree.map(jnp.add, taylor.gradient, Interval(-9, 9))
    lo, hi = centred_forms.sharpest_gradient(taylor._replace(gradient=loose), coupled, True)
    assert np.all((lo <= gradients + 1e-12) & (gradients <= hi + 1e-12)) and np.all(hi - lo < loose.hi - loose.lo)
    lo, hi = centred_forms.newton_range(taylor, coupled)
    assert np.all((points >= lo) | (gradients < 1e-12)) and np.all((points <= hi) | (gradients > -1e-12))
    assert np.mean(points < lo) > 0.05


def test_the_semidefinite_bound_and_its_contraction_hold(expansions):
    taylor, points, values, _ = expansions
    frame, cutoff = on_box.frame_of(taylor.box), values.min(0) + 0.2
    relax = jax.jit(lambda: on_box.relaxed(on_box.on_cube(taylor, frame), frame, taylor.centre, cutoff < 99, cutoff))
    bound, (lo, hi), _, _ = relax()
    assert np.all(bound <= values.min(0) + 1e-12) and np.mean(bound > values.min(0) - 0.1) > 0.1
    assert np.all((values >= cutoff) | ((points >= lo - 1e-12) & (points <= hi + 1e-12)).all(1))


def random_quadratics(rng):
    slope, hessian = rng.normal(size=(2, NODES)), 2 * symmetric(rng.normal(size=(2, 2, NODES)))
    return cube.Quadratic(rng.normal(size=NODES), slope, hessian, rng.random(NODES) / 4)


def test_the_bound_on_a_cube_and_its_contraction_hold():
    q = random_quadratics(np.random.default_rng(1))
    values, found = quadratic(*q[:3], CUBE) - q.slack, jax.jit(cube.lowest)(q)
    assert np.all(found.bound <= values.min(0) + 1e-12) and np.mean(found.bound > values.min(0) - 0.1) > 0.3
    lo, hi = cube.below(found, ceiling := values.min(0) + 0.3)
    assert np.all((values >= ceiling) | ((lo <= CUBE) & (hi >= CUBE)).all(1))


@pytest.mark.parametrize("price", [np.inf, 0.5], ids=["equality", "inequality"])
def test_springs_cost_no_more_than_a_feasible_point_leaves(price):
    rng = np.random.default_rng(2)
    q, row, doubt = random_quadratics(rng), rng.normal(size=(1, 3, NODES)), rng.random((1, NODES)) / 4
    stiff = _with_springs(q, row, doubt, jnp.full((1, NODES), price), jnp.ones(NODES))
    tangent = row[0, 0] + (row[0, 1:] * CUBE).sum(1)
    # The row is within its doubt of the tangent. What its multiplier leaves is least where it is nearest to zero.
    is_feasible = np.abs(tangent) <= doubt if price == np.inf else tangent <= doubt
    left = 0 if price == np.inf else -price * np.minimum(tangent + doubt, 0)
    added = quadratic(*stiff[:3], CUBE) - stiff.slack - quadratic(*q[:3], CUBE) + q.slack
    assert np.all(~is_feasible | (added <= left + 1e-12)) and added.max() > 0.1


def test_mccormicks_facets_hold_and_meet_the_corners():
    rng = np.random.default_rng(3)
    (u, v), (s, t) = np.sort(rng.normal(size=(2, 2, 1, NODES)), 1), (CUBE[:, :, None, None].swapaxes(0, 1) + 1) / 2
    facets, a, b = envelopes.mccormick(Interval(*u), Interval(*v)), u[0] + s * (u[1] - u[0]), v[0] + t * (v[1] - v[0])
    room = facets.sign * a * b - (facets.first * a + facets.second * b + facets.offset)
    np.testing.assert_allclose(room.min(0), 0, atol=1e-12)


def test_the_facets_of_a_curve_that_bends_both_ways_hold():
    lowered = lower_problem(jg.make_problem(jnp.sin, -1.0, 1.0))
    lo, width = np.random.default_rng(7).uniform([[-4], [0.1]], 4, (2, NODES))[:, None]
    curve = envelopes.CurveEnvelopes(lowered.functions, lowered.data)
    facets = jax.jit(curve)(Interval(lo, lo + width), lo + width / 2, np.zeros((0, NODES)))
    u = lo + width * np.linspace(0, 1, 41)[:, None, None, None]
    room = facets.sign * np.sin(u) - facets.first * u - facets.offset
    assert room.min() >= 0 and np.mean(room.min(0) < 1e-9) > 0.2


def test_the_bounds_on_a_simplex_hold():
    rng, weights = np.random.default_rng(4), np.random.default_rng(5).dirichlet(np.full(3, 0.7), 3000)
    vertices, values, a = rng.normal(size=(NODES, 3, 2)), rng.normal(size=(NODES, 2, 3)) / 4, rng.random((NODES, 2, 2))
    distances = np.einsum("kijv,krv->krij", (vertices[:, :, None] - vertices[:, None]) ** 2, a)
    rows = values @ weights.T - np.einsum("pi,krij,pj->krp", weights, distances, weights) / 2
    model, y = underestimator.Underestimators(vertices, values, a), np.stack([np.ones(NODES), rng.random(NODES)], 1)
    combined = (y[..., None] * rows).sum(1)
    for point in (weights[:NODES], weights[combined.argmin(1)]):
        assert np.all(jax.vmap(underestimator.safe_bound)(model, point, y) <= combined.min(1))
    separation = jax.vmap(underestimator.maximum_separation)(vertices, a)
    floor = jax.vmap(underestimator.bound_without_solving)(values, separation)
    assert np.all(floor <= np.where(rows[:, 1] <= 0, rows[:, 0], np.inf).min(1))


def wavy(x, p, m=jnp):
    return m.sin(3 * x[0] + p[0]) * p[1] - p[0] ** 2 + p[2] * x[0] * x[1] + m.tanh(2 * x[1]) + p[3] * (x[0] - x[1]) ** 3


def stepped(x, p, m=jnp):
    return m.where(x[0] > p[0], p[1] * x[1] ** 2, m.sin(3 * x[1])) + m.arctan2(x[0], 4 + p[2] * x[1] / 9) * 9


def ring(x, p, m=jnp):
    return p[3] + m.cos(2 * x[0]) - x[1] ** 2 * p[0]


@slow
@pytest.mark.parametrize(
    ("function", "settings"),
    [(wavy, {}), (stepped, {}), (wavy, {"degree": 2})],
    ids=["curves", "opaque", "models"],
)
def test_the_first_nodes_of_a_constrained_search_hold(function, settings):
    """The envelopes and the Lagrangian of a model need a graph or a program, so here each box is a root."""
    rng = np.random.default_rng(6)
    lo, p = rng.normal(size=(2, 500)), rng.normal(size=(4, 500))
    width = 10 ** rng.uniform(-1, 0.3, 500) * rng.uniform(0.5, 1, (2, 500))
    solver = jg.BranchAndBound(polish=False, multistart=False, **settings)

    def bound(lo, hi, p, steps):
        problem = jg.make_problem(function, lo, hi, args=(p,), ineq=ring, max_steps=steps)
        return solver.run(problem).bound

    points = (lo + width * (CUBE + 1) / 2).swapaxes(0, 1)
    least = np.where(ring(points, p, np) <= 0, function(points, p, np), np.inf).min(0)
    bounds = jax.jit(jax.vmap(bound, (1, 1, 1, None)))
    for steps in (1, 3):
        found = bounds(lo, lo + width, p, steps)
        assert np.all(found <= least + 1e-12) and np.mean(found > least - 0.1) > 0.1
