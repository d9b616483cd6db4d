"""The linear relaxation of one node: built, solved, turned into a safe bound, and used to shrink the box.

Matrices are stored by columns, since rows are many and a CPU vectorises only a long last axis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.device import vector_length
from jaxopt_global.backend.fusing import stored, stores
from jaxopt_global.core.status import Status
from jaxopt_global.enclosure.interval import Interval, down, pad, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon, underflow
from jaxopt_global.qp.certificate import boxed_bound
from jaxopt_global.qp.dual_simplex import RoughDualSimplex
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.search.part_data import first_interval
from jaxopt_global.search.relaxation.envelopes import Facets


class RelaxationData(NamedTuple):
    """Holds the data of a part whose nodes are relaxed."""

    root: Interval
    coefficients: Interval  # of the lifting
    values: Array

    @classmethod
    def read(cls, data: Array, variables: int, coefficients: int) -> "RelaxationData":
        root, rest = first_interval(data, variables)
        return cls(root, *first_interval(rest, coefficients))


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


def relax(table: Any, inequalities: Any, node: NodeData) -> Relaxed:
    """`table` is the transpose of the lifting's."""
    columns, cost, low, high, constant = _build(table, inequalities, node)
    point, y, infeasible = _solve(columns, cost, low, high, node.box)
    lp = make_qp(None, jnp.where(infeasible, 0, cost), columns.T, low, high, *node.box)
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
    rows = jnp.abs(y[len(lo) + table.shape[1] - 2 * paired - 1 :][: 4 * paired + opaque])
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
def _build(table: Any, inequalities: Any, node: NodeData) -> tuple[Array, Array, Array, Array, Array]:
    """The LP's columns, its costs, the two sides of its rows, and its constant."""
    (forms, doubt), f, (lo, hi) = dense_forms(table, node.coefficients), node.facets, node.box
    paired, count, eps = f.sign.shape[1], len(lo), epsilon(lo)
    functions, n = forms.shape[1] - 2 * paired, count - paired - len(node.slopes)
    size = jnp.append(jnp.maximum(-lo, hi), 1)
    # An operand's form is multiplied by a slope below, which rounds.
    doubt += jnp.where((np.arange(forms.shape[1]) >= functions) & (forms != 0), pad(jnp.abs(forms), 4), 0)
    slack = stored(la.total(la.times(doubt, size[:, None])) * (1 + (count + 4) * eps) + underflow(lo, count + 1))
    matrix, constants = forms[:-1], forms[-1]
    # A slope, an entry or their product may underflow. A large column and a scaled row can make that matter.
    reach = jnp.where((forms != 0) | (doubt != 0), la.finite_or(size, 0)[:, None], 0)
    dust = stored(la.total(underflow(lo, 16) * (1 + jnp.abs(forms)) * reach) + underflow(lo, 16))

    first, second = slice(functions, functions + paired), slice(functions + paired, None)
    own = np.eye(count, paired, -n, dtype=lo.dtype)[:, None]
    facets = stored(f.sign * own - f.first * matrix[:, None, first] - f.second * matrix[:, None, second])
    offset = f.offset - 2 * eps * jnp.abs(f.offset)
    for slope, operands in ((f.first, first), (f.second, second)):
        offset += slope * constants[operands] - la.times(jnp.abs(slope), slack[operands]) - dust[operands]
    slopes = np.eye(count, len(node.slopes), -n - paired, dtype=lo.dtype) - jnp.pad(
        node.slopes.T, ((0, count - n), (0, 0))
    )

    is_equality = np.arange(1, functions) > inequalities
    sides = -constants[1:functions], slack[1:functions]
    blocks = stored((matrix[:, 1:functions], facets.reshape(count, -1), slopes))
    low = jnp.concatenate(
        [jnp.where(is_equality, down(sides[0] - sides[1], 1), -jnp.inf), offset.ravel(), node.offsets.lo]
    )
    high = jnp.concatenate([up(sides[0] + sides[1], 1), jnp.full(offset.size, jnp.inf, lo.dtype), node.offsets.hi])
    idle = 0, vector_length(len(low)) - len(low)
    low, high = (jnp.pad(side, idle, constant_values=far) for side, far in ((low, -jnp.inf), (high, jnp.inf)))
    columns, low, high = stored((jnp.concatenate([*blocks, jnp.zeros((count, idle[1]), lo.dtype)], 1), low, high))
    sound = stored((la.total(jnp.abs(columns)) < jnp.inf) & (low < jnp.inf) & (high > -jnp.inf))
    low, high = jnp.where(sound, low, -jnp.inf), jnp.where(sound, high, jnp.inf)
    return jnp.where(sound, columns, 0), matrix[:, 0], low, high, down(constants[0] - slack[0], 1)


@stores
def _solve(columns: Array, cost: Array, low: Array, high: Array, box: Interval) -> tuple[Array, Array, Array]:
    """Solves a copy that is centred on the box and scaled to it, so that tolerances shrink with the node."""
    n, (lo, hi) = len(cost), box
    finite = hi - lo < 1e12
    centre = jnp.where(finite, lo / 2 + hi / 2, jnp.clip(0, lo, hi))
    centre, unit = stored((centre, jnp.where(finite, (hi - lo) / 2, 1 + jnp.abs(centre))))
    length, shift = la.total(jnp.abs(columns) * unit[:, None]), la.vecmat(centre, columns)
    blur = 8 * epsilon(lo) * la.total(jnp.abs(columns * centre[:, None]))
    scale, shift, blur = stored((la.ratio(1, length, length > 0, 1), shift, blur))
    cost *= unit
    # Slightly uneven costs keep the many columns without any from stalling the method.
    uneven = np.cos(np.arange(1.0, n + 1) ** 2).astype(lo.dtype) * by_precision(lo, 1e-10, 1e-6)
    cost += jnp.where(finite, uneven * jnp.where(la.magnitude(cost) > 0, la.magnitude(cost), 1), 0)
    ends = [la.ratio(end - centre, unit, unit > 0, 0) for end in (lo, hi)]
    cost, columns, *sides = stored(
        (cost, columns * unit[:, None] * scale, (low - shift - blur) * scale, (high - shift + blur) * scale, *ends)
    )
    found = RoughDualSimplex().unchecked(make_qp(None, cost, columns.T, *sides))
    point = jnp.clip(centre + unit * la.finite_or(found.x, 0), lo, hi)
    return point, jnp.concatenate([jnp.zeros_like(lo), found.y[n:] * scale]), found.status == Status.INFEASIBLE
