"""A problem's true derivatives, from its graph. They cost nothing to compile, and follow no custom rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import kernel
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.local import newton
from jaxopt_global.sensitivity import switches
from jaxopt_global.sensitivity.implicit import is_twice_differentiable
from jaxopt_global.sensitivity.kinks import functions_of


class _Derivatives(NamedTuple):
    value: Any
    residuals: Any
    gradient: Any
    jacobian: Any
    hessian: Any  # of the Lagrangian


class TapedExpansion:
    def __init__(self, lowered: Lowered) -> None:
        (objective, *constraints), variables = lowered.functions, lowered.variables
        graph, calculus = objective.graph, Differentiator(variables)
        weights = [graph.datum() for _ in constraints]
        lagrangian = graph.total([objective, *(y * c for y, c in zip(weights, constraints))])
        slopes = calculus.gradient(objective), calculus.jacobian(constraints)
        outputs = _Derivatives(objective, constraints, *slopes, calculus.hessian(lagrangian))
        self._tape = Tape([variables, weights, lowered.data], outputs)

    def __call__(self, x: Array, y: Array, lower: Array, upper: Array, data: Array) -> newton.Local:
        at = jax.tree.map(lambda lanes: lanes[..., 0], self._tape.points(x[:, None], y[:, None], data[:, None]))
        jacobian, hessian = la.finite_or(at.jacobian, 0), la.finite_or(at.hessian, 0)
        return newton.Local(x, lower, upper, at.value, at.gradient, at.residuals, jacobian, hessian)


def autodiff_is_true(problem: Problem, lowered: Lowered, x: Array, y: Array) -> Array:
    """Whether autodiff gives the true first and second derivatives in x.

    The test is on both sides of `x`, which may lie on a kink or on the edge of a domain.
    """
    if not (lowered.autodiff_may_differ and is_twice_differentiable(functions_of(problem), x)):
        return jnp.bool(True)
    lower, upper, y = problem.lower, problem.upper, y[: len(lowered.functions) - 1]
    units, on_tape = newton.units(x, problem), kernel(TapedExpansion(lowered))

    def terms(x: Array) -> tuple[Array, Array]:
        (value, *rows), _ = switches.evaluate(functions_of(problem), x, None)
        return value, jnp.concatenate(rows)

    def derivatives(at: newton.Local) -> Array:
        slopes = jnp.concatenate([at.gradient[None], y[:, None] * at.jacobian])
        return jnp.concatenate([slopes, at.hessian * units[:, None]]) * units

    def compare(x: Array) -> tuple[Array, Array]:
        true = derivatives(on_tape(x, y, lower, upper, lowered.values))
        error = jnp.abs(derivatives(newton.expand(terms, x, y, lower, upper)) - true)
        return jnp.isfinite(true).all(), (error <= by_precision(x, 1e-10, 3e-5) * jnp.abs(true).max(0)).all()

    aside = by_precision(x, 1e-7, 1e-4) * units * newton.askew(x)
    defined, agrees = jax.vmap(compare)(jnp.clip(jnp.stack([x - aside, x + aside]), lower, upper))
    return agrees.any() & (agrees | ~defined).all()
