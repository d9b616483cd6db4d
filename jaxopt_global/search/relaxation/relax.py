"""The linear relaxation of one node: built, solved, turned into a safe bound, and used to shrink the box."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.status import Status
from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.fusing import stored, stores
from jaxopt_global.kernels.precision import by_precision, epsilon
from jaxopt_global.qp.certificate import boxed_bound
from jaxopt_global.qp.dual_simplex import DualSimplex
from jaxopt_global.qp.problem import QP, make_qp
from jaxopt_global.search.relaxation.envelopes import Facets


class NodeData(NamedTuple):
    box: Interval  # of the columns
    coefficients: Interval
    facets: Facets  # of the paired operations
    slopes: Array  # of the opaque operations
    offsets: Interval
    cutoff: Array


class Relaxed(NamedTuple):
    bound: Array
    box: Interval
    point: Array  # the relaxation's minimiser
    prices: Array  # how much the bound depends on each operation's envelope
    rounding: Array  # what making the bound safe has cost


def relax(table: Array, inequalities: Any, node: NodeData) -> Relaxed:
    """`table` is the lifting's."""
    lp, constant = _build(table, inequalities, node)
    point, y, infeasible = _solve(lp)
    lp = dataclasses.replace(lp, q=jnp.where(infeasible, 0, lp.q))
    floor, least, most = boxed_bound(lp, y)
    bound = jnp.where(infeasible, jnp.where(floor > 0, jnp.inf, -jnp.inf), down(floor + constant, 1))
    bound = jnp.where(bound == bound, bound, -jnp.inf)
    # Moving a column off its cheap end raises the bound, and the cutoff limits how far (Ryoo and Sahinidis, 1996).
    room, (lo, hi) = up(node.cutoff - bound, 2), node.box
    usable = ~infeasible & (room < jnp.inf)
    hi = jnp.where(usable & (least > 0) & (lo > -jnp.inf), jnp.minimum(hi, up(lo + up(room / least, 3), 1)), hi)
    lo = jnp.where(
        usable & (most < 0) & (node.box.hi < jnp.inf), jnp.maximum(lo, down(node.box.hi + down(room / most, 3), 1)), lo
    )
    paired, opaque = node.facets.sign.shape[1], len(node.slopes)
    rows = jnp.abs(y[len(y) - 4 * paired - opaque :])
    prices = jnp.concatenate([la.total(rows[: 4 * paired].reshape(4, paired)), rows[4 * paired :]])
    prices += jnp.abs(least[len(least) - paired - opaque :])
    return Relaxed(bound, Interval(lo, hi), point, prices, jnp.abs(la.total(lp.q * point) - floor))


@stores
def dense_forms(table: Any, coefficients: Interval) -> tuple[Array, Array]:
    """The forms as a matrix, and how far each entry may be from the truth."""
    middle = coefficients.lo / 2 + coefficients.hi / 2
    middle = jnp.where(jnp.abs(middle) < jnp.inf, middle, 0)
    doubt = jnp.maximum(coefficients.hi - middle, middle - coefficients.lo)
    middle, doubt = stored((middle, doubt))
    return la.take(middle, jnp.asarray(table)), la.take(doubt, jnp.asarray(table))


@stores
def _build(table: Array, inequalities: Any, node: NodeData) -> tuple[QP, Array]:
    (forms, doubt), f, (lo, hi) = dense_forms(table, node.coefficients), node.facets, node.box
    paired, columns, eps = f.sign.shape[1], len(lo), epsilon(lo)
    functions, n = len(forms) - 2 * paired, columns - paired - len(node.slopes)
    size = jnp.append(jnp.maximum(-lo, hi), 1)
    # An operand's form is multiplied by a slope below, which rounds.
    doubt += np.where(np.arange(len(forms)) < functions, 0, 4 * eps).astype(lo.dtype)[:, None] * jnp.abs(forms)
    slack = stored(la.total(la.times(doubt, size), 1) * (1 + (columns + 4) * eps))
    matrix, constants = forms[:, :-1], forms[:, -1]

    first, second = slice(functions, functions + paired), slice(functions + paired, None)
    own = np.eye(paired, columns, n, dtype=lo.dtype)
    facets = f.sign[..., None] * own - f.first[..., None] * matrix[first] - f.second[..., None] * matrix[second]
    offset = f.offset - 2 * eps * jnp.abs(f.offset)
    for slope, operands in ((f.first, first), (f.second, second)):
        offset += slope * constants[operands] - la.times(jnp.abs(slope), slack[operands])
    slopes = np.eye(len(node.slopes), columns, n + paired, dtype=lo.dtype) - jnp.pad(
        node.slopes, ((0, 0), (0, columns - n))
    )

    is_equality = np.arange(1, functions) > inequalities
    sides = -constants[1:functions], slack[1:functions]
    rows = jnp.concatenate([matrix[1:functions], facets.reshape(-1, columns), slopes])
    low = jnp.concatenate(
        [jnp.where(is_equality, down(sides[0] - sides[1], 1), -jnp.inf), offset.ravel(), node.offsets.lo]
    )
    high = jnp.concatenate([up(sides[0] + sides[1], 1), jnp.full(offset.size, jnp.inf, lo.dtype), node.offsets.hi])
    rows, low, high = stored((rows, low, high))
    sound = stored((la.total(jnp.abs(rows), 1) < jnp.inf) & (low < jnp.inf) & (high > -jnp.inf))
    lp = make_qp(
        None,
        matrix[0],
        jnp.where(sound[:, None], rows, 0),
        jnp.where(sound, low, -jnp.inf),
        jnp.where(sound, high, jnp.inf),
        lo,
        hi,
    )
    return lp, down(constants[0] - slack[0], 1)


@stores
def _solve(lp: QP) -> tuple[Array, Array, Array]:
    """Solves a copy that is centred on the box and scaled to it, so that tolerances shrink with the node."""
    n, (lo, hi) = lp.size, (lp.low[: lp.size], lp.high[: lp.size])
    finite = hi - lo < 1e12
    centre = jnp.where(finite, lo / 2 + hi / 2, jnp.clip(0, lo, hi))
    centre, unit = stored((centre, jnp.where(finite, (hi - lo) / 2, 1 + jnp.abs(centre))))
    rows = stored(lp.rows * unit)
    length, shift = la.largest(jnp.abs(rows), 1), la.matvec(lp.rows, centre)
    blur = 8 * epsilon(lo) * la.matvec(jnp.abs(lp.rows), jnp.abs(centre))
    length, shift, blur = stored((jnp.where(length > 0, length, 1), shift, blur))
    cost = lp.q * unit
    # Slightly uneven costs keep the many columns without any from stalling the method.
    uneven = np.cos(np.arange(1.0, n + 1) ** 2).astype(lo.dtype) * by_precision(lo, 1e-10, 1e-6)
    cost += jnp.where(finite, uneven * jnp.where(la.magnitude(cost) > 0, la.magnitude(cost), 1), 0)
    ends = [la.ratio(end - centre, unit, unit > 0, 0) for end in (lo, hi)]
    scaled = make_qp(
        None,
        cost,
        rows / length[:, None],
        (lp.low[n:] - shift - blur) / length,
        (lp.high[n:] - shift + blur) / length,
        *ends,
    )
    found = DualSimplex(equilibrate=False).unchecked(stored(scaled))
    point = jnp.clip(centre + unit * la.finite_or(found.x, 0), lo, hi)
    return point, jnp.concatenate([jnp.zeros_like(lo), found.y[n:] / length]), found.status == Status.INFEASIBLE
