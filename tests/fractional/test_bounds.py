"""The floors of the denominators, and the bound that a subproblem gives, against samples."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.core.function import trace
from jaxopt_global.fractional.dinkelbach import absorb
from jaxopt_global.fractional.ratios import Ratios
from jaxopt_global.fractional.subproblem import Request

LINE = np.linspace(-1, 1, 201)[:, None]


@pytest.mark.slow
def test_a_subproblem_at_any_level_bounds_the_ratio():
    rng = np.random.default_rng(0)
    tops, slopes, levels = rng.normal(size=(100, 2, 2)), rng.normal(size=(100, 2)), 3 * rng.normal(size=100)
    bottoms = np.stack([slopes, np.abs(slopes) + rng.uniform(0.05, 1, (100, 2))], 1)

    def bounds(top, bottom, level):
        solver, problem = jg.Dinkelbach(), jg.make_problem(lambda x: x[0], [-1], [1])
        ratios = Ratios(*(trace(lambda x, part=part: part[0] * x + part[1], problem.lower) for part in (top, bottom)))
        problem = dataclasses.replace(problem.with_objective(ratios.worst), parts={"ratios": ratios})
        state = solver.init(problem)
        request = Request(level, jnp.ones(2), state.x, 1e-9, jnp.bool(True))
        answer = solver.solve(problem, state, request)
        return state.floors, absorb(problem, state, request, answer, state.floors.min()).bound

    floors, found = jax.jit(jax.vmap(bounds))(tops, bottoms, levels)
    above, below = (part[:, :1] * LINE + part[:, 1:] for part in (tops, bottoms))
    assert np.all(floors <= below.min(1)) and np.allclose(floors, below.min(1))
    assert np.all(found <= (above / below).max(2).min(1)) and np.isfinite(found).all()
