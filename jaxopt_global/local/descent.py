"""Quasi-Newton descents from many starts, side by side on the last axis. They need only first derivatives.

On a box this is projected BFGS, and with constraints Powell's (1978) SQP. A trip of the loop evaluates one trial point
for each start, which then either moves there or shortens its step. The results prove nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import fused, stored, stores
from jaxopt_global.backend.records import choose
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.local.newton import forgiving_step
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import each_column
from jaxopt_global.numerics.precision import by_precision, epsilon

_FIRST_REACH = 0.2  # of a variable's unit
_SHORTER, _SHORTEST = 0.25, 1e-7  # shares of a step
_MOST_RESCALING = 4
_OPERATION, _MATRIX_ENTRY = 1.5e-9, 15e-9  # seconds, on a slow core


class Slopes(NamedTuple):
    """Of the objective, the inequalities, then the equalities."""

    values: Any
    jacobian: Any


class Effort(NamedTuple):
    """Limits how long the descents take. No clock can be read inside them, so their time is estimated from sizes."""

    operations: Any  # of the slopes at one point
    seconds: Array


class _Step(NamedTuple):
    direction: Array  # in units
    y: Array


class _Descents(NamedTuple):
    x: Array
    at: Slopes  # per unit
    metric: Array  # the Hessian's estimate; on a box, its inverse
    step: _Step
    prices: Array  # of each row's violation
    length: Array
    trial: Array
    going: Array
    trips: Array
    seconds: Array  # that the trips so far have taken, by estimate


class _Setting(NamedTuple):
    box: Interval
    unit: Array
    equality: Array
    tol: Tolerances


def descend(
    slopes: Callable[[Array], Slopes],
    inequalities: Any,
    starts: Array,
    wanted: Array,
    box: Interval,
    tol: Tolerances,
    effort: Effort,
) -> tuple[Array, Array]:
    """Returns where each `wanted` start ends, and its value there, or `inf` if that is infeasible."""
    (n, count), shapes = starts.shape, jax.eval_shape(slopes, starts)
    rows, width = len(shapes.values) - 1, box.hi - box.lo
    unit = jnp.where(width > 0, jnp.minimum(width, 10 * (1 + jnp.abs(starts))), 1)
    setting = _Setting(box, unit, np.arange(rows)[:, None] >= inequalities, tol)
    at, y = Slopes(*(jnp.zeros(part.shape, starts.dtype) for part in shapes)), jnp.zeros((rows, count), starts.dtype)
    metric, length = jnp.zeros((n, n, count), starts.dtype), jnp.ones(count, starts.dtype)
    step, zero = _Step(jnp.zeros_like(starts), y), jnp.zeros_like(effort.seconds)
    first = _Descents(starts, at, metric, step, y, length, starts, wanted, jnp.int32(0), zero)

    def after_a_trip(now: _Descents) -> Array:
        """Every start evaluates its slopes and updates its metric. With rows, those that are going also solve a QP."""
        of_each = _OPERATION * effort.operations + _MATRIX_ENTRY * n * n
        of_a_qp = 2 * _MATRIX_ENTRY * n * (n + rows) ** 2 if rows else 0
        return now.seconds + count * of_each + of_a_qp * la.total(now.going.astype(zero.dtype))

    last = lax.while_loop(
        lambda now: la.some(now.going) & (now.trips < 60 + 4 * min(n, 60)) & (after_a_trip(now) <= effort.seconds),
        lambda now: fused(_trip)(now, slopes(now.trial), setting)._replace(seconds=after_a_trip(now)),
        first,
    )
    value, is_feasible = last.at.values[0], la.every(_violations(last.at, setting) <= tol.feas_tol)
    return last.x, jnp.where(wanted & (last.trips > 0) & jnp.isfinite(value) & is_feasible, value, jnp.inf)


def _violations(at: Slopes, setting: _Setting) -> Array:
    return jnp.where(setting.equality, jnp.abs(at.values[1:]), jnp.maximum(at.values[1:], 0))


def _trip(now: _Descents, trial: Slopes, setting: _Setting) -> _Descents:
    is_first, tol = now.trips == 0, setting.tol
    trial = stored(Slopes(trial.values, la.finite_or(trial.jacobian * setting.unit, 0)))
    move = stored((now.trial - now.x) / setting.unit)
    moves = stored(now.going & (is_first | _is_enough(now, trial, move, setting)))
    x, at = stored(choose(moves, (now.trial, trial), (now.x, now.at)))

    metric = jnp.where(moves, _learnt(now, trial, move, x, setting), now.metric)
    metric = stored(jnp.where(is_first, _first_metric(at), metric))
    room = Interval(*((end - x) / setting.unit for end in setting.box))
    step = stored(_next_step(metric, at, room, setting.equality, moves, now.step))
    needed = 1.5 * jnp.abs(step.y)
    prices = jnp.where(moves, jnp.maximum(needed, (now.prices + needed) / 2), now.prices)
    length = stored(jnp.where(moves, 1, _SHORTER * now.length))

    promised = jnp.abs(la.total(at.jacobian[0] * step.direction))
    is_flat = promised <= 1e-3 * tol.allowed_gap(at.values[0]) + epsilon(x) * jnp.abs(at.values[0])
    has_arrived = is_flat & la.every(_violations(at, setting) <= tol.feas_tol / 100)
    going = now.going & ~has_arrived & (length > _SHORTEST) & la.every(jnp.isfinite(at.values))
    following = jnp.clip(x + la.finite_or(length * step.direction * setting.unit, 0), *setting.box)
    return _Descents(x, at, metric, step, prices, length, following, going, now.trips + 1, now.seconds)


def _is_enough(now: _Descents, trial: Slopes, move: Array, setting: _Setting) -> Array:
    """Armijo's test, on the objective plus the priced violations."""
    before, after = (la.total(now.prices * _violations(at, setting)) for at in (now.at, trial))
    promised = jnp.minimum(la.total(now.at.jacobian[0] * move) - now.length * before, 0)
    change = trial.values[0] - now.at.values[0] + after - before
    return (change < 1e-4 * promised) & la.every(jnp.isfinite(trial.values))


