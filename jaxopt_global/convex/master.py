"""The two master problems of a cutting method: the QP that gives its step, and the LP that gives its bound.

A proximal step finds the minimiser but seldom proves it, since the cuts need not surround it. So once the model
promises no more decrease, trial points are probes: they go a little way towards the LP's solution until the cuts do.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.cuts import model_floor
from jaxopt_global.convex.cutting_state import CuttingState
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import Status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.subproblems import solve_roughly

_SLIGHT = 100  # the objective's variable curves this much less than could matter
_PENALTY_MARGIN = 2  # over the multipliers, which makes the penalty exact
_RESTRAINED = 100  # the proximal term limits a step if it costs more than the promised decrease over this
_WORTH_BOUNDING = 10  # gaps: with more decrease than this still promised, the LP cannot end the solve
_EXHAUSTED = 30  # probing starts once the promised decrease is below the gap over this


def proximal_step(problem: Problem, state: CuttingState, metric: Array, wanted: Array) -> CuttingState:
    """Sets the trial point to the minimiser of the model plus the proximal term."""
    n, model = problem.size, state.cuts.epigraph(state.region, state.centre, state.origin_level)
    hessian = jnp.pad(metric, (0, 1)) + jnp.diag(jnp.pad(_slight_curvature(problem, state, metric)[None], (n, 0)))
    pivots = jnp.where(wanted, 20 + 5 * sum(model.rows.normals.shape), 0)
    found = solve_roughly(model.program(la.one_hot(n, n + 1).astype(metric.dtype), hessian, pivots))
    solved, step, rise = found.status == Status.OPTIMAL, found.x[:n], found.x[n]
    weights = jnp.where(solved, jnp.maximum(found.y[n + 1 : n + 1 + len(state.weights)], 0), 0)
    effort = la.total(step * la.matvec(metric, step))
    penalty = jnp.where(solved, _exact_penalty(problem, state, weights, effort), state.penalty)
    promised = jnp.where(solved, penalty * state.excess - rise, 0)
    return dataclasses.replace(
        state,
        trial=jnp.clip(state.centre + jnp.where(solved, step, 0), problem.lower, problem.upper),
        promised=promised,
        restrained=effort > promised / _RESTRAINED,
        weights=weights,
        penalty=penalty,
    )


def _slight_curvature(problem: Problem, state: CuttingState, metric: Array) -> Array:
    """For the objective's own variable, since the QP kernel needs some."""
    decreases = la.total(state.cuts.slopes**2 / la.diagonal(metric), 1)
    largest = la.largest(jnp.where(state.cuts.capping, decreases, 0) * state.recently_used)
    scale = jnp.maximum(largest, problem.tol.allowed_gap(state.origin_level))
    return 1 / (_SLIGHT * scale + jnp.finfo(metric.dtype).tiny ** 0.5)


def _exact_penalty(problem: Problem, state: CuttingState, weights: Array, effort: Array) -> Array:
    """Powell's (1978) update. Where the objective puts no price on a violation, the step that removes it does."""
    needed = _PENALTY_MARGIN * jnp.where(state.cuts.capping, 0, weights).sum()
    of_the_step = la.ratio(effort, state.excess, state.excess > problem.tol.feas_tol / 8, 0)
    return jnp.maximum(jnp.maximum(needed, (state.penalty + needed) / 2), of_the_step)


def bound_and_probe(problem: Problem, state: CuttingState, metric: Array, wanted: Array) -> CuttingState:
    """Raises the bound to the model's least value, and replaces a trial point that promises nothing by a probe."""
    gap = problem.tol.allowed_gap(state.level)
    wanted &= state.promised <= _WORTH_BOUNDING * gap
    floor = model_floor(state.cuts, state.region, state.centre, state.origin_level, wanted)
    feasible = (state.excess <= problem.tol.feas_tol / 4) | (state.promised == 0)
    exhausted = (state.promised <= gap / _EXHAUSTED) & feasible & ~state.is_lost
    probing = exhausted & (floor.bound < problem.tol.cutoff(jnp.minimum(state.level, state.value)))
    # A probe goes as far as the metric lets the objective rise by `probe_size` gaps.
    length = jnp.sqrt(state.probe_size * gap / la.total(floor.step * la.matvec(metric, floor.step)))
    probe = jnp.clip(state.centre + la.finite_or(jnp.minimum(length, 1) * floor.step, 0), problem.lower, problem.upper)
    used = (state.weights > 0) | (floor.weights > 0)
    return dataclasses.replace(
        state,
        bound=jnp.maximum(state.bound, floor.bound),
        trial=jnp.where(probing, probe, state.trial),
        probing=probing,
        idle=jnp.where(used, 0, state.idle + 1),
    )
