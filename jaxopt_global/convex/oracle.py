"""A convex problem as a cutting method queries it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex import evidence
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.linearity import is_affine
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.polytope.corners import generic_weights
from jaxopt_global.polytope.linear_part import curved_rows


class Tags(NamedTuple):
    """Which convex functions are meant: first the objective's pieces, then the constraints."""

    number: Array
    t: Array  # for a semi-infinite constraint, its index


class Oracle:
    """A convex problem: the largest of some pieces, under constraints that are not linear."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._pieces, self._curved = (
            problem,
            problem.parts.get("pieces", problem.objective),
            curved_rows(problem),
        )
        self.pieces, self.ordinary = self._pieces.size, self._pieces.size + len(self._curved)

    def terms(self, x: Array) -> Array:
        return jnp.concatenate([self._pieces(x).ravel(), self.problem.ineq(x)[self._curved]])

    def values(self, x: Array, tags: Tags) -> Array:
        return self.terms(x)[tags.number]

    def worst(self, x: Array) -> Tags:
        """The functions worth a cut at `x`: the highest pieces, and the most violated constraints."""
        most, terms = self.problem.size + 2, self.terms(x)

        def highest(start: int, stop: int) -> Array:
            # Returning early also matters to JAX 0.10: `nan_to_num` of nothing, in a loop, breaks its LAPACK calls.
            if stop - start <= most:
                return jnp.arange(start, stop, dtype=jnp.int32)
            return start + jax.lax.top_k(jnp.nan_to_num(terms[start:stop], nan=jnp.inf), most)[1]

        number = jnp.concatenate([highest(0, self.pieces), highest(self.pieces, self.ordinary)])
        return Tags(number, jnp.zeros((len(number), 0), x.dtype))

    def looks_nonconvex(self) -> Array:
        problem = self.problem
        return evidence.bulges(self.terms, problem.lower, problem.upper, problem.start()) | (
            not is_affine(problem.eq).all()
        )


def off_kinks(problem: Problem, x: Array) -> Array:
    """A point next to `x`. At a kink itself, autodiff may give NaN or something that is no subgradient."""
    shares = generic_weights(len(x) + 1, x)[1:]
    step = by_precision(x, 1e-12, 2e-7) * shares * jnp.minimum(problem.upper - problem.lower, 1 + jnp.abs(x))
    step = jnp.maximum(step, epsilon(x) * jnp.abs(x))  # or rounding would undo it in a narrow box far from zero
    return jnp.clip(jnp.where(x + step > problem.upper, x - step, x + step), problem.lower, problem.upper)
