"""A problem with kinks, jumps or limited domains as a smooth one near a given point.

Each switch keeps one side. Those that the point lies on become constraints (the abs-normal form of Griewank, 2013),
so that Newton's method and the implicit function theorem both apply.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.sensitivity import switches


class Piece(NamedTuple):
    """One smooth piece of a problem. It is empty if the problem is taken as it is."""

    positive: Array  # the side of every switch
    watched: Array  # the switches nearest to the point
    signs: Array  # with these factors, they are negative inside the piece
    pinned: Array  # those of them that the point stays on


class Smoothed(NamedTuple):
    """Its residuals are `ineq`, `eq`, then the piece's watched switches."""

    problem: Problem
    piece: Piece

    @property
    def has_switches(self) -> bool:
        return len(self.piece.positive) > 0

    @property
    def lower(self) -> Array:
        return self.problem.lower

    @property
    def upper(self) -> Array:
        return self.problem.upper


def functions_of(problem: Problem) -> list[Function]:
    return [problem.objective, problem.ineq, problem.eq]


def switch_kinds(problem: Problem) -> np.ndarray:
    return switches.kinds(functions_of(problem))


def blank_piece(like: Array, count: int = 0) -> Piece:
    """For that many switches. Watching twice as many as can be independent leaves room for repeats and near misses."""
    most = min(count, 2 * like.shape[-1] + 2)
    return Piece(jnp.zeros(count, bool), jnp.zeros(most, jnp.int32), jnp.zeros(most, like.dtype), jnp.zeros(most, bool))


def model(smoothed: Smoothed, x: Array) -> tuple[Array, Array]:
    problem, piece = smoothed
    if not smoothed.has_switches:
        return problem.terms(x)
    (value, *rows), met = switches.evaluate(functions_of(problem), x, piece.positive.astype(jnp.int8))
    return value, jnp.concatenate([*rows, jnp.where(piece.signs != 0, piece.signs * met.values[piece.watched], 0)])
