"""Wolfe's (1959) quadratic simplex method, with Lemke's (1965) complementary pivoting for when it stalls."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.fusing import stored
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.kernels.records import record
from jaxopt_global.qp import scaling
from jaxopt_global.qp.method import QPMethod
from jaxopt_global.qp.problem import QP, QPState, fresh_qp, reported

_FEASIBILITY, _WOLFE, _LEMKE = 0, 1, 2


class _Standard(NamedTuple):
    """The problem in u >= 0, where `x = origin + sign * u[:-1] - free * u[-1]`, with every other side as a row.

    Its optimality conditions are `w = offset + matrix @ z`, `w, z >= 0`, `w . z = 0`, for z = (u, row multipliers).
    """

    origin: Array
    sign: Array
    free: Array
    matrix: Array
    offset: Array

    def direction(self, z: Array) -> Array:
        n = len(self.origin)
        return self.sign * z[:n] - self.free * z[n]


@record
class _State(QPState):
    """Variables are labelled: z from 0, then w, then Wolfe's artificials, then the one covering variable."""

    scaled: scaling.Scaled
    form: _Standard
    table: Array  # basic = table @ (nonbasic, 1, a perturbation that breaks ties as the lexicographic rule does)
    basic: Array
    nonbasic: Array
    phase: Array
    driving: Array  # in Lemke's method, the variable that enters next


