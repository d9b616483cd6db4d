"""The linear part of a problem's constraints, recognised from their traced programs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.linearity import affine_form, is_affine
from jaxopt_global.qp.implied import implied_box, implied_floors
from jaxopt_global.qp.problem import QP, make_qp


class Polyhedron(NamedTuple):
    """`low <= rows @ x <= high` inside a box. There is always a row, if only a masked one."""

    rows: Array
    low: Array
    high: Array
    lower: Array
    upper: Array

    def program(self, cost: Array, P: Array | None = None, max_steps: Any = None) -> QP:
        return make_qp(P, cost, *self, max_steps)

    def with_rows(self, rows: Array, low: Any, high: Any) -> "Polyhedron":
        """More rows, ahead of these. If they have more columns, the new variables are free."""
        extra = (0, rows.shape[1] - len(self.lower))
        low, high = (
            jnp.concatenate([jnp.broadcast_to(new, len(rows)).astype(old.dtype), old])
            for new, old in ((low, self.low), (high, self.high))
        )
        box = jnp.pad(self.lower, extra, constant_values=-jnp.inf), jnp.pad(self.upper, extra, constant_values=jnp.inf)
        return Polyhedron(jnp.concatenate([rows, jnp.pad(self.rows, ((0, 0), extra))]), low, high, *box)

    def within(self, lower: Array, upper: Array) -> "Polyhedron":
        return self._replace(lower=lower, upper=upper)

    def tightened(self) -> "Polyhedron":
        """The same set, with the bounds that its rows imply in place of missing ones."""
        return self.within(*implied_box(*self))

    def extent(self, directions: Any) -> Array:
        """A lower bound on each `direction @ x`."""
        return implied_floors(self.program(jnp.zeros_like(self.lower)), jnp.asarray(directions))

    def seen_from(self, origin: Array) -> "Polyhedron":
        """The same set in `x - origin`."""
        shift = (self.rows * origin).sum(1)
        return Polyhedron(self.rows, self.low - shift, self.high - shift, self.lower - origin, self.upper - origin)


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
    return Polyhedron(rows, low, high, problem.lower, problem.upper)


def curved_rows(problem: Problem) -> np.ndarray:
    """The positions of the inequalities that are not linear."""
    return np.flatnonzero(~is_affine(problem.ineq))


def is_polyhedral(problem: Problem) -> bool:
    return bool(is_affine(problem.ineq).all() and is_affine(problem.eq).all())
