"""The quick version of `experiments/soundness.py`."""

import dataclasses
import functools

import numpy as np
import pytest

from experiments.searches import exactly, random_problems, soundness
from jaxopt_global.backend.form import ACCELERATOR, in_form


@pytest.mark.parametrize(
    ("make", "count", "dtype"),
    [
        (functools.partial(random_problems.box, programs=2), 4200, np.float64),
        (functools.partial(random_problems.box, programs=6), 300, np.float32),
        (random_problems.constrained, 100, np.float32),
        (functools.partial(random_problems.with_integers, random_problems.box), 200, np.float32),
        (functools.partial(random_problems.with_integers, random_problems.constrained), 120, np.float64),
    ],
)
@pytest.mark.slow
def test_no_sample_lies_below_a_bound(make, count, dtype):
    rng = np.random.default_rng(count)
    statuses, faults = soundness.run_trial(make(rng), rng, count, dtype, most_steps=40)
    assert faults == []
    assert (statuses == 0).any()


@pytest.mark.parametrize("make", [random_problems.box, random_problems.constrained])
@pytest.mark.slow
def test_nor_in_the_form_for_accelerators(make):
    rng = np.random.default_rng(1)
    with in_form(ACCELERATOR):
        statuses, faults = soundness.run_trial(make(rng), rng, 100, np.float32, most_steps=40)
    assert faults == [] and (statuses == 0).any()


@pytest.mark.parametrize(
    ("make", "dtype"), [(random_problems.box, np.float32), (random_problems.constrained, np.float64)]
)
@pytest.mark.slow
def test_nor_among_neighbours(make, dtype):
    rng = np.random.default_rng(2)
    statuses, faults = soundness.run_trial(make(rng), rng, 600, dtype, 400, soundness.neighbours)
    assert faults == [] and (statuses == 0).any()


def test_the_hunt_notices_a_false_bound():
    rng = np.random.default_rng(0)
    honest = random_problems.quadratic(rng, random_problems.jg.SupportMethod())
    lying = dataclasses.replace(honest, objective=lambda x, p, m: honest.objective(x, p, m) - 1e-3)
    assert soundness.run_trial(lying, rng, 40, np.float64, most_steps=40)[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5470, 5641, 8261, 9811])
def test_programs_whose_relaxations_underflow(seed):
    dtype = np.float32 if seed % 2 else np.float64
    settings = {"first_seed": seed - seed % 2, "programs": 2, "one_constrained_in": 1, "one_polished_in": 10**6}
    [(_, counts)] = soundness.search_programs(settings | {"batch": 32, "batches": 3, "most_steps": 300}, dtype)
    assert counts["faults"] == 0 < counts["OPTIMAL"]


def test_the_reference_does_not_underflow():
    x = np.array([-1e6, 1.0], np.longdouble)
    assert exactly.is_feasible_exactly(lambda x, p, m: m.sqrt(m.exp(x[0])), lambda x, p, m: x[1] - 1, x, x)
    assert not exactly.is_feasible_exactly(lambda x, p, m: m.sqrt(-m.exp(x[0])), lambda x, p, m: x[1] - 1, x, x)
    assert not exactly.is_feasible_exactly(lambda x, p, m: x[0], lambda x, p, m: x[0] ** -4 + x[1] - 1, x, x)
