"""A quadratic programme's optimality conditions, as a linear complementarity problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.problem import QP


class KKTForm(NamedTuple):
    """The problem in u >= 0, where `x = origin + sign * u[:-1] - free * u[-1]`, with every other side as a row.

    Its optimality conditions are `w = offset + matrix @ z`, `w, z >= 0`, `w . z = 0`, for z = (u, row multipliers).
    """

    origin: Array
    sign: Array
    free: Array
    matrix: Array
    offset: Array

    def direction(self, z: Array) -> Array:
        n = len(self.origin)
        return self.sign * z[:n] - self.free * z[n]

    def point(self, z: Array) -> Array:
        return self.origin + self.direction(z)

    def multipliers(self, z: Array) -> Array:
        """As a `QP` has them. Those of the bounds that `u >= 0` stands for are left at zero."""
        n = len(self.origin)
        of_sides = z[n + 1 :]
        upper, lower = jnp.split(of_sides[n:], 2)
        return jnp.concatenate([of_sides[:n], upper - lower])

    @property
    def is_constraint(self) -> Array:
        """Which rows those are. The others say that the point is stationary."""
        return jnp.arange(len(self.offset)) > len(self.origin)


def kkt_form(qp: QP) -> KKTForm:
    n, dtype = qp.size, qp.q.dtype
    has_low, has_high = qp.low[:n] > -jnp.inf, qp.high[:n] < jnp.inf
    origin = jnp.where(has_low, qp.low[:n], jnp.where(has_high, qp.high[:n], 0))
    sign, free = jnp.where(has_high & ~has_low, -1, 1).astype(dtype), (~has_low & ~has_high).astype(dtype)

    def substituted(matrix: Array) -> Array:
        return jnp.concatenate([matrix * sign, -la.matvec(matrix, free)[:, None]], 1)

    start = qp.extend(origin)
    room = jnp.concatenate(
        [jnp.where(has_low, qp.high[:n] - origin, jnp.inf), (qp.high - start)[n:], (start - qp.low)[n:]]
    )
    rows = substituted(jnp.concatenate([jnp.eye(n, dtype=dtype), qp.rows, -qp.rows]))
    rows, room = jnp.where((room < jnp.inf)[:, None], rows, 0), la.finite_or(room, 0)
    curvature = jnp.zeros((n + 1, n + 1), dtype) if qp.P is None else substituted(substituted(qp.P).T)
    matrix = jnp.block([[curvature, rows.T], [-rows, jnp.zeros((len(rows), len(rows)), dtype)]])
    return KKTForm(origin, sign, free, matrix, jnp.concatenate([substituted((qp.curve(origin) + qp.q)[None])[0], room]))
