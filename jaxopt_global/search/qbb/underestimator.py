"""QBB's convex relaxation on one simplex, in barycentric coordinates, and its bound from an inexact solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored, stores
from jaxopt_global.core.status import Status
from jaxopt_global.enclosure.interval import down
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.problem import QP, QPState, make_qp


class Underestimators(NamedTuple):
    """Row j is `weights . values[j] - weights . D(a[j]) . weights / 2`. Row 0 is the objective; the rest are <= 0."""

    vertices: Array
    values: Array  # (rows, vertices); not finite in a row that gives no information
    a: Array  # (rows, variables)


@stores
def _distances(vertices: Array, a: Array) -> Array:
    return la.total((vertices[:, None] - vertices) ** 2 * a, 2)


@stores
def maximum_separation(vertices: Array, a: Array) -> Array:
    """For each row of `a`, the most that an underestimator falls below its interpolant, by Jung's inequality.

    With `a + alpha`, where `alpha` makes a function convex, it bounds that function's distance from its underestimator.
    Nodes may be on a last axis.
    """
    n = len(vertices) - 1
    squares = (vertices[:, None] - vertices).reshape(-1, *vertices.shape[1:]) ** 2
    return n / (2 * (n + 1)) * (1 + (n + 8) * epsilon(a)) * la.largest(la.total(squares[:, None] * a, 2))


def bound_without_solving(values: Array, separation: Array) -> Array:
    """From each row's least value at a vertex. It is `inf` if that alone shows a constraint to be violated."""
    floors = la.finite_or(down(la.smallest(values, 1) - separation, 1), -jnp.inf)
    return jnp.where(la.some(floors[1:] > 0), jnp.inf, floors[0])


def safe_bound(model: Underestimators, weights: Array, y: Array) -> Array:
    """A bound on the least of the rows combined by any `y >= 0`, from its tangent at any point of the simplex."""
    terms = stored(la.times(y[:, None], model.values))
    distances = _distances(model.vertices, stored(la.total(la.times(y[:, None], model.a))))
    pull = stored(la.matvec(distances, weights))
    rounding = (
        (len(y) + 3 * len(weights) + 8) * epsilon(y) * (la.largest(la.total(jnp.abs(terms))) + la.magnitude(distances))
    )
    bound = la.smallest(la.total(terms) - pull) + la.total(weights * pull) / 2 - rounding
    return jnp.where(bound == bound, bound, -jnp.inf)


def newton_on_relaxation(
    model: Underestimators, bending: Array, weights: Array, y: Array
) -> tuple[Array, Array, Array]:
    """One Newton step on the relaxation: new weights, multipliers and a bound, which is `inf` if it is infeasible.

    `bending` is the Hessian of the convex terms whose tangents `model.values` holds.
    """
    usable = la.every(jnp.isfinite(model.values), 1) & la.every(jnp.isfinite(model.a), 1)
    slopes, hessian = _expand(_without_void_rows(model, usable), bending, weights, y)
    found = DualActiveSet().unchecked(_newton_qp(slopes, hessian, weights))
    infeasible = found.status == Status.INFEASIBLE
    moved, prices = _read_step(found, usable, weights)
    bound = safe_bound(model, moved, prices)
    proved = jnp.where(infeasible, jnp.where(bound > 0, jnp.inf, -jnp.inf), bound)
    return moved, jnp.where(infeasible, y, prices), proved


@stores
def _without_void_rows(model: Underestimators, usable: Array) -> Underestimators:
    return model._replace(values=jnp.where(usable[:, None], model.values, 0), a=jnp.where(usable[:, None], model.a, 0))


@stores
def _expand(model: Underestimators, bending: Array, weights: Array, y: Array) -> tuple[Array, Array]:
    """Each row's tangent, which is `slopes . weights` on the simplex, and the Hessian of the Lagrangian."""
    offsets = stored(model.vertices - la.vecmat(weights, model.vertices))
    slopes = model.values - la.total(model.a[:, None] * offsets**2, 2)
    curvature = stored(2 * jnp.diag(la.vecmat(y, model.a)) + la.finite_or(bending, 0))
    return slopes, la.total(stored(la.total(offsets[:, None] * curvature, 2))[:, None] * offsets, 2)


@stores
def _newton_qp(slopes: Array, hessian: Array, weights: Array) -> QP:
    """The objective's row becomes the equality that the weights sum to 1."""
    cost, is_sum = slopes[0] - la.smallest(slopes[0]), jnp.arange(len(slopes)) == 0
    scale = jnp.maximum(la.magnitude(hessian), la.magnitude(cost))
    scale = jnp.where(scale > 0, scale, 1)
    # The kernel needs a definite matrix. A constant does no harm on the simplex, and a weak spring does the rest.
    spring = by_precision(weights, 1e-6, 1e-3) * scale
    definite = hessian + spring * jnp.eye(len(weights), dtype=weights.dtype) + scale
    rows = jnp.concatenate([jnp.ones_like(slopes[:1]), slopes[1:]])
    return make_qp(definite, cost - spring * weights, rows, jnp.where(is_sum, 1, -jnp.inf), is_sum, 0, jnp.inf)


@stores
def _read_step(found: QPState, usable: Array, weights: Array) -> tuple[Array, Array]:
    """Weights on the simplex, and a price for each row. A proof of infeasibility puts none on the objective."""
    feasible, moved = found.status != Status.INFEASIBLE, jnp.maximum(found.x, 0)
    moved = jnp.where(feasible & (la.total(moved) > 0), moved / la.total(moved), weights)
    prices = jnp.where(usable, jnp.maximum(la.finite_or(found.y[len(weights) :], 0), 0), 0)
    return moved, jnp.where(jnp.arange(len(prices)) == 0, feasible, prices).astype(weights.dtype)
