"""Models taken from Pyomo, and Pyomo's calls of the command."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import jaxopt_global as jg
from jaxopt_global.cli.main import main
from tests.models.test_nl import rich_model, written


def test_the_formulas_agree_with_pyomo():
    m, rng = rich_model(), np.random.default_rng(0)
    m.weight, m.held = pyo.Param(["a", "b"], initialize=2, mutable=True), pyo.Var(initialize=3)
    m.held.fix()
    m.part = pyo.Block()
    m.part.row = pyo.Constraint(
        expr=pyo.inequality(-m.weight["a"], m.held * m.x[0] / m.weight["b"], m.weight["b"] ** 2)
    )
    m.part.choice = pyo.Constraint(expr=pyo.Expr_if(pyo.inequality(0.3, m.x[1], 0.6), m.free, 2) <= 4)
    m.ignored = pyo.Constraint(expr=m.free >= 99)
    m.ignored.deactivate()
    model = jg.from_pyomo(m)
    variables, rows = (list(map(m.find_component, names)) for names in (model.names, model.rows.names))
    assert model.parameters == {"weight[a]": 2, "weight[b]": 2} and not {"held", "ignored"} & {
        *model.names,
        *model.rows.names,
    }
    assert model.integrality.tolist() == [variable.is_integer() for variable in variables]
    for x, weights in zip(rng.uniform(0.1, 0.9, (6, len(variables))), rng.uniform(1, 2, (6, 2))):
        m.weight.store_values(dict(zip("ab", weights)))
        for variable, value in zip(variables, x):
            variable.set_value(value, skip_validation=True)
        slacks = [rows[k].uslack() for k in model.rows.above] + [rows[k].lslack() for k in model.rows.below]
        np.testing.assert_allclose(model.inequalities(x, np, weights), np.negative(slacks), atol=1e-12)
        np.testing.assert_allclose(model.equalities(x, np, weights), [rows[k].lslack() for k in model.rows.equal])
        assert model.cost(x, np, weights) == pytest.approx(-pyo.value(m.cost))


def workshop():
    """At most `hours / 2` whole chairs pay best, and the rest of the time goes to repairs."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param(["chair", "repair"], initialize={"chair": 5, "repair": 2}, mutable=True)
    m.hours, m.most = pyo.Param(initialize=7.5, mutable=True), pyo.Param(initialize=9, mutable=True)
    m.chairs, m.repairs = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, m.most))
    m.spare = pyo.Var(bounds=(2, 3))
    m.time = pyo.Constraint(expr=2 * m.chairs + m.repairs <= m.hours)
    m.income = pyo.Objective(expr=m.price["chair"] * m.chairs + m.price["repair"] * m.repairs - 4, sense=pyo.maximize)
    return m


@pytest.mark.slow
def test_a_linear_model_under_vmap_and_grad():
    model = jg.from_pyomo(workshop())

    def income(given):
        found = model.solve(given)
        return found.value, found

    given = {
        "hours": np.array([7.5, 7.5, 5]),
        "price": np.array([[5, 2], [3, 2.0], [3, 2]]),
        "most": np.array([9, 9, 0.5]),
    }
    slopes, found = jax.jit(jax.vmap(jax.grad(income, has_aux=True)))(given)
    assert found.success.all() and found.derivative_trusted.all() and (found.bound >= found.value).all()
    assert {name: x.tolist() for name, x in found.x.items()} == {
        "chairs": [3, 0, 2],
        "repairs": [1.5, 7.5, 0.5],
        "spare": [2] * 3,
    }
    np.testing.assert_allclose([found.value, slopes["hours"], slopes["most"]], [[14, 11, 3], [2, 2, 0], [0, 0, 2]])
    np.testing.assert_allclose(slopes["price"].T, [found.x["chairs"], found.x["repairs"]])
    np.testing.assert_allclose(model.duals(found)["time"], slopes["hours"])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"hour": 1}, "did you mean 'hours'"),
        ({"hours": [1, 2]}, "jax.vmap"),
        ({"price": [1, 2, 3]}, r"shape \(2,\)"),
        ({"price": {"table": 1}}, "no index 'table'"),
        ({"price": {"chair": 1}, "price[chair]": 2}, "given twice"),
    ],
)
def test_mistakes_in_parameters(given, words):
    with pytest.raises(ValueError, match=words):
        jg.from_pyomo(workshop()).solve(given)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), r"special ordered sets \('extra'\)"),
        (lambda m: Disjunction(expr=[[m.x[0] <= 0.2], [m.x[0] >= 0.8]]), "disjunctions"),
        (lambda m: pyo.Objective(expr=m.free), "only one objective"),
        (lambda m: pyo.Constraint(expr=m.call(m.free) <= 1), "in 'extra': external functions"),
        (lambda m: pyo.Constraint(expr=m.odd <= m.free), "the domain of 'odd'"),
    ],
)
def test_features_are_refused_by_name(extra, words):
    m = rich_model()
    m.call, m.odd = pyo.ExternalFunction(abs), pyo.Var(within=pyo.RangeSet(1, 9, 2))
    m.extra = extra(m)
    with pytest.raises(ValueError, match=words):
        jg.from_pyomo(m)


