"""The linear part of a problem's constraints, recognised from their traced programs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.function import Function, Program
from jaxopt_global.core.linalg import finite_or
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.linearity import degrees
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


def is_affine(function: Function) -> np.ndarray:
    """For each output. A function that cannot be analysed counts as not affine."""
    return _affine_outputs(function.program, jax.tree.map(jax.typeof, function.data))


@functools.lru_cache(maxsize=256)
def _affine_outputs(program: Program, shapes: Any) -> np.ndarray:
    found = []
    blanks = tuple(jax.ShapeDtypeStruct(shape.shape, shape.dtype) for shape in shapes)
    jax.eval_shape(lambda data: found.append(degrees(Function(data, program)) <= 1), blanks)
    return found[0]


def affine_form(function: Any, like: Array) -> tuple[Array, Array]:
    """The slopes and the constants of a function, which are meaningful for its affine outputs."""
    origin = jnp.zeros_like(like)
    # Forward mode, so that a NaN in another output stays there.
    return jax.jacfwd(function)(origin), function(origin)


def linear_part(problem: Problem) -> Polyhedron:
    chosen = np.flatnonzero(np.concatenate([is_affine(problem.ineq), is_affine(problem.eq)]))
    if not len(chosen):
        endless = jnp.full(1, jnp.inf, problem.lower.dtype)
        return Polyhedron(jnp.zeros_like(problem.lower)[None], -endless, endless, problem.lower, problem.upper)
    rows, constants = affine_form(lambda x: problem.constraints(x)[chosen], problem.lower)
    return Polyhedron(
        finite_or(rows, 0),
        jnp.where(chosen < problem.ineq.size, -jnp.inf, -constants),
        -constants,
        problem.lower,
        problem.upper,
    )


def curved_rows(problem: Problem) -> np.ndarray:
    """The positions of the inequalities that are not linear."""
    return np.flatnonzero(~is_affine(problem.ineq))


def is_polyhedral(problem: Problem) -> bool:
    return bool(is_affine(problem.ineq).all() and is_affine(problem.eq).all())
