"""Linear rows inside a box: the feasible set of an LP."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import joined
from jaxopt_global.polytope.rows import Rows, unit_half_spaces
from jaxopt_global.qp.implied import implied_box, implied_floors
from jaxopt_global.qp.problem import QP, make_qp
from jaxopt_global.qp.subproblems import solve_roughly


class Polyhedron(NamedTuple):
    """There is always a row, if only a masked one."""

    rows: Rows
    lower: Array
    upper: Array

    @property
    def is_bounded(self) -> Array:
        """As far as the box shows."""
        return jnp.isfinite(self.upper - self.lower).all()

    @property
    def diameter(self) -> Array:
        """Of the box."""
        return jnp.linalg.norm(self.upper - self.lower)

    def program(self, cost: Array, P: Array | None = None, max_steps: Any = None) -> QP:
        return make_qp(P, cost, *self.rows, self.lower, self.upper, max_steps)

    def with_rows(self, new: Rows) -> "Polyhedron":
        """More rows, ahead of these. If they have more columns, the new variables are free."""
        extra = (0, new.normals.shape[1] - len(self.lower))
        old = self.rows._replace(normals=jnp.pad(self.rows.normals, ((0, 0), extra)))
        box = jnp.pad(self.lower, extra, constant_values=-jnp.inf), jnp.pad(self.upper, extra, constant_values=jnp.inf)
        return Polyhedron(joined(new, old), *box)

    def within(self, lower: Array, upper: Array) -> "Polyhedron":
        return self._replace(lower=lower, upper=upper)

    def tightened(self) -> "Polyhedron":
        """The same set, with the bounds that its rows imply in place of missing ones."""
        return self.within(*implied_box(*self.rows, self.lower, self.upper))

    def extent(self, directions: Any) -> Array:
        """A lower bound on each `direction @ x`."""
        return implied_floors(self.program(jnp.zeros_like(self.lower)), jnp.asarray(directions))

    def nearest(self, target: Array) -> Array:
        """The projection."""
        found = solve_roughly(self.program(-target, jnp.eye(len(target), dtype=target.dtype)))
        return jnp.clip(found.x, self.lower, self.upper)

    def seen_from(self, origin: Array) -> "Polyhedron":
        """The same set in `x - origin`."""
        return Polyhedron(self.rows.seen_from(origin), self.lower - origin, self.upper - origin)

    def faces(self) -> Rows:
        """As unit half-spaces: the upper sides of the box and of the rows, then their lower sides."""
        normals, low, high = joined(Rows(jnp.eye(len(self.lower), dtype=self.lower.dtype), *self[1:]), self.rows)
        return unit_half_spaces(jnp.concatenate([normals, -normals]), jnp.concatenate([high, -low]))


def are_equalities(faces: Rows) -> Array:
    """Which of a polyhedron's `faces` meet their opposite one."""
    return faces.high + jnp.roll(faces.high, len(faces.high) // 2) <= 0
