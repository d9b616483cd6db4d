"""The quick version of `experiments/soundness.py`."""

import dataclasses
import functools

import numpy as np
import pytest

from experiments.searches import random_problems, soundness
from jaxopt_global.kernels.form import ACCELERATOR, in_form


@pytest.mark.parametrize(
    ("make", "count", "dtype"),
    [
        (functools.partial(random_problems.box, programs=6), 4200, np.float64),
        (functools.partial(random_problems.box, programs=6), 300, np.float32),
        (random_problems.constrained, 100, np.float32),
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
