"""Wolfe's (1959) quadratic simplex method, with Lemke's (1965) complementary pivoting for when it stalls."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import stores
from jaxopt_global.backend.records import record
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.qp import scaling
from jaxopt_global.qp.kkt_form import KKTForm, kkt_form
from jaxopt_global.qp.method import QPMethod
from jaxopt_global.qp.problem import QP, QPState, fresh_qp, reported
from jaxopt_global.qp.tableau import Tableau, complementary_column, first_tableau, perturbation, pivot_tolerance
from jaxopt_global.sensitivity import kkt

_FEASIBILITY, _WOLFE, _LEMKE = 0, 1, 2  # the phases; each drives its own artificial variables to zero


@record
class _State(QPState):
    scaled: scaling.Scaled
    form: KKTForm
    tableau: Tableau
    phase: Array


@dataclasses.dataclass(frozen=True)
class Wolfe(QPMethod):
    """For any convex QP or LP. A simplex method on the optimality conditions, which keeps them complementary.

    There is no bound before the end. The polish is two Newton steps on the active set.

    Attributes:
        lemke: whether Lemke's method takes over when it stalls, as it can for a singular `P`.
            Otherwise a stall gives `PRECISION`.
    """

    lemke: bool = True

    def prepare(self, P: Array | None, rows: Array) -> scaling.Scaling:
        return scaling.equilibrate(P, rows)

    def start(self, problem: QP, prepared: scaling.Scaling) -> _State:
        scaled = scaling.apply(prepared, problem)
        form, fields = (
            kkt_form(scaled.problem),
            fresh_qp(scaled.problem, status=first_status((~prepared.convex, Status.NOT_CONVEX))),
        )
        return _State(
            **fields, scaled=scaled, form=form, tableau=_with_artificials(form), phase=jnp.int32(_FEASIBILITY)
        )

    def step(self, problem: QP, state: _State) -> _State:
        tableau, phase, artificial = state.tableau, state.phase, _artificial_rows(state)
        # Phase one is about the constraints alone, so the signs of the stationarity rows do not matter yet.
        watched = (phase != _FEASIBILITY) | _is_primal(state, tableau.basic) | artificial
        costs = _reduced_costs(tableau, artificial)
        column, improving = _entering_column(state, costs)
        row, blocked = tableau.ratio_test(column, watched)

        noise = pivot_tolerance(costs) / 10 * la.magnitude(jnp.where(watched, tableau.values, 0))
        cleared, halted = _sum_of_artificials(state) <= noise, ~(improving & blocked)
        status = first_status(
            (cleared & (phase != _FEASIBILITY), Status.OPTIMAL),
            (~cleared & halted & (phase == _FEASIBILITY), Status.INFEASIBLE),
            (~cleared & halted & (phase == _WOLFE) & (not self.lemke), Status.PRECISION),
            (~cleared & halted & (phase == _LEMKE), Status.UNBOUNDED),
        )
        state = dataclasses.replace(_read_off(state, costs, column, cleared), status=status)

        def pivot(state: _State) -> _State:
            return dataclasses.replace(state, tableau=state.tableau.pivot(row, column))

        action = jnp.where(status != RUNNING, 0, jnp.where(cleared, 1, jnp.where(halted, 2, 3)))
        return lax.switch(action, [lambda state: state, _begin_wolfe, _begin_lemke, pivot], state)

    def merit(self, problem: QP, state: _State) -> Array:
        return jnp.where(la.one_hot(state.phase, _LEMKE + 1), _sum_of_artificials(state), jnp.inf)

    def result(self, problem: QP, state: _State) -> QPState:
        """The tableau is never rebuilt, so an optimal point is refined on its active set."""
        qp, n = state.scaled.problem, problem.size
        z, slack = qp.extend(state.x), by_precision(state.x, 1e-11, 1e-5) * la.magnitude(state.x)
        at_high = (z >= qp.high - slack) | (state.y > 0)
        active, target = at_high | (z <= qp.low + slack) | (state.y < 0), jnp.where(at_high, qp.high, qp.low)
        pushing = active[n:] & ((state.y[n:] != 0) | (qp.low[n:] == qp.high[n:]))
        hessian = jnp.zeros((n, n), z.dtype) if qp.P is None else qp.P
        factors = kkt.factorised(kkt.System(hessian, qp.rows, ~active[:n], pushing), state.y[n:])

        def refine(_: Array, point: Array) -> Array:
            gradient = qp.curve(point[:n]) + qp.q + la.vecmat(point[n:], qp.rows)
            missed = jnp.where(pushing, la.matvec(qp.rows, point[:n]) - target[n:], 0)
            return point - jnp.concatenate(factors.solve(gradient, missed))

        point = la.repeat(
            2 if self.polish else 0, refine, jnp.concatenate([jnp.where(active[:n], target[:n], state.x), state.y[n:]])
        )
        solved = state.status == Status.OPTIMAL
        rows_y = jnp.where(solved, point[n:], state.y[n:])
        force = jnp.where(solved, qp.curve(point[:n]) + qp.q, 0) + la.vecmat(rows_y, qp.rows)
        y = jnp.concatenate([jnp.where(active[:n] | ~solved, -force, 0), rows_y])
        return state.scaled.restore(reported(state, x=jnp.where(solved, point[:n], state.x), y=y))


def _with_artificials(form: KKTForm) -> Tableau:
    """Each stationarity row has an artificial, which is its terms less its w. Phase one covers the constraints."""
    size, n = len(form.offset), len(form.origin) + 1
    table, basic, nonbasic, left = first_tableau(form, form.is_constraint, n)
    table = jnp.concatenate([form.matrix, -jnp.eye(size, n, dtype=table.dtype), table[:, size + n :]], 1)
    nonbasic = jnp.concatenate([nonbasic[:size], basic[:n], nonbasic[-1:]])
    return Tableau(table, jnp.where(form.is_constraint, basic, basic + size), nonbasic, left).covered(
        form.is_constraint
    )


def _is_primal(state: _State, label: Array) -> Array:
    """A variable u, or a constraint's slack."""
    n, size = len(state.x) + 1, state.tableau.size
    return (label < n) | ((label >= size + n) & (label < 2 * size))


