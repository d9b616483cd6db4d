"""Decides whether the point of a search refutes a claim.

A search lets its points miss the constraints by a tolerance, and such a point refutes nothing. So it is moved inside
the inequalities, and the equalities are proved to have an exact solution beside it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.function import no_outputs
from jaxopt_global.core.integers import nearest, pinned
from jaxopt_global.core.problem import Problem, finite_box
from jaxopt_global.core.solver import State
from jaxopt_global.core.tolerances import Level
from jaxopt_global.enclosure.engine import lower_if_cheap
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.qp.subproblems import solve_roughly
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.lagrangian.centres import Centred
from jaxopt_global.search.lagrangian.witness import Witness
from jaxopt_global.search.relaxation.lifting import supports
from jaxopt_global.sensitivity.implicit import is_twice_differentiable

_SAMPLES, _AT_A_TIME = 256, 8
_NEWTON_STEPS = 3
_CLEARANCES = {8: (1e-13, 1e-9), 4: (2e-6, 1e-4)}  # from an inequality, in units of the variables; by bytes per float


class Worst(NamedTuple):
    x: Array
    value: Array  # the least output; `inf` if the point is not feasible
    refutes: Array
    is_certain: Array  # it does so in real arithmetic too, or by a NaN


def least_output(problem: Problem, x: Array) -> Array:
    """Returns it as JAX computes it, and NaN if any output is."""
    outputs = problem.objective(x)
    return jnp.where(jnp.isnan(outputs).any(), jnp.nan, outputs.min())


def scattered(problem: Problem, numbers: Array) -> Array:
    """Returns those points of a sequence that fills the box, or a finite part of it, by irrational strides."""
    root, strides = (problem.lower, problem.upper), (np.arange(1, problem.size + 1) * np.e) ** 0.5 * np.pi % 1
    lo, hi = finite_box(*root, problem.start(), 1)
    shares = (0.3 + (1 + numbers[:, None]).astype(lo.dtype) * strides.astype(lo.dtype)) % 1
    return jnp.clip(lo * (1 - shares) + hi * shares, *root)


def worst_point(problem: Problem, solver: BranchAndBound, state: State, level: Level) -> Worst:
    """Returns the best counterexample at the end of a search, or else the feasible point with the least output.

    A function is often NaN at one point only, which a search passes by. So the likely ones are tried too.
    """
    x, root, at_least = state.x, (problem.lower, problem.upper), problem.parts["at_least"]
    is_open = ~(state.bound >= level.at_least) & ~(state.value < level.enough)
    likely = [la.finite_or(point, x) for point in (jnp.clip(0, *root), problem.start(), *root)]
    likely = [nearest(point, root, problem.integers) for point in likely] + [_sampled_nan(problem, x, is_open)]
    points = jnp.stack([x, *_moved_inside(problem, x), *likely])
    value, violation = jax.vmap(lambda x: (least_output(problem, x), problem.violation(x)))(points)

    boxes, has_solution = _around_solutions(problem, points)
    least = problem.with_objective(lambda x: problem.objective(x).min(), eq=no_outputs(x))
    verdict = solver.enclosure(least).judge(boxes)
    is_near = violation <= level.feas_tol
    is_inside = is_near & has_solution & (verdict.violation <= 0) & (verdict.undefined.hi < 0.5)
    # Some constraints, such as those on whole numbers, can be met only as JAX computes them. A clear miss then counts.
    is_met = violation <= 0
    is_below = verdict.value.hi < jnp.where(is_inside, at_least, at_least - level.slack)
    is_infinite = (value == -jnp.inf) & (value < at_least)
    is_certain = (is_inside & is_below) | ((is_inside | is_met) & jnp.isnan(value))
    # A point far below the bound is one that only rounding or a tolerance lets in.
    is_near &= ~(value < state.bound - level.slack)
    refutes = is_certain | ((is_inside | is_met) & is_near & (is_below | is_infinite))

    value = jnp.where(refutes & (value > verdict.value.hi), verdict.value.hi, value)
    value = jnp.where(refutes | (is_near & ~jnp.isnan(value)), value, jnp.inf)
    # Of the counterexamples, the one that misses the constraints least is the easiest to check.
    wanted = jnp.where(is_certain.any(), is_certain, refutes)
    is_eligible = (wanted & (violation <= jnp.where(wanted, violation, jnp.inf).min())) | ~wanted.any()
    best = la.argmin(jnp.where(is_eligible, jnp.nan_to_num(value, nan=-jnp.inf), jnp.inf))
    return jax.tree.map(lambda a: la.at(a, best), Worst(points, value, refutes, is_certain))


def _sampled_nan(problem: Problem, otherwise: Array, is_wanted: Array) -> Array:
    """Looks for a feasible point with a NaN. An enclosure cannot show one that comes from a form such as `0 / 0`."""

    def is_nan(x: Array) -> Array:
        return jnp.isnan(problem.objective(x)).any() & (problem.violation(x) <= 0)

    def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, _, _ = carry
        points = scattered(problem, first + jnp.arange(_AT_A_TIME, dtype=jnp.int32))
        points = nearest(points, (problem.lower, problem.upper), problem.integers)
        found = jax.vmap(is_nan)(points)
        x = jnp.where(found.any(), points[found.argmax()], otherwise)
        return first + _AT_A_TIME, x, ~found.any() & (first + _AT_A_TIME < _SAMPLES)

    return jax.lax.while_loop(lambda carry: carry[2], look, (jnp.int32(0), otherwise, is_wanted))[1]


def _moved_inside(problem: Problem, x: Array) -> list[Array]:
    """Projects a point onto the constraints by Newton's method, once for each clearance."""
    if not (problem.constrained and _has_jacobian(problem)):
        return []
    lo, hi = pinned((problem.lower, problem.upper), x, problem.integers)
    unit = jnp.minimum(jnp.where(hi > lo, hi - lo, 0), 1) + jnp.abs(x) * (hi > lo)
    is_equality = np.arange(problem.ineq.size + problem.eq.size) >= problem.ineq.size

    def project(clearance: Array) -> Array:
        def step(_: Array, x: Array) -> Array:
            residuals, rows = problem.constraints(x), la.finite_or(jax.jacfwd(problem.constraints)(x), 0) * unit
            lengths = la.total(jnp.abs(rows), 1)
            # The step is in units of the clearance, so that the tolerances of the QP shrink with it.
            high = la.ratio(-residuals, clearance * lengths, lengths > 0) - ~is_equality
            low = jnp.where(is_equality & (lengths > 0), high, -jnp.inf)
            walls = (la.ratio(end - x, clearance * unit, unit > 0, 0) for end in (lo, hi))
            rows = la.ratio(rows, lengths[:, None], lengths[:, None] > 0, 0)
            found = solve_roughly(make_qp(jnp.eye(len(x), dtype=x.dtype), 0 * unit, rows, low, high, *walls))
            return jnp.clip(x + clearance * unit * la.finite_or(found.x, 0), lo, hi)

        return la.repeat(_NEWTON_STEPS, step, x)

    return list(jax.vmap(project)(jnp.array(_CLEARANCES[x.dtype.itemsize], x.dtype)))


