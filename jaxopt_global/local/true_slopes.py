"""Checks autodiff against the true derivatives, from which `stop_gradient` or a custom rule can lead it away."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.local import newton
from jaxopt_global.local.plain_rules import has_own_rules, without_own_rules
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.sensitivity import kkt, switches
from jaxopt_global.sensitivity.implicit import is_twice_differentiable
from jaxopt_global.sensitivity.kinks import functions_of


def autodiff_may_differ(problem: Problem, enclosed: Lowered | Modelled | None) -> bool:
    """Says whether the problem has a rule that could lead autodiff astray."""
    if isinstance(enclosed, Lowered):
        return enclosed.autodiff_may_differ
    return any(map(has_own_rules, functions_of(problem)))


def autodiff_is_true(problem: Problem, enclosed: Lowered | None, x: Array, y: Array) -> Array:
    """Says whether autodiff gives the true first and second derivatives in x. Those are a graph's, if there is one."""
    functions, box = functions_of(problem), (problem.lower, problem.upper)
    if not (autodiff_may_differ(problem, enclosed) and is_twice_differentiable(functions, x)):
        return jnp.bool(True)
    y = y[: problem.ineq.size + problem.eq.size]

    def by_autodiff(functions: Sequence[Function]) -> Callable[[Array], newton.Local]:
        def terms(x: Array) -> tuple[Array, Array]:
            (value, *rows), _ = switches.evaluate(functions, x, None)
            return value, jnp.concatenate(rows)

        return lambda x: newton.expand(terms, x, y, *box)

    if isinstance(enclosed, Lowered):
        on_tape = kernel(TapedExpansion(enclosed))
        return _agree(problem, x, y, lambda x: on_tape(x, y, *box, enclosed.values), by_autodiff(functions))
    plain = list(map(without_own_rules, functions))
    if not is_twice_differentiable(plain, x):
        return jnp.bool(False)
    return _agree(problem, x, y, by_autodiff(plain), by_autodiff(functions))


def _agree(
    problem: Problem, x: Array, y: Array, truth: Callable[[Array], newton.Local], claim: Callable[[Array], newton.Local]
) -> Array:
    """The test is on both sides of `x`, which may lie on a kink or on the edge of a domain."""
    units = newton.units(x, problem)

    def derivatives(at: newton.Local) -> Array:
        slopes = jnp.concatenate([at.gradient[None], y[:, None] * at.jacobian])
        return jnp.concatenate([slopes, at.hessian * units[:, None]]) * units

    def compare(x: Array) -> tuple[Array, Array]:
        true = derivatives(truth(x))
        error = jnp.abs(derivatives(claim(x)) - true)
        return jnp.isfinite(true).all(), (error <= by_precision(x, 1e-10, 3e-5) * jnp.abs(true).max(0)).all()

    aside = by_precision(x, 1e-7, 1e-4) * units * kkt.askew(x)
    defined, agrees = jax.vmap(compare)(jnp.clip(jnp.stack([x - aside, x + aside]), problem.lower, problem.upper))
    return agrees.any() & (agrees | ~defined).all()
