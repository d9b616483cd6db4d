"""The quick versions of `against_jax` and `against_differences` in `experiments/searches`."""

import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches import against_differences, against_jax, jax_calls


@pytest.mark.parametrize(("half", "dtype"), [(0, np.float64), (1, np.float32)])
def test_enclosures_hold_what_jax_computes(half, dtype):
    rng = np.random.default_rng(half)
    programs = jax_calls.every_call(rng)[half::2]
    refused, faults = against_jax.enclosure_faults(rng, programs, 100, dtype)
    assert faults == [] and refused < len(programs) / 8


def test_no_value_that_jax_computes_lies_below_a_bound():
    rng = np.random.default_rng(0)
    programs = against_jax.random_programs(rng, 6)
    assert list(against_jax.solve_faults(rng, programs, 120, np.float64, jg.BranchAndBound())) == []


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences():
    terms = ["many shallow kinks", "scan", "kink by where"]
    trial = against_differences.make_trial(terms, jg.minimize_convex, **against_differences.CONSTRAINTS["disc"])
    counts, faults = against_differences.run_trial(trial, np.random.default_rng(0), 18)
    assert faults == [] and counts["compared"] - counts["not trusted"] >= 15
