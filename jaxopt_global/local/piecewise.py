"""What a walk over the smooth pieces of a problem needs to know about them, and how autodiff finds it."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.local import newton
from jaxopt_global.sensitivity import implicit, kinks, switches
from jaxopt_global.sensitivity.kinks import Piece
from jaxopt_global.sensitivity.switches import Kind, Switches


class Outline(NamedTuple):
    kinds: Any  # of the switches
    powers: Any  # of the norms that they belong to
    may_have_edges: bool
    has_tips: bool
    inequalities: Any
    rows: int  # the inequalities and the equalities


class Piecewise(Protocol):
    """The residuals on a piece are the constraints, then its watched switches. `y` has a multiplier for each."""

    @property
    def outline(self) -> Outline:
        """Holds the kinds of the switches, and the numbers of constraints."""

    def switches(self, x: Array, orders: Array) -> tuple[Switches, Array]:
        """Returns the switches at `x` under those orders, and their gradients."""

    def is_nan(self, x: Array, orders: Array) -> Array:
        """Says whether any function is NaN at `x` under those orders."""

    def lagrangian(self, piece: Piece, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Returns the Lagrangian of a piece at `x` and `y`, the residuals, and its gradient."""

    def expand(self, piece: Piece, x: Array, y: Array, box: Any) -> tuple[newton.Local, Array, Array]:
        """Returns the second-order expansion of a piece, then the objective and the violation of the problem itself."""


def outline_of(problem: Problem) -> Outline:
    kinds = kinks.switch_kinds(problem)
    has_edges, has_tips = (bool(np.any(kinds == kind)) for kind in (Kind.EDGE, Kind.TIP))
    powers = switches.powers(kinks.functions_of(problem)).astype(problem.lower.dtype)
    return Outline(kinds, powers, has_edges, has_tips, problem.ineq.size, problem.ineq.size + problem.eq.size)


class ByAutodiff(NamedTuple):
    problem: Problem

    @property
    def outline(self) -> Outline:
        return outline_of(self.problem)

    def switches(self, x: Array, orders: Array) -> tuple[Switches, Array]:
        def values(x: Array) -> tuple[Array, Switches]:
            met = switches.evaluate(kinks.functions_of(self.problem), x, orders)[1]
            return met.values, met

        return jax.jacfwd(values, has_aux=True)(x)[::-1]

    def is_nan(self, x: Array, orders: Array) -> Array:
        results = switches.evaluate(kinks.functions_of(self.problem), x, orders)[0]
        return jnp.isnan(jnp.concatenate([result.ravel() for result in results])).any()

    def lagrangian(self, piece: Piece, x: Array, y: Array) -> tuple[Array, Array, Array]:
        def weighted(x: Array) -> tuple[Array, Array]:
            return implicit.lagrangian(*kinks.model(kinks.Smoothed(self.problem, piece), x), y)

        (value, residuals), slope = jax.value_and_grad(weighted, has_aux=True)(x)
        return value, residuals, slope

    def expand(self, piece: Piece, x: Array, y: Array, box: Any) -> tuple[newton.Local, Array, Array]:
        at = newton.expand(lambda x: kinks.model(kinks.Smoothed(self.problem, piece), x), x, y, box.lower, box.upper)
        return at, self.problem.objective(x), self.problem.violation(x)
