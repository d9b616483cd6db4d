"""The linear system of the optimality conditions: its solution, and whether it determines a derivative.

It is solved on the null space of the active rows (Nocedal and Wright, 2006, section 16.2). Unlike a Schur complement,
that does not square the angle between two rows. All of this can run inside `fused`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import for_marked
from jaxopt_global.numerics.precision import by_precision, epsilon

_TAME = 100  # times the typical curvature; a factorisation loses at most two digits to this
_ROUNDING = 16  # ulps; a row that is so close to a combination of earlier ones repeats them


class System(NamedTuple):
    """Stands for `[[hessian, rows.T], [rows, 0]]`, on the `free` variables and the `active` rows."""

    hessian: Array
    rows: Array
    free: Array
    active: Array


class Basis(NamedTuple):
    """Holds orthonormal `normals` that span some rows, and are `weights @ rows`. Spare ones are zero."""

    normals: Array
    weights: Array
    kept: Array  # marks the rows that do not repeat earlier ones

    def tangent(self, vector: Array) -> Array:
        """Returns the part of the vector that the rows do not see."""
        return vector - la.vecmat(stored(la.matvec(self.normals, vector)), self.normals)


class Factors(NamedTuple):
    """All but `unit` are in the variables `x / unit`. That is zero for a variable which is not free."""

    unit: Array
    hessian: Array
    basis: Basis
    compliance: Array  # on tangents, the inverse of the Hessian; a direction without curvature stays put

    def solve(self, force: Array, shift: Array) -> tuple[Array, Array]:
        """Returns the variables' part of the solution, and the rows'."""
        (normals, weights, _), force = self.basis, force * self.unit
        x = stored(la.vecmat(stored(la.matvec(weights, shift)), normals))
        pull = stored(self.basis.tangent(stored(force - la.matvec(self.hessian, x))))
        x = stored(x + self.basis.tangent(stored(la.matvec(self.compliance, pull))))
        return x * self.unit, la.vecmat(stored(la.matvec(normals, stored(force - la.matvec(self.hessian, x)))), weights)

    def tangent(self, direction: Array | np.ndarray) -> Array:
        """Returns a direction that keeps the active rows and bounds, made from any other."""
        return stored(self.unit * self.basis.tangent(jnp.where(self.unit > 0, direction, 0)))


def balancing(curvature: Array, pull: Array) -> Array:
    """Returns factors on the variables that tame the Hessian's diagonal where it dwarfs the rest, as near a pole.

    `pull` is the size of the gradient.
    """
    curvature = jnp.abs(curvature)
    typical = jnp.maximum(pull, la.smallest(jnp.where(curvature > 0, curvature, jnp.inf)))
    return lax.rsqrt(jnp.maximum(curvature / (_TAME * typical), 1))


def askew(like: Array, turn: float = 1) -> np.ndarray:
    """Returns a direction that no row or switch is likely to lie along. Each `turn` gives another."""
    return np.cos(turn * np.arange(len(like)) + (turn - 1)).astype(like.dtype)


def factorised(system: System, y: Array) -> Factors:
    """Factorises the system. The multipliers `y` only help to scale it."""
    hessian, rows, free, active = system
    hessian, rows = stored((jnp.where(free[:, None] & free, hessian, 0), jnp.where(active[:, None] & free, rows, 0)))
    columns = la.largest(jnp.abs(rows))
    curved = balancing(la.diagonal(hessian), la.magnitude(la.vecmat(y, rows)))
    unit = jnp.where(la.magnitude(hessian) > 0, curved, la.ratio(1, columns, columns > 0, 1))
    unit = stored(jnp.where(free, unit, 0))
    hessian = stored(hessian * unit * unit[:, None])
    basis, size = _orthonormal(stored(rows * unit), active), la.magnitude(hessian)
    spring = stored(jnp.where(size > 0, size, 1))

    def replace_along(k: Array, matrix: Array) -> Array:
        """Projects one normal out of the matrix, and puts a spring in its place."""
        normal = stored(la.at(basis.normals, k))
        image = stored(la.matvec(matrix, normal))
        half = stored(image - (la.total(image * normal) + spring) / 2 * normal)
        return matrix - normal[:, None] * half - half[:, None] * normal

    reduced = for_marked(la.some(basis.normals != 0, 1), replace_along, hessian)
    threshold = _ROUNDING * epsilon(size) * (jnp.abs(la.diagonal(reduced)) + jnp.abs(la.diagonal(hessian)))
    return Factors(unit, hessian, basis, stored(la.swept_inverse(*la.sweep_where(reduced, threshold, sign=1))))


def _orthonormal(rows: Array, wanted: Array) -> Basis:
    """Runs Gram and Schmidt's process on the wanted rows, and keeps track of how each normal is made from them."""
    (count, size), lengths = rows.shape, stored(jnp.sqrt(la.total(rows * rows, 1)))
    most = min(count, size)

    def add(k: Array, basis: Basis) -> Basis:
        def project(_: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            shares = stored(la.matvec(basis.normals, parts[0]))
            return parts[0] - la.vecmat(shares, basis.normals), parts[1] + shares

        # Twice, since what one pass leaves of a nearly dependent row points anywhere.
        rest, shares = la.unrolled(2, project, (la.at(rows, k), jnp.zeros(most, rows.dtype)))
        weights = stored(la.one_hot(k, count) - la.vecmat(shares, basis.weights))
        length, place = jnp.sqrt(la.total(rest * rest)), la.total(basis.kept.astype(jnp.int32))
        is_new = (length > _ROUNDING * epsilon(rows) * la.total(jnp.abs(weights) * lengths)) & (place < most)
        slot = stored(la.ratio(la.one_hot(place, most).astype(rows.dtype), length, is_new, 0))[:, None]
        kept = basis.kept | (la.one_hot(k, count) & is_new)
        return Basis(basis.normals + slot * rest, basis.weights + slot * weights, kept)

    empty = Basis(jnp.zeros((most, size), rows.dtype), jnp.zeros((most, count), rows.dtype), jnp.zeros(count, bool))
    return for_marked(wanted, add, empty)


def accuracy(like: Array) -> float:
    """Returns the relative error that a trusted solution of the system may have."""
    return by_precision(like, 1e-5, 1e-2)


def is_solved_whole(system: System, factors: Factors, may_repeat: Any, movable: Array) -> Array:
    """Says whether the factors solve the system with no variable, pivot or row dropped.

    A solution is planted, and must come back. Only rows that `may_repeat` can be left out, and only for repeating each
    other on the `movable` variables. An equality that an inequality or a bound stands in for would not be followed.
    """
    planted = factors.unit * (1.5 + askew(factors.unit, 2.3))
    rows = stored(jnp.where(system.active[:, None], system.rows, 0))
    force = jnp.where(system.free, la.matvec(system.hessian, planted), 0)
    found, _ = factors.solve(*stored((force, la.matvec(rows, planted))))
    comes_back = la.every(jnp.abs(found - planted) <= accuracy(found) * factors.unit)
    needed = system.active
    if may_repeat is not None:
        scale = jnp.where(system.free, factors.unit, movable.astype(found.dtype))
        needed &= ~may_repeat | _orthonormal(stored(rows * scale), system.active & may_repeat).kept
    return comes_back & la.every(factors.basis.kept | ~needed)


def has_one_weak_side(factors: Factors, rows: Array, weak_rows: Array, weak_bounds: Array) -> Array:
    """Says whether the constraints that are tight without a multiplier all bar the same side of the tangent space.

    The derivative ignores them, which then makes it right on their other side. `weak_bounds` is 1 at an upper bound and
    -1 at a lower one. Normals are compared by their slopes along two tangents.
    """
    lengths = jnp.concatenate([la.matvec(jnp.abs(rows), factors.unit), factors.unit])
    first, second = (
        la.ratio(jnp.concatenate([la.matvec(rows, d) * weak_rows, d * weak_bounds]), lengths, lengths > 0, 0)
        for d in (factors.tangent(askew(factors.unit, turn)) for turn in (1, 2.3))
    )
    first, second, size = stored((first, second, jnp.sqrt(first**2 + second**2)))
    counts = size > by_precision(size, 1e-10, 1e-4)
    first, second = (la.total(la.ratio(slopes, size, counts, 0)) for slopes in (first, second))
    return jnp.sqrt(first**2 + second**2) >= (1 - 1e-5) * la.total(counts.astype(size.dtype))


def blur(x: Array, units: Array) -> Array:
    """Returns how far rounding may have moved each variable of a polished point."""
    return 32 * epsilon(x) * jnp.maximum(jnp.abs(x), units)


class Point(NamedTuple):
    """Holds a point that meets the optimality conditions, with what is needed to tell which constraints are tight."""

    x: Array
    lower: Array
    upper: Array
    residuals: Array
    blur: Array  # of each variable, by rounding

    def weak_bounds(self, free: Array) -> Array:
        """Returns 1 for a free variable on its upper bound, and -1 for one on its lower."""
        above, below = self.x >= self.upper - self.blur, self.x <= self.lower + self.blur
        return jnp.where(free, above.astype(self.x.dtype) - below, 0)

    def weak_rows(self, system: System) -> Array:
        return ~system.active & (jnp.abs(self.residuals) <= la.matvec(jnp.abs(system.rows), self.blur))


def is_determined(system: System, factors: Factors, point: Point, may_repeat: Any, counts: Any = True) -> Array:
    """Says whether the system gives a derivative of the point. Of the rows that are weakly active, only some count."""
    weak = point.weak_rows(system) & counts, point.weak_bounds(system.free)
    is_whole = is_solved_whole(system, factors, may_repeat, point.lower < point.upper)
    return is_whole & has_one_weak_side(factors, system.rows, *weak)