@dataclasses.dataclass(frozen=True)
class Wolfe(QPMethod):
    """For any convex QP or LP. A simplex method on the optimality conditions, which keeps them complementary.

    It can stall when `P` is singular, and then Lemke's method takes over. There is no bound before the end.
    """

    def prepare(self, P: Array | None, rows: Array) -> scaling.Scaling:
        return scaling.equilibrate(P, rows)

    def start(self, problem: QP, prepared: scaling.Scaling) -> _State:
        scaled = scaling.apply(prepared, problem)
        form, n = _standard_form(scaled.problem), problem.size + 1
        size = len(form.offset)
        primal = jnp.arange(size) >= n
        # Each stationarity row has an artificial v = (its terms) - w, whose sign is set after phase one.
        table = _table(form, -jnp.eye(size, n, dtype=form.offset.dtype), primal)
        labels = jnp.arange(size, dtype=jnp.int32)
        state = _State(
            **fresh_qp(scaled.problem, status=first_status((~prepared.convex, Status.NOT_CONVEX))),
            scaled=scaled,
            form=form,
            table=table,
            basic=labels + jnp.where(primal, size, 2 * size).astype(jnp.int32),
            nonbasic=_first_labels(size, n),
            phase=jnp.int32(_FEASIBILITY),
            driving=jnp.int32(0),
        )
        return _cover(state, primal)

    def step(self, problem: QP, state: _State) -> _State:
        n, size, table, phase = problem.size + 1, len(state.basic), state.table, state.phase
        tolerance, values = by_precision(table, 1e-10, 2e-5), table[:, -2]
        artificial = _is_artificial(state)
        remaining = la.total(jnp.where(artificial, values, 0))
        costs = stored(la.vecmat(artificial.astype(table.dtype), table)[:-2])
        partner = jnp.where(state.nonbasic < size, state.nonbasic + size, state.nonbasic - size)
        allowed = jnp.where(
            phase == _FEASIBILITY, _is_primal(state.nonbasic, n, size), ~la.some(state.basic[:, None] == partner)
        )
        merit = jnp.where(allowed & (state.nonbasic < 2 * size) & (costs < -tolerance), -costs, -1)
        column = stored(la.argmax(jnp.where(phase == _LEMKE, state.nonbasic == state.driving, merit)))

        rate = stored(-la.at(table, column, 1))
        watched = (phase != _FEASIBILITY) | _is_primal(state.basic, n, size) | artificial
        blocking = watched & (rate > 10 * tolerance * jnp.maximum(la.magnitude(jnp.where(watched, rate, 0)), 1))
        ratios = la.ratio(jnp.maximum(values, 0), rate, blocking)
        tied = blocking & (
            ratios <= la.smallest(ratios + la.ratio(tolerance / 100 * la.magnitude(values), rate, blocking, 0))
        )
        row = stored(
            la.argmin(jnp.where(tied & (state.basic == 3 * size), -jnp.inf, la.ratio(table[:, -1], rate, tied)))
        )

        cleared = remaining <= tolerance / 10 * la.magnitude(jnp.where(watched, values, 0))
        halted = jnp.where(phase == _LEMKE, ~la.some(blocking), (la.largest(merit) < 0) | ~la.some(blocking))
        point = _levels(state, values)
        x = jnp.where((phase == _LEMKE) & ~cleared, state.x, state.form.origin + state.form.direction(point))
        ray = state.form.direction(_levels(state, -rate) + (jnp.arange(size) == state.driving))
        farkas = la.total(jnp.where(state.nonbasic[:, None] == jnp.arange(size) + size, costs[:, None], 0))
        status = first_status(
            (cleared & (phase != _FEASIBILITY), Status.OPTIMAL),
            (~cleared & halted & (phase == _FEASIBILITY), Status.INFEASIBLE),
            (~cleared & halted & (phase == _LEMKE), Status.UNBOUNDED),
        )
        y = _multipliers(jnp.where(phase == _FEASIBILITY, farkas, point)[n:], problem.size)
        state = dataclasses.replace(state, x=x, y=y, ray=ray, status=status)
        action = jnp.where(status != RUNNING, 0, jnp.where(cleared, 1, jnp.where(halted, 2, 3)))
        return lax.switch(action, [lambda s: s, _begin_wolfe, _begin_lemke, lambda s: _pivot(s, row, column)], state)

    def merit(self, problem: QP, state: _State) -> Array:
        remaining = la.total(jnp.where(_is_artificial(state), state.table[:, -2], 0))
        return jnp.where(la.one_hot(state.phase, _LEMKE + 1), remaining, jnp.inf)

    def result(self, problem: QP, state: _State) -> QPState:
        """The tableau is never rebuilt, so an optimal point is refined on its active set."""
        qp, n = state.scaled.problem, problem.size
        z, slack = qp.extend(state.x), by_precision(state.x, 1e-11, 1e-5) * la.magnitude(state.x)
        at_high = (z >= qp.high - slack) | (state.y > 0)
        active, target = at_high | (z <= qp.low + slack) | (state.y < 0), jnp.where(at_high, qp.high, qp.low)
        pushing = active[n:] & ((state.y[n:] != 0) | (qp.low[n:] == qp.high[n:]))
        factors = la.kkt_factors(jnp.zeros((n, n), z.dtype) if qp.P is None else qp.P, qp.rows, ~active[:n], pushing)

        def refine(_: Array, point: Array) -> Array:
            gradient = qp.curve(point[:n]) + qp.q + la.vecmat(point[n:], qp.rows)
            missed = jnp.where(pushing, la.matvec(qp.rows, point[:n]) - target[n:], 0)
            return point - la.kkt_solve(factors, qp.rows, gradient, missed)

        point = la.repeat(2, refine, jnp.concatenate([jnp.where(active[:n], target[:n], state.x), state.y[n:]]))
        solved = state.status == Status.OPTIMAL
        rows_y = jnp.where(solved, point[n:], state.y[n:])
        force = jnp.where(solved, qp.curve(point[:n]) + qp.q, 0) + la.vecmat(rows_y, qp.rows)
        y = jnp.concatenate([jnp.where(active[:n] | ~solved, -force, 0), rows_y])
        return state.scaled.restore(reported(state, x=jnp.where(solved, point[:n], state.x), y=y))


