"""A problem's true derivatives, from its graph. They cost nothing to compile, and follow no custom rule."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_global.backend.records import with_tables
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lagrangian import lagrangian
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.local import newton
from jaxopt_global.numerics import linalg as la


class _Derivatives(NamedTuple):
    value: Any
    residuals: Any
    gradient: Any
    jacobian: Any
    hessian: Any  # of the Lagrangian


@with_tables
class TapedExpansion:
    def __init__(self, lowered: Lowered) -> None:
        (objective, *constraints), variables = lowered.functions, lowered.variables
        (weighted, weights), calculus = lagrangian(lowered.functions), Differentiator(variables)
        self.rows, self.inequalities = len(constraints), np.int32(lowered.inequalities)
        slopes = calculus.gradient(objective), calculus.jacobian(constraints)
        outputs = _Derivatives(objective, constraints, *slopes, calculus.hessian(weighted))
        self._tape = Tape([variables, weights, lowered.data], outputs)

    def __call__(self, x: Array, y: Array, lower: Array, upper: Array, data: Array) -> newton.Local:
        at = jax.tree.map(lambda columns: columns[..., 0], self._tape.points(x[:, None], y[:, None], data[:, None]))
        jacobian, hessian = la.finite_or(at.jacobian, 0), la.finite_or(at.hessian, 0)
        return newton.Local(x, lower, upper, at.value, at.gradient, at.residuals, jacobian, hessian)
