"""Checks a derivative where tight constraints repeat each other, so that any of them may carry the multiplier.

The choice matters in two cases. Constraints may touch but curve apart, as a disc does inside its box. Or the data
may turn one against another, as `p` turns `y >= p * x` against `y >= 0`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.sensitivity import kkt

_MOST_CHANGE = 1e-2  # of the curvature along a tangent


class Transfer(NamedTuple):
    """Holds a change of the multipliers that keeps the forces in balance."""

    change: Array
    shares: Array  # a multiplier of a fair size for each tight row
    tangent: Array
    noise: Array  # in the curvature along that tangent

    def keeps_curvature(self, before: Array, after: Array) -> Array:
        """Compares the Hessians of the Lagrangian without the change and with it."""
        own, other = (la.total(self.tangent * la.matvec(hessian, self.tangent)) for hessian in (before, after))
        return la.every(self.change == 0) | (jnp.abs(other - own) <= _MOST_CHANGE * jnp.abs(own) + self.noise)


def transfer(system: kkt.System, factors: kkt.Factors, point: kkt.Point, y: Array, counts: Array) -> Transfer:
    """Passes force from the rows that are followed to the tight bounds, and rows that count, which repeat them."""
    first, second = (factors.tangent(kkt.askew(point.x, turn)) for turn in (1, 2.3))
    rows, unit, basis = system.rows, factors.unit, factors.basis
    lengths = stored(la.matvec(jnp.abs(rows), jnp.where(system.free, unit, 1)))
    angle = by_precision(y, 1e-6, 5e-3)  # two surfaces that touch stay within rounding of each other up to this
    is_spare = counts & (system.active | point.weak_rows(system)) & ~basis.kept
    is_spare &= jnp.abs(la.matvec(rows, first)) + jnp.abs(la.matvec(rows, second)) <= angle * lengths
    on_bounds = jnp.where(jnp.abs(first) + jnp.abs(second) <= angle * unit, point.weak_bounds(system.free), 0)

    force = stored(la.magnitude(system.hessian * unit * unit[:, None]) + la.magnitude(y * lengths))
    shares = stored(force * (1.5 + kkt.askew(y)) / jnp.where(lengths > 0, lengths, 1))
    given = stored(jnp.where(is_spare, shares, 0))
    push = stored(la.vecmat(given, rows) * unit + force * on_bounds * (1.5 + kkt.askew(unit, 2.3)))
    taken = la.vecmat(stored(la.matvec(basis.normals, push)), basis.weights)
    # A row whose normal is only rounding, as that of `x * y` at the origin, takes any multiplier at no force.
    doubt = jnp.where(basis.kept, by_precision(y, 1e-10, 1e-5) * shares, 0)
    return Transfer(given - taken + doubt, jnp.where(is_spare | basis.kept, shares, 0), first, epsilon(y) * force)


def stay_parallel(passed: Transfer, factors: kkt.Factors, turned: Callable[[Array], Array]) -> Array:
    """Says whether rows that repeat each other go on doing so as the data move, as far as a tangent can tell.

    `turned` gives the change in the force that the rows exert with given multipliers.
    """
    noise, both = by_precision(passed.change, 1e-8, 1e-3), jnp.stack([passed.change, passed.shares])
    net, typical = jax.vmap(turned)(jnp.where(jnp.abs(passed.change) > noise * passed.shares, both, 0)) * factors.unit
    return la.magnitude(factors.basis.tangent(net)) <= noise * la.magnitude(typical)