def _has_jacobian(problem: Problem) -> bool:
    return is_twice_differentiable([problem.ineq, problem.eq], problem.lower)


def _around_solutions(problem: Problem, points: Array) -> tuple[Interval, Array]:
    """Returns a box around each point, and whether it is proved to hold an exact solution of the equalities.

    An equality that reads only whole or fixed variables must hold as JAX computes it.
    """
    as_boxes = Interval(points, points)
    if not problem.eq.size:
        return as_boxes, jnp.ones(len(points), bool)
    alone = problem.with_objective(lambda x: jnp.zeros((), x.dtype), ineq=no_outputs(problem.lower))
    if (lowered := lower_if_cheap(alone)) is None:
        return as_boxes, jnp.zeros(len(points), bool)
    (zero, *rows), variables, x = lowered.functions, lowered.variables, points.T
    integers = None if problem.integers is None else problem.integers[:, None]
    core = Interval(
        *(
            jnp.broadcast_to(end, x.shape)
            for end in pinned((problem.lower[:, None], problem.upper[:, None]), x, integers)
        )
    )
    can_move = la.some(supports(rows, variables)[..., None] & (core.lo < core.hi), 1)

    # A witness meets the inequalities that have a weight with equality, and the others are made to hold.
    weights = [zero.graph.datum() for _ in rows]
    masked = lowered._replace(
        functions=[zero, *(w.choose(row, -1.0) for w, row in zip(weights, rows))], inequalities=len(rows)
    )
    tape = Tape([variables, lowered.data], (rows, Differentiator(variables).jacobian(rows)))
    residuals, slopes = jax.vmap(tape.on_one_box, (0, None), -1)(points, lowered.values)
    centre = Centred(x, can_move.astype(x.dtype), la.finite_or(slopes.lo / 2 + slopes.hi / 2, 0))
    data = jnp.broadcast_to(lowered.values[:, None], (len(lowered.values), len(points)))
    box, drift = Witness(masked, zero, weights).located(centre, residuals, core, Interval(data, data))
    holds = la.every(can_move | (jax.vmap(problem.eq, 0, -1)(points) == 0)) & (drift < jnp.inf)
    return jax.tree.map(lambda end: jnp.where(holds, end, x).T, box), holds
