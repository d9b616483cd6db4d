"""Time limits, progress, `maximize`, and stepping by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.solve import watch
from tests.support import names, python

MIXING = np.random.default_rng(0).normal(size=(5, 3))
POINTS = np.random.default_rng(1).uniform(-1, 1, (100_000, 3))


def ripples(x, frequency):
    return jnp.sin(frequency * MIXING @ x).sum()


def highest(frequency, **options):
    return jg.maximize(ripples, -np.ones(3), 1, args=(frequency,), max_steps=2**30, **options)


def sampled(frequency):
    return np.sin(frequency * POINTS @ MIXING.T).sum(1).max()


def test_a_watched_maximisation(capsys, monkeypatch):
    reports = []
    cut = highest(1e3, time_limit=0, atol=0, rtol=0, progress=lambda *report: reports.append(report))
    assert names(cut) == ["MAX_STEPS"] and "time_limit" in cut.message
    assert (
        cut.bound >= sampled(1e3)
        and cut.value == pytest.approx(ripples(cut.x, 1e3))
        and cut.gap == cut.bound - cut.value
    )
    assert len(reports) == 1 and reports[0][0] == cut.stats["steps"] and reports[0][1] <= cut.value + 1e-9

    whole = highest(3.0, time_limit=1e4)
    assert names(whole) == ["OPTIMAL"] and sampled(3.0) <= whole.value <= whole.bound <= whole.value + 1e-5
    assert highest(3.0).stats["steps"] == whole.stats["steps"]  # however the search is sliced
    assert not capsys.readouterr().err

    monkeypatch.setattr(watch, "is_interactive", lambda: True)
    for quiet, shown in ((1e4, False), (0, True)):
        monkeypatch.setattr(watch, "_QUIET_SECONDS", quiet)
        highest(3.0)
        assert (" nodes, value " in capsys.readouterr().err) == shown

    slope = jax.grad(lambda frequency: highest(frequency, time_limit=1e4).value)(3.0)
    assert slope == pytest.approx(float(jax.grad(ripples, 1)(whole.x, 3.0)), abs=1e-9)


@pytest.mark.parametrize("option", [{"time_limit": 1}, {"progress": True}])
def test_the_host_is_out_of_reach_under_jit(option):
    for call in (jax.jit(lambda: highest(1.0, **option)), lambda: jg.sweep(lambda p: highest(p, **option), np.ones(2))):
        with pytest.raises(TypeError, match=f"{next(iter(option))} needs the host"):
            call()


@pytest.mark.parametrize(
    "option", [{"time_limit": -1}, {"time_limit": np.nan}, {"time_limit": "1"}, {"progress": "on"}]
)
def test_bad_options(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        highest(1.0, **option)


@pytest.mark.slow
def test_maximize_under_constraints():
    def solve(cap):
        found = jg.maximize(lambda x: x * x, 1, 3, ineq=lambda x: x - cap)
        return found.value, found

    slopes, found = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(np.array([2, 0, np.nan]))
    assert names(found) == ["OPTIMAL", "INFEASIBLE", "INVALID"] and 0 <= found.gap[0] < 1e-5
    np.testing.assert_allclose([found.value, found.bound], [[4, -np.inf, np.nan], [4, -np.inf, np.inf]], atol=1e-5)
    np.testing.assert_allclose([slopes[0], found.multipliers.ineq[0, 0]], 4)


@pytest.mark.parametrize(
    ("solver", "ineq"),
    [
        (jg.BranchAndBound(), None),
        *(
            pytest.param(s, lambda x: x - 2, marks=pytest.mark.slow)
            for s in (jg.BranchAndBound(), jg.QBB(), jg.Bundle())
        ),
    ],
)
def test_vmap_over_init_and_step(solver, ineq):
    problems = jax.vmap(lambda p: jg.make_problem(lambda x: jnp.exp(x) - p * x, -3.0, 3.0, ineq=ineq))(
        p := np.arange(1.0, 4)
    )
    states, step = jax.jit(jax.vmap(solver.init))(problems), jax.jit(jax.vmap(solver.step))
    for _ in range(60):
        states = step(problems, states)
    found = jax.jit(jax.vmap(solver.result))(problems, states)
    assert jax.vmap(solver.done)(problems, states).all() and np.all(found.bound <= p - p * np.log(p))
    np.testing.assert_allclose(found.value, p - p * np.log(p), atol=2e-6)


def test_a_mesh_gets_stages_of_its_own():
    code = """
from jax.sharding import AxisType, NamedSharding, PartitionSpec
solve = jax.vmap(lambda p: p + jg.solve_lp(np.ones(1), lb=p, time_limit=1e4).value)
p, mesh = np.arange(2.0), jax.make_mesh((2,), ("rows",), (AxisType.Explicit,))
spread = jax.device_put(p, NamedSharding(mesh, PartitionSpec("rows")))
with jax.set_mesh(mesh):
    found = [solve(spread)]
found += [solve(p), solve(spread)]
np.testing.assert_allclose(found, [2 * p] * 3, atol=1e-9)
assert [len(array.devices()) for array in found] == [2, 1, 2]
"""
    with python(code, JAX_NUM_CPU_DEVICES="2") as process:
        assert process.wait() == 0
