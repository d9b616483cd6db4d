"""Branch and bound on Taylor models: real programs, constraints, batches, derivatives and other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_global as jg
from experiments import programs
from experiments.searches import random_problems, soundness
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.search.quadratic import cube
from tests.support import assert_proved, grid, names

slow = pytest.mark.slow
BY_MODELS = jg.BranchAndBound(engine="taylor")


def least(fun, lower, upper, count=40):
    """By a grid and SciPy."""
    points, fun = grid(lower, upper, count).T, jax.jit(fun)
    starts = points[np.argsort(jax.vmap(fun)(points))[:4]]
    settings = {"bounds": list(zip(lower, upper)), "method": "Nelder-Mead", "tol": 1e-10}
    return min(scipy.optimize.minimize(fun, start, **settings).fun for start in starts)


def test_a_quadratic_is_bounded_from_below_and_exactly_if_it_is_convex():
    rng, count = np.random.default_rng(0), 200
    factors, slope = rng.normal(size=(count, 3, 3)), rng.normal(size=(3, count)) * 10 ** rng.uniform(-2, 1, count)
    convex = np.arange(count) % 2 == 0
    hessian = np.where(convex[:, None, None], factors @ factors.mT, factors + factors.mT).transpose(1, 2, 0)
    q = cube.Quadratic(np.zeros(count), slope, hessian, np.zeros(count))
    found = jax.jit(cube.lowest)(q)

    u = np.concatenate(
        [np.broadcast_to(grid([-1] * 3, [1] * 3, 15).T[..., None], (15**3, 3, count)), found.point[None]]
    )
    values = (u * slope).sum(1) + np.einsum("pik,ijk,pjk->pk", u, hessian, u) / 2
    assert (found.bound <= values).all() and np.median((values[-1] - found.bound)[convex]) < 1e-9
    ceiling = values.min(0) + 0.3
    lo, hi = cube.below(found, ceiling)
    assert ((lo <= u) & (u <= hi)).all(1)[values <= ceiling].all() and (hi - lo).mean() < 1.5


def test_the_engine_follows_the_program():
    def is_modelled(fun, size, solver=None, upper=1):
        return isinstance(
            (solver or jg.BranchAndBound()).enclosure(jg.make_problem(fun, np.zeros(size), upper)), Modelled
        )

    times, weights = np.linspace(0, 1, 5000), np.ones((16, 16))
    assert not is_modelled(lambda x: jnp.sum(jnp.sin(x[0] * times[:100] + x[1])), 2)
    assert is_modelled(lambda x: jnp.sum(jnp.sin(x[0] * times + x[1])), 2)
    assert not is_modelled(lambda x: jnp.sum((x[0] * times[:1500] + x[1]) ** 2), 2, upper=np.inf)
    assert is_modelled(lambda x: jnp.sum(weights @ jnp.tanh(weights[:, :2] @ x)), 2)
    assert is_modelled(lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))[0], 2)
    assert not is_modelled(lambda x: jnp.sum(jnp.sin(x[0] * times).at[:2].multiply(x)), 2)  # only the graph has a rule
    assert is_modelled(jnp.sum, 2, jg.BranchAndBound(degree=1))
    for settings in ({"engine": "fast"}, {"degree": 0}, {"degree": 2.0}, {"engine": "graph", "degree": 2}):
        with pytest.raises(ValueError, match="engine|degree"):
            jg.BranchAndBound(**settings)


@slow
def test_a_batch_of_networks_is_proved_and_differentiated():
    rng = np.random.default_rng(0)
    layers = [rng.normal(size=(4, *shape)) for shape in ((16, 2), (16,), (12, 16))]
    layers[1][3, 0] = np.nan

    def network(x, first, bias, second):
        return jnp.tanh(second @ jnp.tanh(first @ x + bias) / 3).mean() + x @ x / 2

    def solve(bias, first, second):
        solution = jg.minimize(network, -np.ones(2), 1, args=(first, bias, second))
        return solution.x[0], solution

    batch = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))
    (slopes, found), step = batch(layers[1], layers[0], layers[2]), 1e-5 * rng.normal(size=16)
    assert names(found)[3] == "INVALID" and found.derivative_trusted[:3].all()
    truth = [least(lambda x, k=k: network(x, *(a[k] for a in layers)), [-1, -1], [1, 1]) for k in range(3)]
    assert_proved(found[:3], truth)
    moved = batch(layers[1] + step, layers[0], layers[2])[1]
    np.testing.assert_allclose((moved.x - found.x)[:3, 0], slopes[:3] @ step, rtol=1e-3, atol=1e-10)


@slow
@pytest.mark.parametrize("name", ["predator_prey", "largest_eigenvalue", "student_likelihood", "trace_of_inverse"])
def test_a_program_is_proved(name):
    fun, lower, upper, keywords = getattr(programs, name)(seed=1)
    truth = least(lambda x: fun(x, *keywords.get("args", ())), lower, upper, 25)
    assert_proved(jg.minimize(fun, lower, upper, **keywords, solver=jg.BranchAndBound(polish=False)), truth)


@slow
def test_the_minimiser_of_a_table_follows_its_knot():
    def place(knots):
        solution = jg.minimize(lambda x: jnp.interp(x, knots, jnp.array([1, -1, 0.5, -0.8])) + x**2 / 4, 0.0, 1.0)
        return solution.x, solution

    slope, solution = jax.jit(jax.grad(place, has_aux=True))(jnp.array([0, 0.3, 0.6, 1]))
    assert_proved(solution, -1 + 0.3**2 / 4)
    assert solution.derivative_trusted
    np.testing.assert_allclose(slope, [0, 1, 0, 0], atol=1e-6)


@slow
def test_constraints_and_an_empty_set():
    def solve(radius):
        rows = {"ineq": lambda x: jnp.sqrt(x[0]) - 0.5, "eq": lambda x: x[:2] @ x[:2] - radius**2}
        return jg.minimize(lambda x: x[2] ** 2 - x[0] - x[1], -np.ones(3), 1, **rows, solver=BY_MODELS)

    radii = jnp.array([0.2, 0.8, 1.2])
    assert_proved(jax.jit(jax.vmap(solve))(radii), [-0.2 * 2**0.5, -0.25 - (0.64 - 0.0625) ** 0.5, np.inf])


@slow
@pytest.mark.parametrize(
    ("make", "dtype"), [(random_problems.box, np.float32), (random_problems.constrained, np.float64)]
)
def test_no_sample_lies_below_a_bound(make, dtype):
    rng = np.random.default_rng(1)
    statuses, faults = soundness.run_trial(make(rng, engine="taylor"), rng, 60, dtype, most_steps=200)
    assert faults == [] and (statuses == 0).any()


@slow
def test_the_index_of_a_semi_infinite_constraint_may_enter_a_matrix():
    def height(t):
        return jnp.linalg.eigvalsh(jnp.array([[jnp.sin(3 * t), t], [t, -1]]))[-1]

    solution = jg.minimize_semi_infinite(lambda x: x, lambda x, t: height(t) - x, -5.0, 5.0, 0.0, 1.0)
    assert_proved(solution, -least(lambda t: -height(t[0]), [0], [1]))


@slow
def test_an_index_search_encloses_the_steps_on_x_alone():
    times = np.linspace(0, 1, 5000)

    def constraint(x, t):  # plain floats make the first term zero, where it is 50 or more
        return 1e20 * (1 - jnp.cos(x)) - 1 - jnp.mean(jnp.sin(t * times))

    assert names(jg.minimize_semi_infinite(lambda x: -x, constraint, 1e-9, 5e-9, 0.0, 1.0)) != ["OPTIMAL"]


@slow
def test_a_false_derivative_rule_is_not_trusted():
    def trusted(share):
        bowl = lambda x: jnp.sum((x - 0.3) ** 2 + share * jax.lax.stop_gradient(x) * x)
        return jg.minimize(bowl, -1.0, 1.0, solver=BY_MODELS)

    found = jax.jit(jax.vmap(trusted))(jnp.array([0, 0.5]))
    assert_proved(found, [0, 0.03])
    assert found.derivative_trusted.tolist() == [True, False]


@slow
def test_modules_of_equinox_and_flax():
    eqx, linen, nnx = (pytest.importorskip(name) for name in ("equinox", "flax.linen", "flax.nnx"))
    passed = eqx.nn.MLP(2, "scalar", 16, 2, activation=jax.nn.tanh, key=jax.random.key(0))
    layers = linen.Sequential([linen.Dense(16), linen.gelu, linen.Dense(1)])
    weights, closed_over = layers.init(jax.random.key(1), np.ones(2)), nnx.Linear(2, 3, rngs=nnx.Rngs(2))

    def fun(x, module, weights):
        return module(3 * x) + layers.apply(weights, x)[0] + jax.nn.logsumexp(closed_over(x))

    solution = jg.minimize(fun, -np.ones(2), 1, args=(passed, weights))
    assert_proved(solution, least(lambda x: fun(x, passed, weights), [-1, -1], [1, 1]))


@slow
def test_diffrax_with_a_fixed_step():
    diffrax = pytest.importorskip("diffrax")

    def misfit(rate, **settings):
        term = diffrax.ODETerm(lambda t, y, rate: rate[0] * y * (1 - y))
        end = diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, 2.0, 0.1, jnp.array(0.1), args=rate, **settings).ys[0]
        return (end - 0.5) ** 2 + rate[0] / 10

    assert_proved(jg.minimize(misfit, [0.1], [3.0], solver=jg.BranchAndBound(polish=False)), least(misfit, [0.1], [3]))
    adaptive = diffrax.PIDController(rtol=1e-3, atol=1e-3)
    with pytest.raises(NotImplementedError, match="diffeqsolve.*fixed step"):
        jg.minimize(lambda rate: misfit(rate, stepsize_controller=adaptive), [0.1], [3.0])