def _artificial_rows(state: _State) -> Array:
    tableau = state.tableau
    return jnp.where(state.phase == _WOLFE, tableau.is_artificial(tableau.basic), tableau.basic == tableau.cover)


def _sum_of_artificials(state: _State) -> Array:
    return la.total(jnp.where(_artificial_rows(state), state.tableau.values, 0))


@stores
def _reduced_costs(tableau: Tableau, artificial: Array) -> Array:
    return la.vecmat(artificial.astype(tableau.table.dtype), tableau.table)[:-2]


@stores
def _entering_column(state: _State, costs: Array) -> tuple[Array, Array]:
    """The most negative reduced cost, and whether there is one. Wolfe's rule bars the partner of a basic variable."""
    tableau, labels = state.tableau, state.tableau.nonbasic
    partner_is_basic = la.some(tableau.basic[:, None] == tableau.partner(labels))
    allowed = jnp.where(state.phase == _FEASIBILITY, _is_primal(state, labels), ~partner_is_basic)
    gain = jnp.where(allowed & ~tableau.is_artificial(labels) & (costs < -pivot_tolerance(costs)), -costs, -1)
    in_lemke = state.phase == _LEMKE
    return jnp.where(in_lemke, complementary_column(tableau), la.argmax(gain)), in_lemke | (la.largest(gain) > 0)


def _read_off(state: _State, costs: Array, column: Array, cleared: Array) -> _State:
    """The point, its multipliers and the ray. In phase one the reduced costs of w are Farkas' multipliers."""
    tableau, form = state.tableau, state.form
    z, labels_of_w = tableau.z(tableau.values), jnp.arange(tableau.size) + tableau.size
    farkas = la.total(jnp.where(tableau.nonbasic[:, None] == labels_of_w, costs[:, None], 0))
    x = jnp.where((state.phase == _LEMKE) & ~cleared, state.x, form.point(z))  # Lemke's iterates are infeasible
    y = form.multipliers(jnp.where(state.phase == _FEASIBILITY, farkas, z))
    return dataclasses.replace(state, x=x, y=y, ray=form.direction(tableau.edge(column)))


def _begin_wolfe(state: _State) -> _State:
    """Each artificial takes the sign that makes it nonnegative."""
    tableau = state.tableau
    flipped = tableau.is_artificial(tableau.basic) & (tableau.basic != tableau.cover) & (tableau.values < 0)
    table = jnp.where(flipped[:, None], -tableau.table, tableau.table)
    table = jnp.concatenate([table[:, :-1], perturbation(tableau.values)[:, None]], 1)
    return dataclasses.replace(state, tableau=tableau._replace(table=table), phase=jnp.int32(_WOLFE))


def _begin_lemke(state: _State) -> _State:
    everywhere = jnp.ones(state.tableau.size, bool)
    tableau = first_tableau(state.form, everywhere, len(state.x) + 1).covered(everywhere)
    return dataclasses.replace(state, tableau=tableau, phase=jnp.int32(_LEMKE))
