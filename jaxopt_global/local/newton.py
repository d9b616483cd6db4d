"""Newton directions for a smooth problem: the step that both the local solver and the final polish take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.fusing import stored
from jaxopt_global.core.status import Status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon, hair
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.problem import QPState, make_qp
from jaxopt_global.sensitivity.implicit import lagrangian
from jaxopt_global.sensitivity.kkt import balancing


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
    regular: Array  # the slopes are finite, and the Hessian is definite along the constraints that were active


def expand(terms: Callable[[Array], tuple[Array, Array]], x: Array, y: Array, lower: Array, upper: Array) -> Local:
    """`terms` gives the objective and the residuals."""

    def weighted(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, residuals = terms(x)
        return lagrangian(value, residuals, y)[0], (value, residuals)

    def first_order(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        slope, (value, residuals) = jax.grad(weighted, has_aux=True)(x)
        return (slope, residuals), (slope, value, residuals)

    (hessian, jacobian), (slope, value, residuals) = jax.jacfwd(first_order, has_aux=True)(x)
    jacobian = la.finite_or(jacobian, 0)
    gradient = slope - la.vecmat(y, jacobian) if len(y) else slope
    return Local(x, lower, upper, value, gradient, residuals, jacobian, la.finite_or(hessian, 0))


def held_at_bounds(at: Local, slope: Array) -> Array:
    """The variables that `slope` pushes against a bound."""
    return ((at.x <= at.lower) & ~(slope <= 0)) | ((at.x >= at.upper) & ~(slope >= 0)) | (at.lower == at.upper)


def units(x: Array, box: Any) -> Array:
    """A typical length for each variable."""
    width = box.upper - box.lower
    return jnp.where(width > 0, jnp.minimum(width, jnp.maximum(jnp.abs(x), 1)), 1)


def advance(at: Local, direction: Direction) -> Array:
    """The point after a full step. A variable with an infinite slope into the box is moved just off its bound."""
    step = jnp.where(jnp.isinf(at.gradient), -jnp.sign(at.gradient) * hair(at.x), la.finite_or(direction.step, 0))
    following = jnp.clip(at.x + step, at.lower, at.upper)
    return jnp.where(direction.z != 0, jnp.where(direction.z > 0, at.upper, at.lower), following)


def box_direction(at: Local) -> Direction:
    """Newton's step for the variables that do not press on a bound.

    Where the Hessian gives them no minimum, they go downhill until the first meets a bound, however slight the slope.
    """

    def solve(at: Local) -> Direction:
        free, gradient = ~held_at_bounds(at, at.gradient), la.finite_or(at.gradient, 0)
        inverse, curved = la.inverse_psd(at.hessian, free)
        step = stored(-la.matvec(inverse, gradient))
        left = gradient + la.matvec(at.hessian, step)
        noise = 1e3 * epsilon(step) * (jnp.abs(gradient) + la.matvec(jnp.abs(at.hessian), jnp.abs(at.x)))
        slide = stored(jnp.where(free & ~curved & (jnp.abs(left) > noise), -jnp.sign(left) * units(at.x, at), 0))
        slide = stored(slide - la.matvec(inverse, stored(la.matvec(at.hessian, slide))))
        room = la.ratio(jnp.where(slide > 0, at.upper, at.lower) - at.x, slide, slide != 0)
        length = jnp.minimum(la.smallest(jnp.where(room > 0, room, jnp.inf)) * (1 + 8 * epsilon(step)), 1)
        regular = la.every(jnp.where(free, curved & jnp.isfinite(at.gradient), _has_sign(at)))
        z = jnp.where(free | jnp.isnan(at.gradient), 0, -at.gradient)
        return Direction(step + length * slide, z[:0], z, jnp.bool(False), regular)

    return kernel(solve)(at)


def _has_sign(at: Local) -> Array:
    """A variable is held at its bound by a slope of NaN too, but that shows nothing."""
    return ~jnp.isnan(at.gradient) | (at.lower == at.upper)


def sqp_direction(at: Local, equality: Array, used: Array, last: Direction, probe: Array) -> Direction:
    """The step of sequential quadratic programming. Residuals that are not `used` are ignored.

    With `probe`, a stiff spring replaces the Hessian, which gives multipliers for the nearly active constraints.
    """
    return kernel(one_sqp_direction, fuse=at.jacobian.size + at.hessian.size < 40_000)(at, equality, used, last, probe)


def one_sqp_direction(at: Local, equality: Array, used: Array, last: Direction, probe: Array) -> Direction:
    n, unit = len(at.x), units(at.x, at)
    unit = stored(
        unit * balancing(la.diagonal(at.hessian) * unit**2, la.magnitude(la.finite_or(at.gradient, 0) * unit))
    )
    steep = ~jnp.isfinite(at.gradient) & held_at_bounds(at, at.gradient)
    gradient, rows, hessian = la.finite_or(at.gradient, 0) * unit, at.jacobian * unit, at.hessian * unit * unit[:, None]
    low, high = (jnp.where(steep, 0, (end - at.x) / unit) for end in (at.lower, at.upper))
    # A row of fixed variables alone cannot be mended, and its multiplier would only take over those of their bounds.
    used &= jnp.isfinite(at.residuals) & la.some((rows != 0) & (at.lower < at.upper), 1)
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

    def try_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k = carry[0] + 1
        floor = by_precision(pull, 1e-5, 1e-2) * scale * (k == 0) + least / 2
        swept, definite = la.sweep_where(attempt(k), jnp.full(n, floor), 1)
        # The diagonal of the inverse shows whether the shift is all that holds some direction.
        return k, la.every(definite), la.magnitude(la.diagonal(swept)) * least < 0.2

    untried = jnp.int32(-1), jnp.bool(False), jnp.bool(False)
    k, _, stiff = lax.while_loop(lambda carry: ~probe & (carry[0] < 12) & ~carry[1], try_next, untried)
    matrix = jnp.where(probe, 1e3 * jnp.maximum(pull, least) * jnp.eye(n, dtype=scale.dtype), attempt(k))
    gradient += jnp.where(k > 0, tension, 0)

    found = forgiving_step(matrix, gradient, rows, residuals, used, equality, (low, high), scale)
    solved = found.status == Status.OPTIMAL
    z = jnp.where(steep, jnp.where(at.x <= at.lower, -scale, scale), found.y[:n] / unit)
    y, z = jnp.where(solved, found.y[n + 1 :], 0), jnp.where(solved, z, 0)
    regular = solved & stiff & (k <= 1) & la.every(jnp.isfinite(at.gradient) | (steep & _has_sign(at)))
    # An entry below the rounding of the others is noise, and would push a variable off a jump at zero.
    step = jnp.where(jnp.abs(found.x[:n]) < epsilon(scale) * la.magnitude(found.x[:n]), 0, found.x[:n])
    return Direction(step * unit, y, z, k > 1, regular)


def forgiving_step(
    hessian: Array,
    gradient: Array,
    rows: Array,
    residuals: Array,
    used: Array,
    equality: Array,
    room: tuple[Array, Array],
    scale: Array,
) -> QPState:
    """The subproblem of SQP. One more variable in [0, 1] forgives a share of each violation, so it is always feasible.

    `scale` is the size of the Hessian and the gradient.
    """
    forgiven = jnp.where(equality | (residuals > 0), -residuals, 0)
    price = by_precision(scale, 1e6, 1e3) * scale
    qp = make_qp(
        jnp.pad(hessian, (0, 1)) + jnp.diag(jnp.pad(price[None], (len(gradient), 0))),
        jnp.append(gradient, price),
        jnp.concatenate([rows, forgiven[:, None]], 1),
        jnp.where(used & equality, -residuals, -jnp.inf),
        jnp.where(used, -residuals, jnp.inf),
        jnp.append(room[0], 0),
        jnp.append(room[1], 1),
    )
    return DualActiveSet().unchecked(stored(qp))
