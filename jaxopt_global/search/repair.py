"""Finds feasible points: Newton's projection of a node's point onto the constraints. Nodes are on the last axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.solver import iterate
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph import points
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.points import Verdict, provable
from jaxopt_global.enclosure.graph.regularity import undefined
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import each_column, if_needed
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.qp.dual_active_set import DualActiveSet, identity_factor
from jaxopt_global.qp.problem import make_qp

_MOST_STEPS = 6


class Repaired(NamedTuple):
    x: Array
    value: Array  # proved; inf if the point is not shown to be feasible
    hidden_above: Array  # a node with this bound is kept open only by rounding at the point
    watched: Array
    middle: Any = None  # the `Verdict` on the objective at the other point, if it has edges


class _Outputs(NamedTuple):
    undefined: Any
    objective: Any
    residuals: Any
    jacobian: Any
    slacks: Any
    watched: Any


@with_tables
class Repair:
    """`watched` nodes are evaluated at the start."""

    def __init__(self, lowered: Lowered, watched: Sequence[Node] = ()) -> None:
        functions, inequalities, variables, data = lowered[:4]
        calculus, self._count = Differentiator(variables), len(functions) - 1
        middle = [calculus.graph.variable() for _ in variables]
        judged = points.watched(functions), points.on_edges(middle, functions, variables)
        self._check, self._inequalities = Tape([variables, middle, data], judged), np.int32(inequalities)
        self._has_edges = np.bool(points.has_edges(functions[0]))
        (objective, *rows), outside = functions, undefined(calculus.graph)(*functions)
        slacks = list(lowered.slacks) or [calculus.graph.zero] * len(rows)
        outputs = _Outputs(outside, objective, rows, calculus.jacobian(rows), slacks, list(watched))
        self._tape = Tape([variables, data], outputs)
        self._equality, self._watched = np.arange(self._count) >= inequalities, len(watched)

    def __call__(
        self, start: Array, middle: Array, root: Interval, data: Array, wanted: Array, incumbent: Array, tol: Tolerances
    ) -> Repaired:
        columns, feas_tol = start.shape[1], tol.feas_tol

        def advance(carry: Any) -> Any:
            k, x, going, value, watched, before = carry
            at = self._tape.points(x, data)
            objective, residuals, jacobian = at.objective, at.residuals, stored(la.finite_or(at.jacobian, 0))
            rounding = stored(8 * epsilon(x) * la.total(jnp.abs(jacobian * x), 1))
            # Where rounding outgrows the tolerance, only a point clear of an inequality can be shown to meet it.
            residuals += jnp.where(self._equality[:, None], 0, jnp.maximum(2 * rounding - provable(feas_tol), 0))
            excess = jnp.where(self._equality[:, None], jnp.abs(residuals), residuals)
            # Well inside the tolerance, so that the value is close to that of an exactly feasible point.
            allowed = jnp.clip(rounding + at.slacks, feas_tol / 100, feas_tol / 2)
            defined = (at.undefined < 0.5) & (objective > -jnp.inf)
            feasible, violation = stored((la.every(excess <= allowed) & defined, la.largest(excess)))
            value = jnp.where(going & feasible, objective, value)
            going = stored(going & ~feasible & (k < _MOST_STEPS) & (objective < incumbent) & (violation < before))
            moved, solved = each_column(self._project, going, (x, root, residuals, jacobian), (x, going))
            watched = jnp.where(k == 0, at.watched, watched)
            return k + 1, moved, going & solved, value, watched, jnp.where(k == 0, jnp.inf, violation)

        nothing = jnp.full(columns, jnp.inf, start.dtype)
        first = (jnp.int32(0), start, wanted, nothing, jnp.zeros((self._watched, columns), start.dtype), nothing)
        _, x, _, value, watched, _ = lax.while_loop(lambda carry: la.some(carry[2]), advance, first)

        def judge() -> tuple[Array, Array, Verdict]:
            judged, found = self._check.intervals(x, middle, data), value < jnp.inf
            verdict, other = (points.read_verdict(watched, self._inequalities) for watched in judged)
            # Unless the point may sit on a jump, the width of its value is all rounding.
            floor = jnp.where(self._has_edges, jnp.inf, points.rounding_floor(verdict.value))
            floor = jnp.where(verdict.violation <= provable(feas_tol), floor, tol.cutoff(value))
            return jnp.where(found, verdict.proved_value(feas_tol), jnp.inf), jnp.where(found, floor, jnp.inf), other

        zero = jnp.zeros_like(nothing)
        skipped = nothing, nothing, Verdict(Interval(zero, zero), zero, Interval(zero, zero))
        proved, hidden_above, other = if_needed(la.some(value < incumbent) | self._has_edges, judge, lambda: skipped)
        return Repaired(x, proved, hidden_above, watched, other)

    def watched_at(self, x: Array, data: Array) -> Array:
        return self._tape.points(x, data).watched

    def _project(self, x: Array, root: Interval, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        if not self._count:
            return x, jnp.bool(False)
        unit = jnp.where(root.hi > root.lo, jnp.minimum(root.hi - root.lo, 1 + 10 * jnp.abs(x)), 1)
        sides = jnp.where(self._equality, -residuals, -jnp.inf), -residuals, (root.lo - x) / unit, (root.hi - x) / unit
        qp = stored(make_qp(jnp.eye(len(x), dtype=x.dtype), jnp.zeros_like(x), jacobian * unit, *sides))
        found = iterate(DualActiveSet(), qp, DualActiveSet().start(qp, identity_factor(qp.rows)))
        return jnp.clip(x + unit * found.x, *root), found.status == Status.OPTIMAL
