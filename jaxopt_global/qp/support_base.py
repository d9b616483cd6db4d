"""What the adaptive and the direct support method share: the state, pricing, phase one and the change of support.

The nonbasic entries form the objective support S, on which the reduced costs stay zero, and the rest R. Phase one
minimises the total violation: a violated row's excess is its artificial variable, and is gone once it reaches zero.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import stored, stores
from jaxopt_global.backend.records import choose, record
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.core.tolerances import GAP_SHARE
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.qp import scaling
from jaxopt_global.qp.dictionary import Dictionary, first_dictionary, refactored
from jaxopt_global.qp.method import QPMethod
from jaxopt_global.qp.problem import QP, QPState, fresh_qp
from jaxopt_global.qp.progress import Landmark

_REFACTOR_EVERY = 40  # exchanges
_LOPSIDED = 64  # an entry of the equilibrated dictionary


class _Best(NamedTuple):
    """The feasible iterate with the highest estimated bound, which a method that gets lost falls back on."""

    floor: Array  # NaN until there is one
    x: Array
    y: Array


@record
class SupportState(QPState):
    scaled: scaling.Scaled
    dictionary: Dictionary
    levels: Array  # by entry, as are the next two; only the nonbasic ones count
    in_support: Array
    side: Array  # the bound that an entry of R is heading for: -1, 1, or 0 if parked
    exchanges: Array  # since the dictionary was last built afresh
    stalls: Array  # steps of zero length in a row
    merit: Array  # the total violation in phase one, and the objective in phase two
    best: _Best
    landmark: Landmark


class Pricing(NamedTuple):
    """By slot. The bounds are those of the current phase."""

    problem: QP
    dictionary: Dictionary
    z: Array
    low: Array
    high: Array
    costs: Array
    noise: Array  # a smaller reduced cost counts as zero
    lengths: Array  # of the nonbasic entries' directions
    support: Array
    side: Array
    inverse: Array  # of the reduced Hessian on S
    curved: Array  # false in phase one
    careful: Array  # after many stalls, ties go to the least index

    @property
    def nonbasic(self) -> tuple[Array, Array, Array]:
        """Their values, lower bounds and upper bounds."""
        n = len(self.costs)
        return self.z[:n], self.low[:n], self.high[:n]

    @property
    def rest(self) -> Array:
        _, low, high = self.nonbasic
        return ~self.support & (low < high)

    def in_all_slots(self, of_nonbasic: Array, of_basic: Any = 0) -> Array:
        return jnp.pad(of_nonbasic, (0, len(self.z) - len(self.costs)), constant_values=of_basic)

    @stores
    def hessian_times(self, p: Array) -> Array:
        if self.problem.P is None:
            return jnp.zeros_like(p)
        d = self.dictionary
        return jnp.where(self.curved, d.reduce(stored(self.problem.curve(stored(d.x_part(p))))), 0)

    def completed(self, p: Array, drift: Array) -> Array:
        """A move of R, with the move of S that keeps its reduced costs at zero."""
        if self.problem.P is None:
            return p
        return la.repeat(2, lambda _, p: p - la.vecmat(stored(self.hessian_times(p) + drift), self.inverse), p)

    def bound_ratios(self, move: Array, watched: Array) -> Array:
        matters = watched & (jnp.abs(move) > la.dependence(move) * la.magnitude(move))
        return jnp.maximum(la.ratio(jnp.where(move > 0, self.high, self.low) - self.z, move, matters), 0)

    @stores
    def first_event(self, ratios: Array, strength: Array, slack: Array) -> Array:
        """The slot with the least ratio. Among those within `slack` of it, the strongest."""
        tied = (ratios <= la.smallest(ratios + slack)) & (ratios < jnp.inf)
        return la.argmax(
            jnp.where(
                tied, jnp.where(self.careful, 1 / (1.0 + self.dictionary.order).astype(ratios.dtype), strength), -1
            )
        )


class Move(NamedTuple):
    """A step as a method proposes it, by slot."""

    direction: Array
    length: Array
    event: Array  # the slot that ends the step
    blocked: Array  # the event is a bound, and not a reduced cost reaching zero
    complete: Array  # there is no event: every entry of R reaches its target
    entering: Array  # the slot of R that replaces a blocked basic entry, if none of S can
    side: Array


@dataclasses.dataclass(frozen=True)
class SupportBase(QPMethod):
    @abc.abstractmethod
    def move(self, at: Pricing) -> Move: ...

    def prepare(self, P: Array | None, rows: Array) -> scaling.Scaling:
        return scaling.equilibrate(P, rows)

    def start(self, problem: QP, prepared: scaling.Scaling) -> SupportState:
        scaled = scaling.apply(prepared, problem)
        qp = scaled.problem
        levels = qp.extend(qp.start())
        return SupportState(
            **fresh_qp(qp, status=first_status((~prepared.convex, Status.NOT_CONVEX))),
            scaled=scaled,
            dictionary=first_dictionary(qp.rows),
            levels=levels,
            in_support=jnp.zeros(len(levels), bool),
            side=jnp.zeros_like(levels),
            exchanges=jnp.int32(0),
            stalls=jnp.int32(0),
            merit=jnp.full(2, jnp.inf, levels.dtype),
            best=_Best(jnp.full((), jnp.nan, levels.dtype), qp.start(), jnp.zeros_like(levels)),
            landmark=Landmark(jnp.zeros(len(levels), jnp.int32), jnp.int32(0), jnp.int32(0)),
        )

    def step(self, problem: QP, state: SupportState) -> SupportState:
        qp, n, stale = state.scaled.problem, problem.size, state.exchanges >= _REFACTOR_EVERY
        d = lax.cond(stale, lambda d: refactored(qp.rows, d.slot < n), lambda d: d, state.dictionary)
        exchanges = jnp.where(stale, 0, state.exchanges)
        at, x, y = _price(qp, d, state)
        significant = jnp.where(jnp.abs(at.costs) > at.noise, at.costs, 0)
        estimate = la.total(la.times(significant, at.z[:n] - jnp.where(at.costs > 0, at.low[:n], at.high[:n])))
        value = stored(qp.objective(x))
        solved = estimate <= jnp.where(at.curved, GAP_SHARE / 2 * qp.tol.allowed_gap(value), 0)
        violation = la.total(jnp.maximum(jnp.maximum(at.z - d.by_slot(qp.high), d.by_slot(qp.low) - at.z), 0))
        higher = (value - estimate >= state.best.floor) | jnp.isnan(state.best.floor)
        state = dataclasses.replace(
            state,
            merit=jnp.where(jnp.stack([~at.curved, at.curved]), jnp.stack([violation, value]), jnp.inf),
            best=choose(at.curved & higher, _Best(value - estimate, x, y), state.best),
            landmark=state.landmark.after(_working_set(qp, d, state)),
        )
        move = stored(self.move(at))
        if qp.P is not None:
            lopsided, swap = _balancing_move(at)
            move, solved = stored((choose(lopsided, swap, move), solved & ~lopsided))
        endless = ~move.complete & ~(move.length < jnp.inf)
        status = first_status(
            (solved & at.curved, Status.OPTIMAL),
            (solved, Status.INFEASIBLE),
            (endless & at.curved, Status.UNBOUNDED),
            (endless | state.landmark.circling, Status.PRECISION),
        )
        state = dataclasses.replace(state, x=x, y=y, ray=d.by_entry(move.direction)[:n], status=status, dictionary=d)
        # A verdict is given only from a dictionary without drift.
        again = dataclasses.replace(state, status=jnp.int32(RUNNING), exchanges=jnp.int32(_REFACTOR_EVERY))
        return lax.cond(
            status == RUNNING,
            lambda: _advance(dataclasses.replace(state, exchanges=exchanges), at, move),
            lambda: choose(exchanges > 4, again, state),
        )

    def merit(self, problem: QP, state: SupportState) -> Array:
        return state.merit

    def result(self, problem: QP, state: SupportState) -> QPState:
        lost = (state.status == Status.PRECISION) & ~jnp.isnan(state.best.floor)
        x, y = choose(lost, (state.best.x, state.best.y), (state.x, state.y))
        return state.scaled.restore(dataclasses.replace(state, x=x, y=y))


def _working_set(qp: QP, d: Dictionary, state: SupportState) -> Array:
    """A code for each entry: basic, in S, at either bound, or between them."""
    place = jnp.where(state.levels <= qp.low, 2, jnp.where(state.levels >= qp.high, 3, 4))
    return jnp.where(d.slot < qp.size, jnp.where(state.in_support, 1, place), 0).astype(jnp.int32)


def _price(qp: QP, d: Dictionary, state: SupportState) -> tuple[Pricing, Array, Array]:
    n, eps = qp.size, epsilon(qp.q)
    nonbasic = d.by_slot(state.levels)[:n]
    x = d.point(qp, nonbasic)
    z = stored(jnp.where(d.slot < n, state.levels, qp.extend(x)))
    slack = _feasibility(z) * (jnp.abs(z) + la.magnitude(x))
    over, under = stored((z > qp.high + slack, z < qp.low - slack))
    curved, violation = ~la.some(over | under), over.astype(z.dtype) - under
    gradient = stored(jnp.where(curved, qp.curve(x) + qp.q, qp.pull(violation)))
    costs = d.costs(qp, gradient)
    lengths = 1 + la.total(jnp.abs(d.table))
    terms = (
        gradient if qp.P is None else jnp.where(curved, la.vecmat(jnp.abs(x), jnp.abs(qp.P)) + jnp.abs(qp.q), gradient)
    )
    reach = d._replace(table=jnp.abs(d.table)).reduce(jnp.abs(terms))
    support = stored(d.by_slot(state.in_support)[:n] & curved)
    # Where Newton steps on S have stopped moving, what is left of its reduced costs is rounding too.
    reach *= jnp.where(support, jnp.exp2(jnp.minimum(state.stalls, 12).astype(z.dtype)), 1)
    at = Pricing(
        problem=qp,
        dictionary=d,
        z=d.by_slot(z),
        low=d.by_slot(jnp.where(over, qp.high, jnp.where(under, -jnp.inf, qp.low))),
        high=d.by_slot(jnp.where(under, qp.low, jnp.where(over, jnp.inf, qp.high))),
        costs=costs,
        noise=by_precision(z, 256, 8) * eps * (reach + la.magnitude(terms) / 8),
        lengths=lengths,
        support=support,
        side=d.by_slot(state.side)[:n],
        inverse=jnp.zeros((n, n), z.dtype),
        curved=curved,
        careful=state.stalls > n,
    )
    if qp.P is not None:

        def fill(k: Array, matrix: Array) -> Array:
            unit = la.one_hot(k, n).astype(z.dtype)
            row = lax.cond(la.at(support, k), lambda: at.hessian_times(unit), lambda: unit)
            return lax.dynamic_update_index_in_dim(matrix, row, k, 0)

        inverse, support = la.inverse_psd(la.repeat(n, fill, at.inverse), support)
        at = at._replace(inverse=inverse, support=support)
    # Off its bounds, a reduced cost at rounding level must not pass for a multiplier.
    pressing = jnp.where(costs > 0, nonbasic <= at.low[:n], nonbasic >= at.high[:n])
    return at, x, d.multipliers(jnp.where(pressing | (jnp.abs(costs) > at.noise), costs, 0)) + violation


def _balancing_move(at: Pricing) -> tuple[Array, Move]:
    """Whether a basic entry should trade places with one of S, and that move, which leaves the point alone.

    Basic entries inside their bounds and those of S are interchangeable, and a large entry of the dictionary between
    two of them costs digits in the multipliers. The swap multiplies the basis' determinant by it, so it cannot cycle.
    """
    n, inside = len(at.costs), (at.z > at.low) & (at.z < at.high)
    sizes = stored(la.largest(jnp.where(at.support, jnp.abs(at.dictionary.table), 0), 1))
    sizes = jnp.where(inside, jnp.pad(sizes, (n, 0)), 0)
    event, never = la.argmax(sizes), jnp.zeros((), bool)
    still = jnp.zeros_like(at.z)
    return la.largest(sizes) > _LOPSIDED, Move(still, still[0], event, never, never, event, at.side)


def _feasibility(z: Array) -> float:
    return by_precision(z, 1e-12, 2e-6)


def tie_slack(at: Pricing, move: Array) -> Array:
    """How far past its bound each entry may be carried, as a length of step (Harris, 1973)."""
    return la.ratio(_feasibility(move) / 100 * la.magnitude(at.z[: len(at.costs)]), jnp.abs(move), move != 0, 0)


def _advance(state: SupportState, at: Pricing, move: Move) -> SupportState:
    d, n = at.dictionary, len(at.costs)
    here = la.one_hot(move.event, len(at.z)) & ~move.complete
    heading = jnp.sign(move.direction)
    z = at.z + move.length * move.direction
    z = jnp.where(here & move.blocked, jnp.where(heading > 0, at.high, at.low), z)
    side = at.in_all_slots(move.side)
    arrived = move.complete & at.in_all_slots(at.rest) & (side != 0)
    z = jnp.where(arrived, jnp.where(side > 0, at.high, at.low), z)
    side = jnp.where(here & move.blocked, heading, side)

    row = jnp.maximum(move.event - n, 0)
    size = jnp.abs(la.at(d.table, row))
    from_support = jnp.where(at.support & (size > pivot_floor(at, size)), size, 0)
    column = stored(jnp.where(la.largest(from_support) > 0, la.argmax(from_support), move.entering))
    swaps = (move.event >= n) & ~move.complete
    support = jnp.where(here, ~move.blocked, at.in_all_slots(at.support & ~(swaps & la.one_hot(column, n))))
    levels, in_support, side = stored(tuple(map(d.by_entry, (z, support, side))))
    qp, moved = at.problem, move.length * la.magnitude(move.direction) > _feasibility(z) * la.magnitude(z)
    return dataclasses.replace(
        state,
        dictionary=lax.cond(swaps, lambda d: d.exchange(row, column), lambda d: d, d),
        levels=jnp.clip(levels, qp.low, qp.high),
        in_support=in_support,
        side=side,
        exchanges=state.exchanges + swaps,
        stalls=jnp.where(moved, 0, state.stalls + (move.blocked | ~swaps)),
    )


def pivot_floor(at: Pricing, size: Array) -> Array:
    return by_precision(size, 1e-9, 1e-5) * la.magnitude(jnp.where(at.rest | at.support, size, 0))
