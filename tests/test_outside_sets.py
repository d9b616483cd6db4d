"""A sample of the outside problem sets, skipped where they are absent. `experiments/` runs them all."""

import jax
import pytest

import jaxopt_global as jg
from experiments import cases
from experiments.benchmarks import problem_sets, quadratic
from tests.support import assert_proved

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not cases.FOLDER.exists(), reason="the outside problem sets are absent"),
]


@pytest.mark.parametrize(
    "case", [*cases.load("box")[3::10], *cases.load("constrained")[1::15]], ids=lambda case: case["name"]
)
def test_global_problem(case):
    assert_proved(problem_sets.solve_case(case, *cases.box(case)), case["optimum"], 1e-5)


def test_maros_meszaros_as_given_and_disguised():
    problems = {
        name: entry
        for name, entry in cases.quadratic_programs().items()
        if len(entry[0]["q"]) <= 100 and len(entry[0]["h"]) <= 60
    }
    for name, (data, optimum) in problems.items():
        for given in (data, quadratic.disguised(data, len(name))):
            assert_proved(jg.solve_qp(**quadratic.padded(given, 100, 60, 90)), optimum, 1e-5)
    jax.clear_caches()


def test_free_variables_on_a_badly_conditioned_first_basis():
    data, optimum = cases.quadratic_programs()["DPKLO1"]
    assert_proved(jg.solve_qp(**data, solver=jg.AdaptiveMethod()), optimum, 1e-6)
