"""The linear part of a problem's constraints, recognised from their traced programs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.linearity import affine_form, is_affine
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.polytope.rows import Rows


def linear_part(problem: Problem) -> Polyhedron:
    """A row with an infinite slope is masked."""
    of_ineq, of_eq = map(affine_form, (problem.ineq, problem.eq))
    rows, constants = map(jnp.concatenate, zip(of_ineq, of_eq))
    sound = jnp.isfinite(rows).all(1) & ~jnp.isnan(constants)
    low = jnp.where(sound & (np.arange(len(rows)) >= len(of_ineq[0])), -constants, -jnp.inf)
    return polyhedron(problem, jnp.where(sound[:, None], rows, 0), low, jnp.where(sound, -constants, jnp.inf))


def polyhedron(problem: Problem, rows: Array, low: Array, high: Array) -> Polyhedron:
    """In the problem's box."""
    if not len(rows):
        endless = jnp.full(1, jnp.inf, problem.lower.dtype)
        rows, low, high = jnp.zeros_like(problem.lower)[None], -endless, endless
    return Polyhedron(Rows(rows, low, high), problem.lower, problem.upper)


def curved_rows(problem: Problem) -> np.ndarray:
    """The positions of the inequalities that are not linear."""
    return np.flatnonzero(~is_affine(problem.ineq))


def is_polyhedral(problem: Problem) -> bool:
    return bool(is_affine(problem.ineq).all() and is_affine(problem.eq).all())
