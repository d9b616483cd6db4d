"""The dual simplex method with bounded variables (Lemke, 1954), steepest-edge pricing and Harris's ratio test."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import record
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.numerics.scatter import inverse
from jaxopt_global.qp import scaling
from jaxopt_global.qp.dictionary import Dictionary, first_dictionary, refactored, swapped
from jaxopt_global.qp.method import QPMethod
from jaxopt_global.qp.problem import QP, QPState, fresh_qp, reported


@record
class _State(QPState):
    scaled: scaling.Scaled
    dual: Array  # minus the transpose of the dictionary's table; rows are many, and only a long last axis is vectorised
    order: Array  # the entry in each slot
    low: Array  # by slot, with far stand-ins for the infinite sides that the costs point at
    high: Array
    nonbasic: Array
    costs: Array  # after INFEASIBLE, the row that cannot be met


@dataclasses.dataclass(frozen=True)
class DualSimplex(QPMethod):
    """For an LP. It starts at the cheapest corner of the box, and each step repairs one violated constraint.

    An unbounded problem ends with `PRECISION`; the default solver then goes on with `AdaptiveMethod`.

    Attributes:
        equilibrate: whether to rescale the problem first.
    """

    solves: ClassVar[tuple[str, ...]] = ("solve_lp",)
    finds_rays: ClassVar[bool] = False
    equilibrate: bool = True

    def prepare(self, P: Array | None, rows: Array) -> scaling.Scaling:
        if self.equilibrate:
            return scaling.equilibrate(None, rows)
        return scaling.Scaling(None, rows, jnp.ones(sum(rows.shape), rows.dtype), jnp.bool(True))

    def start(self, problem: QP, prepared: scaling.Scaling) -> _State:
        scaled = scaling.apply(prepared, problem)
        lp, n = scaled.problem, problem.size
        if lp.y0 is None:
            d, costs, low, high = first_dictionary(lp.rows), lp.q, lp.low, lp.high
        else:
            d = refactored(lp.rows, jnp.abs(lp.y0) > 0)
            costs, low, high = d.costs(lp, lp.q), d.by_slot(lp.low), d.by_slot(lp.high)
        far = by_precision(costs, 1e6, 1e3) * (
            1 + la.magnitude(la.finite_or(jnp.minimum(jnp.abs(low), jnp.abs(high)), 0))
        )
        pointed = jnp.pad(costs, (0, len(lp.rows)))
        low, high = (
            jnp.where(pointed > 0, jnp.maximum(low, -far), low),
            jnp.where(pointed < 0, jnp.minimum(high, far), high),
        )
        nonbasic = jnp.where(costs > 0, low[:n], jnp.where(costs < 0, high[:n], jnp.clip(0, low[:n], high[:n])))
        slots = {"order": d.order, "low": low, "high": high, "nonbasic": nonbasic, "costs": costs}
        return _State(**fresh_qp(problem), scaled=scaled, dual=-d.table.T, **slots)

    def step(self, problem: QP, state: _State) -> _State:
        n, dual, low, high, z = problem.size, state.dual, state.low, state.high, state.nonbasic
        feasibility, optimality, least_pivot = (
            by_precision(z, *pair) for pair in ((1e-13, 1e-6), (1e-13, 1e-7), (1e-9, 1e-5))
        )
        basic, lengths = stored((-la.vecmat(z, dual), 1 + la.total(dual * dual)))
        excess = jnp.maximum(basic - high[n:], low[n:] - basic)
        score = stored(jnp.where(excess > 0, excess**2 / lengths, -1))
        row = stored(la.argmax(score))
        solved = ~(la.at(score, row) > (feasibility * la.magnitude(z)) ** 2)
        solved, over = stored((solved, la.at(basic, row) > la.at(high, n + row)))
        harm = stored(jnp.where(over, -1, 1) * la.at(dual, row, 1))
        usable = (jnp.abs(harm) > least_pivot * la.magnitude(harm)) & jnp.where(harm > 0, z > low[:n], z < high[:n])
        size, room = stored((jnp.where(usable, jnp.abs(harm), 0), jnp.maximum(-state.costs * jnp.sign(harm), 0)))
        longest = stored(la.smallest((room + optimality) / size))
        column = stored(la.argmax(jnp.where(room / size <= longest, size, 0)))
        status = first_status((solved, Status.OPTIMAL), (~(la.at(size, column) > 0), Status.INFEASIBLE))

        # The last step exchanges nothing.
        pivots, length = stored((status == RUNNING, la.at(room, column) / la.at(size, column)))
        here, slot = la.one_hot(column, n) & pivots, jnp.where(pivots, n + row, column)
        blocked = la.one_hot(n + row, len(low)) & (status == Status.INFEASIBLE)
        return dataclasses.replace(
            state,
            dual=la.exchange(dual, column, row, pivots),
            order=swapped(state.order, column, slot),
            low=swapped(low, column, slot),
            high=swapped(high, column, slot),
            nonbasic=jnp.where(here, jnp.where(over, la.at(high, slot), la.at(low, slot)), z),
            costs=jnp.where(here, jnp.where(over, -length, length), state.costs + jnp.where(pivots, length, 0) * harm),
            y=jnp.where(blocked, jnp.where(over, 1, -1), state.y),  # by slot until `result`
            status=status,
        )

    def merit(self, problem: QP, state: _State) -> Array:
        return -la.total(state.costs * state.nonbasic)[None]

    def result(self, problem: QP, state: _State) -> QPState:
        lp, d = state.scaled.problem, Dictionary(-state.dual.T, state.order, inverse(state.order))
        violated = stored(d.by_entry(state.y))
        costs = d.costs(lp, stored(jnp.where(state.status == Status.INFEASIBLE, lp.pull(violated), lp.q)))
        x, y = d.point(lp, state.nonbasic), d.multipliers(costs) + violated
        return state.scaled.restore(reported(state, x=x, y=y, condition=_condition(state, y)))


@dataclasses.dataclass(frozen=True)
class RoughDualSimplex(DualSimplex):
    """Reads its result off the tableau, without refining it. That suits a small LP which is already well scaled."""

    equilibrate: bool = False

    def result(self, problem: QP, state: _State) -> QPState:
        n, slot = problem.size, inverse(state.order)
        values = jnp.concatenate([state.nonbasic, stored(-la.vecmat(state.nonbasic, state.dual))])
        row = la.argmax(jnp.abs(state.y[n:]))
        blocked = -la.at(state.y[n:], row) * la.at(state.dual, row, 1)
        costs = jnp.where(state.status == Status.INFEASIBLE, blocked, state.costs)
        x, y = la.take(stored(values), slot[:n]), la.take(stored(jnp.concatenate([-costs, state.y[n:]])), slot)
        return state.scaled.restore(reported(state, x=x, y=stored(y)))


def _condition(state: _State, y: Array) -> Array:
    """Estimates the condition number of the basis before scaling. Unless all its rows have multipliers, it is `inf`."""
    size, units = len(state.x), state.scaled.units
    spread = la.largest(units) / la.smallest(units)
    is_vertex = la.total((y != 0).astype(jnp.int32)) == size
    return jnp.where(is_vertex, size * (1 + la.magnitude(state.dual)) * spread**2, jnp.inf)
