"""A model means the same by `from_pyomo`, by Pyomo's `.nl` file and by `pyomo.value`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import jaxopt_global as jg
from experiments.searches import against_pyomo
from tests.models.test_nl import written
from tests.support import names


def pair(**parameters):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    return m


def test_random_models_agree():
    found = {seed: against_pyomo.faults_of(seed, is_traced=seed < 10) for seed in range(200)}
    assert {seed: kinds for seed, kinds in found.items() if kinds} == {} and list(found.values()).count(None) < 20


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 37), (np.float64, 300)])
def test_log10_is_whole_at_powers_of_ten(dtype, reach):
    m = pair(p=1.0)
    m.cost = pyo.Objective(expr=m.x + pyo.log10(m.p))
    model, exponents = jg.from_pyomo(m), np.arange(-reach, reach + 1)
    powers = [float(f"1e{k}") for k in exponents]
    assert [model.cost([0.0], np, [power]) for power in powers] == exponents.tolist()
    others = np.array([0, np.inf, -1, 3, 999, 0.02], dtype)
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        both = jax.jit(jax.vmap(jax.value_and_grad(lambda p: model.cost([0.0], jnp, [p]))))
        values, slopes = both(np.array(powers, dtype))
        assert values.tolist() == exponents.tolist()
        np.testing.assert_allclose((np.array(slopes) * powers * math.log(10))[1:-1], 1, 1e-5)
        np.testing.assert_allclose(both(others)[0], np.log10(others), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("jump", "sense", "low", "high"), [(pyo.floor, -1, 1, 1000), (pyo.floor, 1, 1000, 5000)])
def test_a_jump_on_the_log10_of_a_variable_is_proved_at_a_power_of_ten(jump, sense, low, high):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(within=pyo.Integers, bounds=(low, high))
    m.digits = pyo.Objective(expr=jump(pyo.log10(m.n)), sense=sense)
    found = jg.from_pyomo(m).solve(max_steps=2000)
    assert found.success and found.value == 3


def switched():
    """With `on`, y is at least 3. Without, the optimum is 0 at `(centre, centre)`."""
    m = pair(on=1.0, centre=1.0)
    m.cost = pyo.Objective(expr=(m.x - m.centre) ** 2 + (m.y - m.x) ** 2 + m.on * pyo.sqrt(m.y - 3))
    m.room = pyo.Constraint(expr=m.x + m.y <= 8)
    return jg.from_pyomo(m)


@pytest.mark.slow
def test_a_zero_that_comes_with_the_solve_switches_a_domain_off():
    model = switched()
    assert [float(model.solve({"on": on}).value) for on in (0, 1)] == pytest.approx([0, 2], abs=1e-5)

    def outputs(given):
        found = model.solve(given)
        return jnp.stack([found.value, found.x["y"]]), found

    given = {"on": np.array([0.0, 0, 1]), "centre": np.array([1, 3.25, 1])}
    slopes, found = jax.vmap(jax.jacrev(outputs, has_aux=True))(given)
    assert found.success.all() and found.derivative_trusted[:2].all()
    np.testing.assert_allclose(found.value, [0, 0, 2], atol=1e-5)
    np.testing.assert_allclose(slopes["centre"][:2], [[0, 1], [0, 1]], atol=1e-5)
    np.testing.assert_allclose(slopes["on"][1], [0.5, -1], atol=1e-5)


@pytest.mark.slow
def test_a_term_that_may_be_switched_off_stays_provable():
    m = pair(heat=1.0)
    m.cost = pyo.Objective(expr=m.heat * m.x * pyo.log(m.x) + m.heat * (m.y * pyo.log(m.y)) + m.x * m.y + m.x + m.y)
    m.whole = pyo.Constraint(expr=m.x + m.y == 1)
    model, x = jg.from_pyomo(m), np.linspace(0, 1, 10**5)[1:-1]
    found = jax.vmap(lambda heat: model.solve({"heat": heat}, max_steps=2000))(np.array([0, 0.2, 1]))
    least = [(heat * (x * np.log(x) + (1 - x) * np.log(1 - x)) + x * (1 - x) + 1).min() for heat in (0, 0.2, 1)]
    assert found.success.all() and found.value.tolist() == pytest.approx(least, abs=2e-5)


def test_a_choice_on_the_variables_does_not_switch_a_shared_term_on():
    m = pair(on=1.0)
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.x >= 3, pyo.sqrt(m.x - 3), 7) + m.on * pyo.sqrt(m.x - 3))
    assert [jg.from_pyomo(m).cost([x], jnp, [jnp.array(0.0)]) for x in jnp.array([1.0, 4])] == [7, 1]


@pytest.mark.slow
def test_bounds_of_variables_that_take_no_part_count_at_every_value():
    m = pair(least=5.0, most=1.0)
    m.spare, m.held = pyo.Var(within=pyo.Integers, bounds=(m.least, 3.5)), pyo.Var(bounds=(0, m.most))
    m.held.fix(1)
    m.cost = pyo.Objective(expr=m.x + m.held)
    found = jax.vmap(jg.from_pyomo(m).solve)({"least": np.array([1.5, 5, 3.2, 1]), "most": np.array([1, 1, 1, 0.5])})
    assert names(found)[0] == "OPTIMAL" and found.x["spare"][0] == 2 and not found.success[1:].any()


def test_what_cannot_be_honoured_is_refused_by_name():
    m = pair()
    m.cost = pyo.Objective(expr=m.x + m.y)
    m.y.fix(4 + 1e-9)
    m.sosno = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.sosno[m.x] = 1
    assert jg.from_pyomo(m).names == ["x"]
    m.sosno.direction = pyo.Suffix.EXPORT
    with pytest.raises(ValueError, match=r"ordered sets \(the suffix 'sosno'"):
        jg.from_pyomo(m)
    m.sosno.deactivate()
    m.y.fix(5, skip_validation=True)
    with pytest.raises(ValueError, match="'y' is fixed at 5, outside its bounds"):
        jg.from_pyomo(m)


@pytest.mark.parametrize("method", ["dae.finite_difference", "dae.collocation"])
def test_a_differential_equation_must_be_discretised(method):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.rate = DerivativeVar(m.level)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == -m.level[t])
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.level[t] ** 2)
    m.cost = pyo.Objective(expr=m.area)
    with pytest.raises(ValueError, match="'t' of pyomo.dae is not discretised"):
        jg.from_pyomo(m)
    pyo.TransformationFactory(method).apply_to(m, nfe=2)
    assert "level[0.5]" in jg.from_pyomo(m).names


def test_a_huge_side_of_an_nl_file_counts(tmp_path):
    m = pair()
    m.y.setub(1e20)
    m.cost, m.count = pyo.Objective(expr=m.y), pyo.Constraint(expr=pyo.exp(m.x) <= 6e23)
    model = jg.read_model(written(m, tmp_path))
    assert model.inequalities(np.zeros(2), np) == [1 - 6e23] and model.ends(model.bounds)[1].tolist() == [4, 1e20]


def test_a_linear_row_divides_and_allows_for_constants_that_cancel():
    m = pair(start=2**30 - 0.9, end=2**30 + 0.1)
    m.x.domain = pyo.Integers
    m.cost, m.share = pyo.Objective(expr=-m.x), pyo.Constraint(expr=(49 * m.x + 49) / m.y.ub / 12.25 <= 3)
    m.before, m.at = pyo.Constraint(expr=m.x + m.start <= m.end), pyo.Constraint(expr=m.x + m.start == m.end)
    model = jg.from_pyomo(m)
    assert 1 + m.start.value == m.end.value
    given = model.statement(list(model.parameters.values())).arguments
    assert given["G"].tolist() == [[1], [1]] and given["b"] == 1 and given["h"][0] == 2 and 1 <= given["h"][1] < 1.00001


def test_parameters_without_values_may_be_indexed_and_stand_in_bounds():
    m = pair()
    m.price, m.stock = pyo.Param(["a", "b"], mutable=True), pyo.Param(mutable=True)
    m.y.setub(m.stock)
    m.cost = pyo.Objective(expr=m.price["b"] * m.y + m.price["a"] * m.x)
    model = jg.from_pyomo(m)
    assert list(model.indexed["price"].items()) == [("a", "price[a]"), ("b", "price[b]")]
    assert model.parameters == dict.fromkeys(["price[a]", "price[b]", "stock"])