def _standard_form(qp: QP) -> _Standard:
    n, dtype = qp.size, qp.q.dtype
    has_low, has_high = qp.low[:n] > -jnp.inf, qp.high[:n] < jnp.inf
    origin = jnp.where(has_low, qp.low[:n], jnp.where(has_high, qp.high[:n], 0))
    sign, free = jnp.where(has_high & ~has_low, -1, 1).astype(dtype), (~has_low & ~has_high).astype(dtype)

    def substituted(matrix: Array) -> Array:
        return jnp.concatenate([matrix * sign, -la.matvec(matrix, free)[:, None]], 1)

    start = qp.extend(origin)
    room = jnp.concatenate(
        [jnp.where(has_low, qp.high[:n] - origin, jnp.inf), (qp.high - start)[n:], (start - qp.low)[n:]]
    )
    rows = substituted(jnp.concatenate([jnp.eye(n, dtype=dtype), qp.rows, -qp.rows]))
    rows, room = jnp.where((room < jnp.inf)[:, None], rows, 0), la.finite_or(room, 0)
    curvature = jnp.zeros((n + 1, n + 1), dtype) if qp.P is None else substituted(substituted(qp.P).T)
    matrix = jnp.block([[curvature, rows.T], [-rows, jnp.zeros((len(rows), len(rows)), dtype)]])
    return _Standard(
        origin, sign, free, matrix, jnp.concatenate([substituted((qp.curve(origin) + qp.q)[None])[0], room])
    )


def _multipliers(of_sides: Array, n: int) -> Array:
    upper, lower = jnp.split(of_sides[n:], 2)
    return jnp.concatenate([of_sides[:n], upper - lower])


def _is_primal(label: Array, n: int, size: int) -> Array:
    """A variable u, or a row's slack."""
    return (label < n) | ((label >= size + n) & (label < 2 * size))


def _is_artificial(state: _State) -> Array:
    """The basic variables that the current phase drives to zero."""
    size = len(state.basic)
    return jnp.where(state.phase == _WOLFE, state.basic >= 2 * size, state.basic == 3 * size)


def _first_labels(size: int, n: int, dead: bool = False) -> Array:
    return jnp.asarray(np.r_[:size, np.arange(n) + (2 if dead else 1) * size, 3 * size], jnp.int32)


def _perturbation(like: Array) -> Array:
    return jnp.asarray(1 + np.random.default_rng(0).random(len(like)), like.dtype)


def _table(form: _Standard, extra: Array, covered: Array) -> Array:
    ends = jnp.stack([covered.astype(extra.dtype), form.offset, _perturbation(form.offset)], 1)
    return jnp.concatenate([form.matrix, extra, ends], 1)


def _levels(state: _State, values: Array) -> Array:
    """The vector z, from numbers for the basic variables."""
    return la.total(jnp.where(state.basic[:, None] == jnp.arange(len(values)), values[:, None], 0))


def _pivot(state: _State, row: Array, column: Array) -> _State:
    size = len(state.basic)
    leaving, entering = stored((la.at(state.basic, row), la.at(state.nonbasic, column)))
    return dataclasses.replace(
        state,
        table=la.exchange(state.table, row, column),
        basic=jnp.where(la.one_hot(row, size), entering, state.basic),
        nonbasic=jnp.where(la.one_hot(column, len(state.nonbasic)), leaving, state.nonbasic),
        driving=jnp.where(leaving < size, leaving + size, leaving - size),
    )


def _cover(state: _State, covered: Array) -> _State:
    """Brings the covering variable in, just far enough to make the `covered` rows nonnegative."""
    values = jnp.where(covered, state.table[:, -2], jnp.inf)
    least = la.smallest(values)
    row = stored(la.argmin(jnp.where(values == least, state.table[:, -1], jnp.inf)))
    return lax.cond(least < 0, lambda s: _pivot(s, row, jnp.int32(len(s.nonbasic) - 1)), lambda s: s, state)


def _begin_wolfe(state: _State) -> _State:
    flipped = (state.basic >= 2 * len(state.basic)) & (state.basic < 3 * len(state.basic)) & (state.table[:, -2] < 0)
    table = jnp.where(flipped[:, None], -state.table, state.table)
    table = jnp.concatenate([table[:, :-1], _perturbation(table[:, -1])[:, None]], 1)
    return dataclasses.replace(state, table=table, phase=jnp.int32(_WOLFE))


def _begin_lemke(state: _State) -> _State:
    size, n = len(state.basic), len(state.x) + 1
    everywhere = jnp.ones(size, bool)
    restarted = dataclasses.replace(
        state,
        table=_table(state.form, jnp.zeros((size, n), state.table.dtype), everywhere),
        basic=jnp.arange(size, 2 * size, dtype=jnp.int32),
        nonbasic=_first_labels(size, n, dead=True),
        phase=jnp.int32(_LEMKE),
    )
    return _cover(restarted, everywhere)
