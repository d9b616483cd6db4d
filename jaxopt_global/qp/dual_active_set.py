"""The dual active-set method of Goldfarb and Idnani (1983), on one symmetric tableau."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.device import vector_length
from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import record
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.qp.curvature import firmness_from_inverse
from jaxopt_global.qp.method import QPMethod
from jaxopt_global.qp.problem import QP, QPState, fresh_qp, reported


class _Factor(NamedTuple):
    """Holds how the entries of `(x, rows @ x)` fall per unit of each multiplier: C P^-1 C' for C = (I, rows)."""

    response: Array  # of x alone: its first rows
    table: Array  # its block for the constraints that are in play
    status: Array  # still running if P is definite


def identity_factor(rows: Array) -> _Factor:
    """What `prepare` gives for `P = I`, at less cost."""
    response = stored(jnp.concatenate([jnp.eye(rows.shape[1], dtype=rows.dtype), rows.T], 1))
    return _Factor(response, la.gram(response), first_status())


@record
class _State(QPState):
    """Vectors other than `x` and `y` cover only the constraints that are in play."""

    response: Array
    table: Array  # that of the factor, swept on the active set
    lengths: Array  # the roots of its first diagonal
    noise: Array
    levels: Array  # the constraints' values
    free_levels: Array  # and those at the unconstrained minimiser
    weights: Array  # their multipliers
    side: Array  # 1 if active at `high`, -1 at `low`, else 0
    entering: Array  # a violated constraint whose multiplier is on its way up, or -1


