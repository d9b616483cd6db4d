"""Finds feasible points: Newton's projection of a node's point onto the constraints. Nodes are on the last axis."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.core import linalg as la
from jaxopt_global.core.batch import each_column
from jaxopt_global.core.compat import stored
from jaxopt_global.core.solver import iterate
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import Tolerances, epsilon
from jaxopt_global.enclosure.derivatives import Differentiator
from jaxopt_global.enclosure.graph import Node
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.lowered import Lowered
from jaxopt_global.enclosure.points import provable
from jaxopt_global.enclosure.regularity import undefined
from jaxopt_global.enclosure.tape import Tape
from jaxopt_global.qp.dual_active_set import DualActiveSet, identity_factor
from jaxopt_global.qp.problem import make_qp

_MOST_STEPS = 6


def is_hidden(value: Array, claimed: Array, bound: Array, tol: Tolerances) -> Array:
    """Whether a node would be closed by a point that meets the constraints only in plain floats."""
    return (value == jnp.inf) & (claimed < jnp.inf) & (bound >= tol.cutoff(claimed))


class Repair:
    """`watched` nodes are evaluated at the start."""

    def __init__(self, lowered: Lowered, watched: Sequence[Node] = ()) -> None:
        functions, inequalities, variables, data = lowered[:4]
        calculus, self._count, self.check = Differentiator(variables), len(functions) - 1, lowered.point_check()
        jacobian = [entry for function in functions[1:] for entry in calculus.gradient(function)]
        self._tape = Tape([*variables, *data], [undefined(calculus.graph)(*functions), *functions, *jacobian, *watched])
        self._equality, self._watched = np.arange(self._count) >= inequalities, len(watched)

    def __call__(
        self, start: Array, root: Interval, data: Array, wanted: Array, incumbent: Array, feas_tol: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The points reached, their proved values, and the watched nodes' values at `start`.

        Third come the plain values of the points whose constraints are blurred by rounding, with `inf` for the rest.
        """
        (n, lanes), m = start.shape, self._count

        def advance(carry: Any) -> Any:
            k, x, going, value, watched, before = carry
            rows = stored(self._tape.points(jnp.concatenate([x, data])))
            objective, residuals = rows[1], rows[2 : 2 + m]
            jacobian = stored(la.finite_or(rows[2 + m : 2 + m + m * n], 0).reshape(m, n, lanes))
            rounding = stored(8 * epsilon(x) * la.total(jnp.abs(jacobian * x), 1))
            # Where rounding outgrows the tolerance, only a point clear of an inequality can be shown to meet it.
            residuals += jnp.where(self._equality[:, None], 0, jnp.maximum(2 * rounding - provable(feas_tol), 0))
            excess = jnp.where(self._equality[:, None], jnp.abs(residuals), residuals)
            # Well inside the tolerance, so that the value is close to that of an exactly feasible point.
            allowed = jnp.clip(rounding, feas_tol / 100, feas_tol / 2)
            defined = (rows[0] < 0.5) & (objective > -jnp.inf)
            feasible, violation = stored((la.every(excess <= allowed) & defined, la.largest(excess)))
            value = jnp.where(going & feasible, objective, value)
            going = stored(going & ~feasible & (k < _MOST_STEPS) & (objective < incumbent) & (violation < before))
            moved, solved = each_column(self._project, going, (x, root, residuals, jacobian), (x, going))
            watched = jnp.where(k == 0, rows[len(rows) - self._watched :], watched)
            return k + 1, moved, going & solved, value, watched, jnp.where(k == 0, jnp.inf, violation)

        nothing = jnp.full(lanes, jnp.inf, start.dtype)
        first = (jnp.int32(0), start, wanted, nothing, jnp.zeros((self._watched, lanes), start.dtype), nothing)
        _, x, _, value, watched, _ = lax.while_loop(lambda carry: la.some(carry[2]), advance, first)

        def judge() -> tuple[Array, Array]:
            verdict = self.check(x, data)
            proved = jnp.where(value < jnp.inf, verdict.proved_value(feas_tol), jnp.inf)
            return proved, jnp.where(verdict.violation <= provable(feas_tol), jnp.inf, value)

        return x, *lax.cond(la.some(value < incumbent), judge, lambda: (nothing, nothing)), watched

    def _project(self, x: Array, root: Interval, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        if not self._count:
            return x, jnp.bool(False)
        unit = jnp.where(root.hi > root.lo, jnp.minimum(root.hi - root.lo, 1 + 10 * jnp.abs(x)), 1)
        sides = jnp.where(self._equality, -residuals, -jnp.inf), -residuals, (root.lo - x) / unit, (root.hi - x) / unit
        qp = stored(make_qp(jnp.eye(len(x), dtype=x.dtype), jnp.zeros_like(x), jacobian * unit, *sides))
        found = iterate(DualActiveSet(), qp, DualActiveSet().start(qp, identity_factor(qp.rows)))
        return jnp.clip(x + unit * found.x, *root), found.status == Status.OPTIMAL
