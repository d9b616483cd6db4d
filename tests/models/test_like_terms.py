"""The like terms of a long sum become arrays, and mean what Pyomo says they mean."""

import jax
import numpy as np
import pyomo.environ as pyo
import pytest

import jaxopt_global as jg
from jaxopt_global.enclosure import census
from jaxopt_global.models.formulas import Formulas
from jaxopt_global.models.like_terms import evaluate_in_arrays
from jaxopt_global.models.nl.segments import read_nl

TERMS = {
    "residuals": lambda m, k, t: (m.x[0] * pyo.sin(m.x[1] * t) - k % 7) ** 2,
    "chain": lambda m, k, t: pyo.sin(m.x[k % 9] * m.x[(k + 1) % 9] + t),
    "two powers": lambda m, k, t: (m.x[0] + t) ** (2 + k % 2) + t ** m.x[1],
    "shared": lambda m, k, t: pyo.exp(-t * m.inner) / (t + m.inner),
    "switched": lambda m, k, t: pyo.Expr_if(m.x[0] <= t, abs(m.x[1] - t), pyo.log(m.x[2] + t)),
    "repeated": lambda m, k, t: pyo.cos(m.x[0]),
    "parameter": lambda m, k, t: (m.x[0] - m.p[k % 3] * t) ** 4,
}


def summed(term, count):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(9), bounds=(0.1, 3), initialize=dict(enumerate(np.linspace(1.1, 2, 9))))
    m.p = pyo.Param(range(3), mutable=True, initialize={0: 0.5, 1: -2.0, 2: 3.0})
    m.inner = pyo.Expression(expr=m.x[0] * m.x[1])
    m.cost = pyo.Objective(expr=sum(term(m, k, t) for k, t in enumerate(np.linspace(0.2, 2.9, count).tolist())))
    return m


def saved(m, folder):
    m.write(str(folder / "m.nl"))
    return read_nl((folder / "m.nl").read_bytes())


@pytest.mark.parametrize("name", TERMS)
def test_a_long_sum_is_a_short_program_with_the_same_value(name, tmp_path):
    m = summed(TERMS[name], 600)
    given = saved(m, tmp_path).for_minimize()
    program = jax.make_jaxpr(given["fun"])(given["x0"], *given["args"])
    assert len(program.eqns) < 100
    assert jax.jit(given["fun"])(given["x0"], *given["args"]) == pytest.approx(pyo.value(m.cost), rel=1e-12)


def traced(formulas, roots):
    return jax.make_jaxpr(lambda x: evaluate_in_arrays(formulas, roots, x, {}))(np.ones(1))


def waves(formulas, count):
    return [
        formulas.apply("sin", formulas.affine(formulas.number(k), [(2, formulas.variable(0))])) for k in range(count)
    ]


def test_a_running_total_builds_on_the_one_before():
    formulas, totals = Formulas(), []
    for wave in waves(formulas, 600):
        totals.append(formulas.apply("sum", *totals[-1:], wave))
    program = traced(formulas, totals)
    assert census.all_operations(program) < 5 * 600
    found = jax.core.eval_jaxpr(program.jaxpr, program.consts, np.ones(1))
    assert np.array(found) == pytest.approx(np.sin(2 + np.arange(600)).cumsum())


def test_a_long_sum_that_is_used_twice_is_still_a_short_program():
    formulas = Formulas()
    shared = formulas.apply("sum", *waves(formulas, 600))
    program = traced(formulas, [formulas.apply("sum", shared, formulas.number(1)), shared])
    total = np.sin(2 + np.arange(600)).sum()
    assert len(program.eqns) < 30
    assert np.array(jax.core.eval_jaxpr(program.jaxpr, program.consts, np.ones(1))) == pytest.approx([total + 1, total])


@pytest.mark.slow
def test_terms_with_parameters_follow_them():
    m = summed(lambda m, k, t: (m.x[0] - m.p[k % 3] * t) ** 2, 300)
    weights, t = np.array([1.0, 2.0, 0.5]), np.linspace(0.2, 2.9, 300)
    found = jg.from_pyomo(m).solve({f"p[{k}]": weight for k, weight in enumerate(weights)})
    assert found.success and found.x["x[0]"] == pytest.approx(np.mean(np.resize(weights, 300) * t))


@pytest.mark.slow
def test_a_fit_to_ten_thousand_points_is_proved(tmp_path):
    m = summed(lambda m, k, t: (m.x[0] * pyo.sin(m.x[1] * t) - 1.5 * np.sin(2.5 * t)) ** 2, 10_000)
    found = saved(m, tmp_path).solve()
    assert found.success and list(found.x.values()) == pytest.approx([1.5, 2.5])