@dataclasses.dataclass(frozen=True)
class DualActiveSet(QPMethod):
    """For a positive definite `P`. From the unconstrained minimiser, each step adds or drops one constraint.

    A singular `P` ends with `PRECISION`; the default solver then goes on with `AdaptiveMethod`.

    Attributes:
        bounds: whether the variables have bounds. `solve_qp` sets it; without them the tableau is smaller.
    """

    solves: ClassVar[tuple[str, ...]] = ("solve_qp",)
    finds_rays: ClassVar[bool] = False
    bounds: bool = True

    def _first(self, rows: Array) -> int:
        """Returns the first entry of `(x, rows @ x)` that is in play."""
        return 0 if self.bounds or not len(rows) else rows.shape[1]

    def prepare(self, P: Array | None, rows: Array) -> _Factor:
        """Sweeps `[P, -rows']`. The block of the rows with each other is the Gram matrix of the pivot rows."""
        assert P is not None
        n, size, least = len(P), len(P) + len(rows), la.dependence(P) * jnp.abs(la.diagonal(P))
        idle = jnp.zeros((n, vector_length(size) - size), P.dtype)

        def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            matrix, pivot_rows = carry
            row = stored(la.at(matrix, k))
            return la.sweep(matrix, k, row=row), lax.dynamic_update_index_in_dim(pivot_rows, row, k, 0)

        matrix = jnp.concatenate([P, stored(-rows.T), idle], 1)
        swept, pivot_rows = la.unrolled(n, eliminate, (matrix, jnp.zeros_like(matrix)))
        pivots = stored(la.diagonal(pivot_rows))
        failed = la.argmax((~(pivots > least)).astype(P.dtype))  # the pivots after the first bad one mean nothing
        pivot, floor = la.at(pivots, failed), la.at(least, failed)
        status = first_status((pivot < -100 * floor, Status.NOT_CONVEX), (~(pivot > floor), Status.PRECISION))
        response = stored(-swept[:, :size])
        table = stored(la.gram(stored(pivot_rows[:, n:size] * stored(1 / jnp.sqrt(pivots))[:, None])))
        if not self._first(rows):
            table = jnp.concatenate([response, jnp.concatenate([response[:, n:].T, table], 1)])
        return _Factor(response, table, stored(status))

    def firmness(self, P: Array, prepared: _Factor) -> Array:
        return jnp.where(prepared.status == RUNNING, firmness_from_inverse(P, prepared.response[:, : len(P)]), 0)

    def start(self, problem: QP, prepared: _Factor) -> _State:
        first, (response, table, status) = self._first(problem.rows), prepared
        levels = -la.vecmat(problem.q, response[:, first:])
        state = _State(
            **fresh_qp(problem, status=status),
            response=response,
            table=table,
            lengths=jnp.sqrt(jnp.abs(la.diagonal(table))),
            noise=jnp.abs(levels)
            + jnp.minimum(*(la.finite_or(jnp.abs(e[first:]), 0) for e in (problem.low, problem.high))),
            levels=levels,
            free_levels=levels,
            weights=jnp.zeros_like(levels),
            side=jnp.zeros_like(levels),
            entering=jnp.int32(-1),
        )
        return (
            state
            if problem.y0 is None
            else _warmed(state, problem.y0[first:], problem.low[first:], problem.high[first:])
        )

    def step(self, problem: QP, state: _State) -> _State:
        low, high = problem.low[self._first(problem.rows) :], problem.high[self._first(problem.rows) :]
        size, active, fixed = len(low), state.side != 0, low == high
        excess = jnp.maximum(state.levels - high, low - state.levels)
        noise = 16 * epsilon(low) * (state.noise + state.lengths * la.total(state.lengths * jnp.abs(state.weights)))
        floor = la.dependence(low) * state.lengths**2 + jnp.finfo(low.dtype).tiny
        # Steepest edge: the constraint that would raise the objective most.
        score = stored(
            jnp.where(active | ~(excess > noise), -1, excess**2 / jnp.maximum(la.diagonal(state.table), floor))
        )
        p = jnp.where(state.entering >= 0, state.entering, la.argmax(score))
        p, solved = stored((p, (state.entering < 0) & (la.at(score, p) < 0)))
        sign = jnp.where(la.at(state.levels, p) > la.at(high, p), 1, -1).astype(low.dtype)
        change, pivot = stored((-sign * la.at(state.table, p), la.at(la.at(state.table, p), p)))

        to_add = la.ratio(la.at(excess, p), pivot, pivot > la.at(floor, p))
        falling = ~fixed & (state.side * change * state.lengths < -(la.dependence(low) * la.at(state.lengths, p)))
        to_drop = stored(la.ratio(jnp.maximum(state.side * state.weights, 0), jnp.abs(change), falling))
        blocker = la.argmin(to_drop)
        adds, length = to_add <= la.at(to_drop, blocker), jnp.minimum(to_add, la.at(to_drop, blocker))
        stuck = ~solved & ~(length < jnp.inf)
        k, adds, stuck, length = stored(
            (jnp.where(adds, p, blocker), adds, stuck, jnp.where(solved | stuck, 0, length))
        )
        direction = jnp.where(la.one_hot(p, size), sign, jnp.where(active, change, 0))
        moved = la.one_hot(k, size) & ~(solved | stuck)
        return dataclasses.replace(
            state,
            table=la.sweep(state.table, k, jnp.where(adds, 1, -1), wanted=~(solved | stuck)),
            levels=state.levels + length * jnp.where(active, 0, change),
            weights=jnp.where(stuck, direction, jnp.where(moved & ~adds, 0, state.weights + length * direction)),
            side=jnp.where(moved, jnp.where(adds, sign, 0), state.side),
            entering=jnp.where(adds, -1, p),
            status=first_status((solved, Status.OPTIMAL), (stuck, Status.INFEASIBLE)),
        )

    def merit(self, problem: QP, state: _State) -> Array:
        """Minus the dual function, less a constant, and doubled."""
        first = self._first(problem.rows)
        sides = jnp.where(state.weights > 0, problem.high[first:], problem.low[first:])
        return la.total(state.weights * (2 * la.finite_or(sides, 0) - state.levels - state.free_levels))[None]

    def result(self, problem: QP, state: _State) -> QPState:
        n, first = problem.size, self._first(problem.rows)
        active, infeasible = state.side != 0, state.status == Status.INFEASIBLE
        target = jnp.where(state.side > 0, problem.high[first:], problem.low[first:])
        y = jnp.pad(state.weights, (first, 0))

        def refine(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            # Against the original data, which removes the tableau's drift.
            x, y = point
            x = stored(x - la.vecmat(stored(problem.curve(x) + problem.q + problem.pull(y)), state.response[:, :n]))
            missed = stored(jnp.where(active, problem.extend(x)[first:] - target, 0))
            more = stored(jnp.pad(stored(jnp.where(active, -la.vecmat(missed, state.table), 0)), (first, 0)))
            return x - la.matvec(state.response, more), y + more

        x, refined = la.unrolled(2, refine, (jnp.zeros_like(problem.q), jnp.where(infeasible, 0, y)))
        x = x if first else jnp.where(active[:n], target[:n], x)
        y = jnp.where(infeasible, y, refined)
        return reported(state, x=la.finite_or(x, 0), y=y, condition=_condition(problem, state))


def _condition(problem: QP, state: _State) -> Array:
    """Estimates the condition number of the KKT system from the two inverses that the tableau holds.

    The active rows' is measured in the metric of `P`, which may hide the root of that matrix's own.
    """
    assert problem.P is not None
    of_curvature = la.total(la.diagonal(problem.P)) * la.magnitude(la.diagonal(state.response))
    of_rows = la.total(jnp.where(state.side != 0, jnp.abs(la.diagonal(state.table)) * state.lengths**2, 0))
    return of_curvature * jnp.sqrt(of_curvature) * jnp.maximum(of_rows, 1)


def _warmed(state: _State, guess: Array, low: Array, high: Array) -> _State:
    """Activates the guessed constraints, then releases them one by one until all multipliers have the right sign."""
    target = jnp.where(guess > 0, high, low)
    wanted = (jnp.abs(guess) > 0) & jnp.isfinite(target)
    table, active = la.sweep_where(
        state.table, jnp.where(wanted, la.dependence(low) ** 0.5 * state.lengths**2, jnp.inf), 1
    )

    def response(table: Array, active: Array) -> Array:
        return -la.vecmat(jnp.where(active, state.levels - target, 0), table)

    def wrongness(carry: tuple[Array, Array]) -> Array:
        return jnp.where(carry[1] & (low < high), -jnp.sign(guess) * response(*carry) * state.lengths, 0)

    def release(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = stored(la.argmax(wrongness(carry)))
        return la.sweep(carry[0], k, -1), carry[1] & ~la.one_hot(k, len(low))

    table, active = lax.while_loop(lambda carry: la.some(wrongness(carry) > 0), release, (table, active))
    change = response(table, active)
    return dataclasses.replace(
        state,
        table=table,
        levels=jnp.where(active, target, state.levels + change),
        weights=jnp.where(active, change, 0),
        side=jnp.where(active, jnp.sign(guess), 0),
    )
