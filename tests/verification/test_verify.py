"""`verify` proves, refutes, or says why it can do neither."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches import claims, random_problems
from jaxopt_global.cli.main import main
from tests.support import names

slow = pytest.mark.slow
SQUARE = -2 * np.ones(2), 2 * np.ones(2)
LEAST = -3.513905038934789  # of the quartic, at a root of its derivative


def quartic(x):
    return x**4 - 3 * x**2 + x


def verdicts(found):
    return np.where(found.proved, "proved", np.where(found.refuted, "refuted", names(found))).tolist()


def at_levels(fun, lower, upper, levels, **options):
    return jax.vmap(lambda level: jg.verify(fun, lower, upper, at_least=level, **options))(jnp.array(levels))


@pytest.mark.parametrize("scale", [1, 1e-20])
def test_there_is_no_tolerance(scale):
    levels = scale * (LEAST + np.array([-1, -1e-11, 1e-11, 1, np.inf, np.nan]))
    found = at_levels(lambda x: scale * quartic(x), -3.0, 3.0, levels)
    assert verdicts(found) == ["proved"] * 2 + ["refuted"] * 3 + ["INVALID"]
    assert (found.bound[:5] <= scale * LEAST).all() and (found.bound[:2] >= levels[:2]).all()
    assert (scale * quartic(found.x[2:5]) < levels[2:5]).all()
    assert found.summary == "2 proved, 3 refuted, 1 INVALID" and "NaN" in found[5].message


def test_a_clear_claim_takes_fewer_nodes_than_the_minimum():
    fun = lambda x: jnp.sum((x**2 - 1) ** 2) + jnp.sin(5 * x[0] * x[1])
    steps = at_levels(fun, *SQUARE, [-3.0, 1.0]).stats["steps"]
    assert (4 * steps < jg.minimize(fun, *SQUARE).stats["steps"]).all()


def test_every_output_must_reach_the_level():
    outputs = lambda x: {"sides": x["a"] + 2.5, "disc": 8.25 - x["a"] @ x["a"]}
    found = at_levels(outputs, {"a": SQUARE[0]}, {"a": SQUARE[1]}, [0.2, 0.3])
    assert verdicts(found) == ["proved", "refuted"] and found.value[1] == outputs(found[1].x)["disc"] < 0.3


@pytest.mark.parametrize(
    ("fun", "lower", "verdict"),
    [
        (jnp.sqrt, 0.0, "proved"),
        (jnp.sqrt, -1e-9, "refuted"),
        (lambda x: jnp.sqrt(jnp.abs(x - 0.3) - 1e-6), 0.0, "refuted"),
        (lambda x: 0 * jnp.log(x - 0.5) + 1, 0.0, "refuted"),
        (lambda x: jnp.sin(x) / x, -0.7, "refuted"),
        (lambda x: (h := jax.nn.relu(jnp.array([x - 0.4, 0.2 - x]))) / h.sum() + 1, 0.0, "refuted"),
    ],
)
def test_a_nan_refutes(fun, lower, verdict):
    found = jg.verify(fun, lower, 1.0)
    assert verdicts(found) == [verdict] and np.isnan(found.value) == np.isnan(fun(found.x)).any() == (
        verdict == "refuted"
    )


def test_a_minimum_that_touches_the_level_ends_soon_and_hides_no_counterexample():
    ring = lambda x, well: (x @ x) ** 2 - 2 * x @ x + 1 - well * jnp.exp(-1e4 * jnp.sum((x - 1.5) ** 2))
    found = jax.vmap(lambda well: jg.verify(ring, *SQUARE, args=(well,)))(jnp.array([0.0, 13.0]))
    assert verdicts(found) == ["PRECISION", "refuted"] and "lower level" in found[0].message
    assert found.stats["steps"][0] < 50_000 and -1e-5 < found.bound[0] <= 0


@pytest.mark.parametrize(
    ("lower", "level"),
    [(0.0, np.nextafter(0, 1)), (0.0, jnp.array(5e-324)), (np.float32(0), 1e-50), (np.float32(1), jnp.array(1 + 1e-9))],
)
def test_a_level_is_never_rounded_down(lower, level):
    assert not jg.verify(lambda x: x, lower, lower + 1, at_least=level).proved


@slow
def test_in_float32_rounding_hides_no_clear_counterexample_and_large_outputs_end_too():
    dip = lambda x: 1000 + jnp.minimum((x[0] - x[1]) ** 2, 1e3 * ((x[0] - 1.7) ** 2 + (x[1] + 0.6) ** 2) - 0.5)
    valley = lambda x: 1e3 * (jnp.exp(x[0] - x[1] + x[2]) - 1 - x[0] + x[1] - x[2])
    with jax.enable_x64(False):
        assert jg.verify(dip, -np.ones(2), 2.0, at_least=1000.0).refuted
        assert names(jg.verify(valley, -np.ones(3), 2.0)) == ["PRECISION"]


@slow
def test_the_value_is_the_output_at_the_point_even_where_a_constraint_underflows():
    found = jg.verify(lambda x: 1 - x, 0.0, 40.0, ineq=lambda x: x * jnp.exp(-x * x))
    assert found.proved and found.value == 1 - found.x >= found.bound >= 0


def test_a_limit_leaves_a_true_bound():
    found = jg.verify(quartic, -3.0, 3.0, at_least=LEAST - 1e-6, max_steps=1)
    assert verdicts(found) == ["MAX_STEPS"] and found.bound <= LEAST and not found.success


@slow
@pytest.mark.parametrize("kind", ["ineq", "eq"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_point_within_the_tolerance_of_a_constraint_refutes_nothing(kind, dtype):
    near = 1e-9 if dtype == np.float64 else 1e-3
    with jax.enable_x64(dtype == np.float64):
        found = at_levels(jnp.sum, *SQUARE, -(2**0.5) + np.array([-near, 0, near]), **{kind: lambda x: x @ x - 1})
    assert verdicts(found) == ["proved", "PRECISION", "refuted"]
    radius = np.sum(np.asarray(found.x[2], np.longdouble) ** 2)
    assert radius <= 1 if kind == "ineq" else abs(radius - 1) < 8 * np.finfo(dtype).eps


@slow
def test_an_empty_set_proves_anything_and_integers_are_whole():
    assert jg.verify(lambda x: x[0] - 9, *SQUARE, ineq=lambda x: 9 - x @ x).proved
    found = at_levels(
        lambda x: (x[0] - 0.5) ** 2 + x[1], *SQUARE, [0.2, 0.3], integrality=True, eq=lambda x: x.sum() - 1
    )
    assert verdicts(found) == ["proved", "refuted"] and found.x[1].tolist() == [1, 0]


@slow
def test_independent_parts_are_searched_apart():
    found = at_levels(lambda x: quartic(x).sum(), np.full(12, -3.0), 3.0, 12 * LEAST + np.array([-1e-6, 1e-6]))
    assert verdicts(found) == ["proved", "refuted"]


@slow
def test_groups_under_jit_and_a_sweep_agree_with_the_closed_form(tmp_path):
    check = lambda p: jg.verify(lambda x: (x @ x - 1) ** 2 + p * (x @ x), *SQUARE, at_least=0.5)
    p = np.linspace(0.01, 1.9, 600)
    for found in (jax.jit(jax.vmap(check))(p), *(jg.sweep(check, p, checkpoint=tmp_path) for _ in range(2))):
        assert found.success.all() and (found.proved == (p - p**2 / 4 >= 0.5)).all()


def test_the_value_is_differentiated_at_its_point():
    def value(p):
        found = jg.verify(lambda x: quartic(x) + p * x**2, -3.0, 3.0)
        return found.value, found.x

    slope, x = jax.grad(value, has_aux=True)(0.5)
    assert slope == pytest.approx(x**2)


@pytest.mark.parametrize(
    ("fun", "options", "error", "words"),
    [
        (lambda x: [], {}, ValueError, "at least one number"),
        (lambda x: x > 0, {}, TypeError, "real numbers"),
        (quartic, {"at_least": np.zeros(2)}, TypeError, "real scalar"),
        (quartic, {"at_least": jnp.array(1j)}, TypeError, "real scalar"),
        (quartic, {"solver": jg.SQP()}, TypeError, "not for verify"),
    ],
)
def test_a_mistake_is_named(fun, options, error, words):
    with pytest.raises(error, match=words):
        jg.verify(fun, -1.0, 1.0, **options)


def test_the_command_writes_and_draws_the_verdicts(tmp_path, capsys):
    problem = "import jaxopt_global as jg\ndef check(a):\n    return jg.verify(lambda x: x**2 - a * x + 1, -3.0, 3.0)\n"
    (tmp_path / "model.py").write_text(problem)
    (tmp_path / "c.toml").write_text('problem = "model.py:check"\nplot = "c.png"\n[grid]\na = [1, 2, 3]\n')
    assert main(["sweep", str(tmp_path / "c.toml")]) == 1
    rows = list(csv.DictReader((tmp_path / "c_results.csv").read_text().splitlines()))
    assert [(row["proved"], row["refuted"]) for row in rows] == [
        ("True", "False"),
        ("False", "False"),
        ("False", "True"),
    ]
    printed = "".join(capsys.readouterr())
    assert "1 proved, 1 refuted, 1 PRECISION" in printed and "at_least" in printed and (tmp_path / "c.png").exists()


def test_the_map_has_a_colour_for_each_verdict():
    proved, refuted = np.array([[1, 0, 0, 1], [0, 1, 0, 0]], bool)
    found = jg.Verification(proved, refuted, None, None, None, np.array([0, 0, 6, 0]), {})
    panel = jg.plot.sweep({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}, found).axes[0]
    assert panel.collections[0].get_array().tolist() == [[0, 2], [1, 0]]


@slow
@pytest.mark.parametrize(
    ("make", "dtype"), [(random_problems.box, np.float32), (random_problems.constrained, np.float64)]
)
def test_no_verdict_on_a_random_problem_is_false(make, dtype):
    rng = np.random.default_rng(3)
    found, faults = claims.run_trial(make(rng, capacities=[None], entry=claims.verified), rng, 48, dtype, 300)
    assert faults == [] and found.proved.any() and found.refuted.any()


def test_the_level_may_depend_on_what_is_differentiated():
    value = lambda p: jg.verify(lambda x: quartic(x) + 2 * p, -3.0, 3.0, at_least=p - 1).value
    assert jax.grad(value)(0.5) == 2
