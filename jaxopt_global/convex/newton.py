"""Newton directions for a smooth problem: the step that both the local solver and the final polish take."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.core import linalg as la
from jaxopt_global.core.batch import kernel
from jaxopt_global.core.compat import stored
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import by_precision
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.problem import make_qp


class Local(NamedTuple):
    """A problem's second-order expansion at a point."""

    x: Array
    lower: Array
    upper: Array
    value: Array
    gradient: Array
    residuals: Array
    jacobian: Array
    hessian: Array  # of the Lagrangian


class Direction(NamedTuple):
    step: Array
    y: Array  # the residuals' multipliers
    z: Array  # the bounds', positive at the upper ones
    saddle: Array  # the Hessian had to be made convex


def expand(terms: Callable[[Array], tuple[Array, Array]], x: Array, y: Array, lower: Array, upper: Array) -> Local:
    """`terms` gives the objective and the residuals."""

    def lagrangian(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, residuals = terms(x)
        return value + jnp.sum(y * jnp.where(y != 0, residuals, 0)), (value, residuals)

    def first_order(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        slope, (value, residuals) = jax.grad(lagrangian, has_aux=True)(x)
        return (slope, residuals), (slope, value, residuals)

    (hessian, jacobian), (slope, value, residuals) = jax.jacfwd(first_order, has_aux=True)(x)
    jacobian = la.finite_or(jacobian, 0)
    gradient = slope - la.vecmat(y, jacobian) if len(y) else slope
    return Local(x, lower, upper, value, gradient, residuals, jacobian, la.finite_or(hessian, 0))


def held_at_bounds(at: Local, slope: Array) -> Array:
    """The variables that `slope` pushes against a bound."""
    return ((at.x <= at.lower) & ~(slope <= 0)) | ((at.x >= at.upper) & ~(slope >= 0)) | (at.lower == at.upper)


def equality_direction(at: Local, held: Array, y: Array) -> Direction:
    """Newton's step with the `held` residuals driven to zero, and the variables that press on a bound left there."""

    def solve(at: Local, held: Array, y: Array) -> Direction:
        n, gradient = len(at.x), la.finite_or(at.gradient, 0)
        if len(y):
            free = ~held_at_bounds(at, at.gradient + la.vecmat(y, at.jacobian))
            factors = la.kkt_factors(at.hessian, at.jacobian, free, held)
            both = stored(-la.kkt_solve(factors, at.jacobian, gradient, jnp.where(held, at.residuals, 0)))
        else:
            free = ~held_at_bounds(at, at.gradient)
            both = stored(-la.matvec(la.inverse_psd(at.hessian, free)[0], gradient))
        z = jnp.where(free, 0, -(at.gradient + la.vecmat(both[n:], at.jacobian)))
        return Direction(both[:n], both[n:], jnp.where(z == z, z, 0), jnp.bool(False))

    return kernel(solve)(at, held, y)


def sqp_direction(at: Local, equality: Array, used: Array, last: Direction, probe: Array) -> Direction:
    """The step of sequential quadratic programming. Residuals that are not `used` are ignored.

    With `probe`, a stiff spring replaces the Hessian, which gives multipliers for the nearly active constraints.
    """
    return kernel(_sqp_direction, fuse=at.jacobian.size + at.hessian.size < 40_000)(at, equality, used, last, probe)


def _sqp_direction(at: Local, equality: Array, used: Array, last: Direction, probe: Array) -> Direction:
    n, width = len(at.x), at.upper - at.lower
    unit = jnp.where(width > 0, jnp.minimum(width, jnp.maximum(jnp.abs(at.x), 1)), 1)
    steep = ~jnp.isfinite(at.gradient) & held_at_bounds(at, at.gradient)
    gradient, rows, hessian = la.finite_or(at.gradient, 0) * unit, at.jacobian * unit, at.hessian * unit * unit[:, None]
    low, high = (jnp.where(steep, 0, (end - at.x) / unit) for end in (at.lower, at.upper))
    used &= jnp.isfinite(at.residuals)
    residuals, pull = jnp.where(used, at.residuals, 0), la.magnitude(gradient)
    scale = jnp.maximum(la.magnitude(hessian), pull)
    scale = stored(jnp.where(scale > 0, scale, 1))

    # Springs on the constraints that were active make the Hessian convex without changing a step that keeps them so.
    lengths = la.total(rows * rows, 1)
    stiffness = by_precision(gradient, 300, 30) * scale
    on_rows = la.ratio(stiffness, lengths, used & (equality | (last.y != 0)) & (lengths > 0), 0)
    on_bounds = jnp.where((last.z != 0) | (low == high), stiffness, 0)
    springs = la.gram(stored(rows * jnp.sqrt(on_rows)[:, None])) + jnp.diag(on_bounds)
    tension = la.vecmat(on_rows * residuals, rows) - la.times(on_bounds, jnp.where(last.z > 0, high, low))
    least = by_precision(gradient, 1e-9, 1e-4) * scale

    def attempt(k: Array) -> Array:
        shift = least * 30.0 ** jnp.maximum(k - 1, 0).astype(scale.dtype)
        return hessian + jnp.where(k > 0, springs, 0) + shift * jnp.eye(n, dtype=scale.dtype)

    def fails(k: Array) -> Array:
        matrix = attempt(k)
        return (
            ~probe
            & (k < 12)
            & ~la.every(
                la.sweep_where(matrix, jnp.full(n, by_precision(pull, 1e-5, 1e-2) * scale * (k == 0) + least / 2), 1)[1]
            )
        )

    k = lax.while_loop(fails, lambda k: k + 1, jnp.int32(0))
    matrix = jnp.where(probe, 1e3 * jnp.maximum(pull, least) * jnp.eye(n, dtype=scale.dtype), attempt(k))
    gradient += jnp.where(k > 0, tension, 0)

    # One more variable in [0, 1] forgives a share of each violation, so that the subproblem is always feasible.
    forgiven = jnp.where(equality | (residuals > 0), -residuals, 0)
    price = by_precision(scale, 1e6, 1e3) * scale
    qp = make_qp(
        jnp.pad(matrix, (0, 1)) + jnp.diag(jnp.pad(price[None], (n, 0))),
        jnp.append(gradient, price),
        jnp.concatenate([rows, forgiven[:, None]], 1),
        jnp.where(used & equality, -residuals, -jnp.inf),
        jnp.where(used, -residuals, jnp.inf),
        jnp.append(low, 0),
        jnp.append(high, 1),
    )
    found = DualActiveSet().unchecked(stored(qp))
    solved = found.status == Status.OPTIMAL
    z = jnp.where(steep, jnp.where(at.x <= at.lower, -scale, scale), found.y[:n] / unit)
    return Direction(found.x[:n] * unit, jnp.where(solved, found.y[n + 1 :], 0), jnp.where(solved, z, 0), k > 1)