def _first_metric(at: Slopes) -> Array:
    slope = la.largest(jnp.abs(at.jacobian[0]))
    stiffness = jnp.where(slope > 0, slope / _FIRST_REACH, 1)
    return np.eye(at.jacobian.shape[1], dtype=slope.dtype)[..., None] * (
        stiffness if len(at.values) > 1 else 1 / stiffness
    )


def _learnt(now: _Descents, trial: Slopes, move: Array, x: Array, setting: _Setting) -> Array:
    """The metric after the BFGS update, rescaled where its steps have been too short (Oren and Luenberger, 1974)."""
    weights = jnp.concatenate([jnp.ones_like(move[:1]), now.step.y])
    turn = stored(jnp.where(move != 0, la.total((trial.jacobian - now.at.jacobian) * weights[:, None]), 0))
    bend = stored(la.total(move * turn))
    if len(weights) > 1:
        return _with_damped_update(now.metric, move, turn, bend)
    pushed = stored(la.total(now.metric * turn[:, None]))
    expected = stored(la.total(pushed * turn))
    is_convex = bend > by_precision(x, 1e-10, 1e-5) * la.total(jnp.abs(move * turn))
    scale = jnp.where(is_convex, jnp.clip(bend / expected, 1, _MOST_RESCALING), jnp.where(now.length < 1, 1, 3))
    share = la.ratio(1, bend, is_convex, 0)
    scale, half = stored((scale, share * ((1 + share * scale * expected) / 2 * move - scale * pushed)))
    return scale * now.metric + half[:, None] * move + move[:, None] * half


def _with_damped_update(hessian: Array, move: Array, turn: Array, bend: Array) -> Array:
    """It stays definite, since too little curvature is blended with what was expected."""
    pushed = stored(la.total(hessian * move[:, None]))
    expected = stored(la.total(pushed * move))
    blend = jnp.where(bend < 0.2 * expected, 0.8 * expected / (expected - bend), 1)
    turn, bend = blend * turn + (1 - blend) * pushed, blend * bend + (1 - blend) * expected
    gained, lost = stored([la.finite_or(v / jnp.sqrt(size), 0) for v, size in ((turn, bend), (pushed, expected))])
    return hessian + gained[:, None] * gained - lost[:, None] * lost


def _next_step(metric: Array, at: Slopes, room: Interval, equality: Array, wanted: Array, last: _Step) -> _Step:
    if len(equality):
        return each_column(functools.partial(_sqp_step, equality[:, 0]), wanted, (metric, at, room), last)
    slope = at.jacobian[0]
    free = stored(jnp.where(slope > 0, room.lo < 0, room.hi > 0))
    return last._replace(direction=jnp.where(free, -la.total(metric * jnp.where(free, slope, 0)[:, None]), 0))


@stores
def _sqp_step(equality: Array, hessian: Array, at: Slopes, room: Interval) -> _Step:
    n, scale = len(hessian), stored(jnp.maximum(la.magnitude(hessian), la.magnitude(at.jacobian[0])))
    hessian += by_precision(scale, 1e-9, 1e-4) * scale * np.eye(n, dtype=scale.dtype)
    used, residuals = jnp.ones_like(equality), la.finite_or(at.values[1:], 0)
    found = forgiving_step(hessian, at.jacobian[0], at.jacobian[1:], residuals, used, equality, room, scale)
    return _Step(found.x[:n], jnp.where(found.status == Status.INFEASIBLE, 0, found.y[n + 1 :]))
