"""Moves the centre of each box onto its active constraints, and estimates their multipliers there.

Any multipliers of the right sign give a true bound, so this is plain floating point. Nodes are on the last axis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored
from jaxopt_global.backend.records import with_tables
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.search.box.centred_forms import sweep_all
from jaxopt_global.search.lagrangian.feasible import Feasible

_STEPS = 4
_MISSED = 0.02  # a row is out of reach if its residual stays above this share of its change across the box
_PENALTY = 100  # on such a row, in units of the objective's change


class Centred(NamedTuple):
    x: Array
    y: Array
    jacobian: Array


class _Slopes(NamedTuple):
    gradient: Any
    residuals: Any
    jacobian: Any


@with_tables
class Centring:
    def __init__(self, lowered: Lowered) -> None:
        (objective, *rows), calculus = lowered.functions, Differentiator(lowered.variables)
        inputs = [lowered.variables, lowered.data]
        self._slopes = Tape(inputs, _Slopes(calculus.gradient(objective), rows, calculus.jacobian(rows)))
        self._equality = (np.arange(len(rows)) >= lowered.inequalities)[:, None]

    def __call__(self, feasible: Feasible, start: Array, data: Array) -> Centred:
        box, crossing = feasible.box, (feasible.rows.hi >= 0) | self._equality
        width = la.finite_or(box.hi - box.lo, 1)

        def project(k: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            x, held, *_ = carry
            gradient, residuals, jacobian = (la.finite_or(a, 0) for a in self._slopes.points(x, data))
            # A variable on a face moves only if no other can.
            unit = stored(width * jnp.where((box.lo < x) & (x < box.hi), 1, by_precision(x, 1e-3, 3e-2)))
            reach = la.total(jnp.abs(jacobian * width), 1)
            held = stored(held & (self._equality | (k < 2) | (residuals >= -_MISSED * reach)))
            rows = stored(jnp.where(held[:, None], jacobian * unit, 0))
            inverse = inverse_gram(rows)
            y, pull = stored(
                [-la.total(inverse * side, 1) for side in (la.total(rows * (gradient * unit), 1), residuals * held)]
            )
            released = held & ~self._equality & (y <= 0) & (residuals <= 0)
            step = jnp.where(la.some(released), 0, unit * la.total(rows * pull[:, None]))
            following = (held & ~released) | (crossing & (residuals > 0))
            # Where a row cannot be met, the bound has most to gain from proving that.
            missed = jnp.where(self._equality, residuals, jnp.maximum(residuals, 0)) / reach
            y += jnp.where(
                jnp.abs(missed) > _MISSED, _PENALTY * missed * la.total(jnp.abs(gradient * width)) / reach, 0
            )
            return jnp.clip(x + la.finite_or(step, 0), *box), following, y, stored(jacobian)

        blank = jnp.zeros((len(crossing), *start.shape), start.dtype)
        x, _, y, jacobian = la.unrolled(_STEPS, project, (jnp.clip(start, *box), crossing, blank[:, 0], blank))
        return computed_once(Centred(x, jnp.where(jnp.isfinite(y) & (self._equality | (y > 0)), y, 0), jacobian))


def inverse_gram(rows: Array) -> Array:
    """Of `rows @ rows.T`, damped so that rows may be zero or dependent."""
    gram, identity = la.total(rows[:, None] * rows, 2), np.eye(len(rows), dtype=bool)[..., None]
    damped = jnp.where(identity, jnp.where(gram > 0, gram * (1 + by_precision(gram, 1e-12, 1e-5)), 1), gram)
    return -sweep_all(jnp.pad(damped, ((0, 1), (0, 1), (0, 0))))[0][:-1, :-1]