def test_depth_missing_values_and_other_objects():
    m = pyo.ConcreteModel()
    m.x, m.unset = pyo.Var(), pyo.Param(mutable=True)
    deep = m.x
    for _ in range(3000):
        deep = abs(deep) * 1.0001
    m.cost = pyo.Objective(expr=deep + m.unset)
    assert jg.from_pyomo(m).cost([-1.0], np, [2.0]) == pytest.approx(1.0001**3000 + 2)
    with pytest.raises(ValueError, match="'unset' has no value"):
        jg.from_pyomo(m).solve()
    with pytest.raises(ValueError, match="create_instance"):
        jg.from_pyomo(pyo.AbstractModel())
    with pytest.raises(TypeError, match="Pyomo model"):
        jg.from_pyomo("model.nl")


@pytest.mark.slow
def test_the_command_sweeps_a_model(tmp_path):
    (tmp_path / "m.py").write_text("from tests.models.test_pyomo import workshop\nmodel = workshop()\n")
    (tmp_path / "p.csv").write_text("hours,price[chair]\n7.5,5\n7.5,3\n")
    (tmp_path / "c.toml").write_text('problem = "m.py:model"\nparameters = "p.csv"\n')
    assert main(["sweep", str(tmp_path / "c.toml"), "--no-cache"]) == 0
    rows = list(csv.DictReader((tmp_path / "c_results.csv").read_text().splitlines()))
    assert [(float(row["x.chairs"]), float(row["value"])) for row in rows] == [(3, 14), (0, 11)]


def test_the_version_comes_before_jax_is_imported():
    code = "import sys; sys.modules['jax'] = None; from jaxopt_global.cli.main import main; main(['-v'])"
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert (printed.returncode, printed.stdout) == (0, f"jaxopt-global {jg.__version__}\n")


@pytest.fixture
def solver(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    return pyo.SolverFactory("asl:jaxopt-global")


@pytest.mark.slow
def test_pyomo_gets_primals_duals_and_no_success_at_a_limit(solver):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(-3, 3)), pyo.Var()
    m.k, m.dual = pyo.Var(within=pyo.Integers, bounds=(-4, 4)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ring = pyo.Constraint(expr=pyo.inequality(1, m.x**2 + m.y**2, 2))
    m.floor, m.link = pyo.Constraint(expr=m.z + m.k >= 0.5), pyo.Constraint(expr=m.x - m.y == 0)
    m.gain = pyo.Objective(expr=m.x * m.y + 3 * m.x + m.y - 2 * m.z - (m.k - 0.3) ** 2, sense=pyo.maximize)
    assert solver.available() and pyo.check_optimal_termination(solver.solve(m, options={"gap": 1e-7}))
    assert [m.x.value, m.y.value, m.z.value, m.k.value] == pytest.approx([1, 1, -0.5, 1])
    assert [m.dual[m.ring], m.dual[m.floor], m.dual[m.link]] == pytest.approx([1.5, -2, 1])
    for options in ({"max_steps": 1}, {"max_steps": 0}):
        stopped = solver.solve(m, options=options, load_solutions=False)
        assert stopped.solver.termination_condition == pyo.TerminationCondition.maxIterations


@pytest.mark.slow
@pytest.mark.parametrize(("hours", "condition"), [(-1, "infeasible"), (None, "unbounded")])
def test_pyomo_hears_of_models_without_an_optimum(solver, hours, condition):
    m = workshop()
    m.time.deactivate() if hours is None else m.hours.set_value(hours)
    assert solver.solve(m, load_solutions=False).solver.termination_condition.name == condition


@pytest.mark.parametrize(("setting", "words"), [("gapp=1", "did you mean 'gap'"), ("max_steps=all", "a number")])
def test_a_bad_option_leaves_no_earlier_result_behind(setting, words, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    (tmp_path / "model.sol").write_text("objno 0 0\n")
    assert main([str(written(workshop(), tmp_path)), "-AMPL", setting]) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "model.sol").exists()


def test_an_unused_variable_takes_part_if_its_bounds_and_domain_may_not_meet():
    m = pyo.ConcreteModel()
    m.x, m.idle = pyo.Var(bounds=(0, 1)), pyo.Var(within=pyo.Integers, bounds=(0.2, 1.8))
    m.hollow, m.cost = pyo.Var(within=pyo.Integers, bounds=(0.2, 0.8)), pyo.Objective(expr=m.x)
    assert jg.from_pyomo(m).names == ["x", "hollow"]
    m.stepped = pyo.Var(within=pyo.RangeSet(0, 6, 2), bounds=(1, 5))
    with pytest.raises(ValueError, match="stepped"):
        jg.from_pyomo(m)
