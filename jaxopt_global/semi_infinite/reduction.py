"""Near a solution, a semi-infinite constraint is one ordinary constraint for each peak (Hettich and Jongen, 1978)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.oracle import Tags
from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.engine import lower_if_cheap
from jaxopt_global.local.true_slopes import autodiff_is_true
from jaxopt_global.numerics import linalg as la
from jaxopt_global.semi_infinite.indices import IndexSet, ascent_matrix, local_maxima
from jaxopt_global.sensitivity.switches import as_smooth


class Peaks(NamedTuple):
    tags: Tags
    inverse: Array  # of minus the Hessian in t, on the coordinates along which the peak can move
    side: Array  # 1 where a coordinate is at the index set's upper end, -1 at its lower
    distinct: Array  # false for a repeat of an earlier peak
    smooth: Array  # false on a kink in t, where it is not known how the peak moves


def find_peaks(index_set: IndexSet, x: Array) -> Peaks:
    tags = local_maxima(index_set, x, climbs=3)
    slope, inverse = jax.vmap(lambda t, k: ascent_matrix(index_set, x, t, k))(tags.t, tags.number)
    # A climb that stopped short of a peak gives a plain constraint at a fixed index.
    arrived = (jnp.abs(la.total(inverse * slope[:, None], 2)) <= 1e-3 * (index_set.upper - index_set.lower)).all(1)
    inverse = jnp.where(arrived[:, None, None], inverse, 0)
    side = (tags.t >= index_set.upper).astype(jnp.int32) - (tags.t <= index_set.lower)
    close = (jnp.abs(tags.t[:, None] - tags.t) <= 1e-4 * (index_set.upper - index_set.lower)).all(2)
    distinct = ~jnp.tril(close & (tags.number[:, None] == tags.number), -1).any(1)
    return Peaks(tags, inverse, side, distinct, ((slope == 0) | (jnp.diagonal(inverse, 0, 1, 2) > 0)).all(1))


def has_true_slopes(problem: Problem, x: Array, peaks: Peaks) -> Array:
    """For each peak, whether autodiff gives the constraint's true derivatives in x and t together."""
    index_set: IndexSet = problem.parts["index_set"]
    lower, upper = jnp.append(problem.lower, index_set.lower), jnp.append(problem.upper, index_set.upper)
    functions = (
        lambda z: jnp.zeros((), x.dtype),
        lambda z: index_set.constraint(z[: len(x)], z[len(x) :]),
        lambda z: z[:0],
    )
    objective, families, nothing = (trace(function, lower) for function in functions)
    joint = Problem(objective, families, nothing, lower, upper, None, problem.tol, {}, problem.layout)
    if (lowered := lower_if_cheap(joint)) is None:
        return jnp.bool(True)
    weights = jax.nn.one_hot(peaks.tags.number, families.size, dtype=x.dtype)
    return jax.vmap(lambda t, y: autodiff_is_true(joint, lowered, jnp.append(x, t), y))(peaks.tags.t, weights)


def reduced(problem: Problem, peaks: Peaks) -> Problem:
    """The problem with the peaks' heights after its own inequalities, exact to second order as the peaks move."""
    index_set: IndexSet = problem.parts["index_set"]

    def height(x: Array, peak: Peaks) -> Array:
        family, moves = peak.tags.number, la.diagonal(peak.inverse) > 0
        t = jnp.where(peak.side > 0, index_set.upper, jnp.where(peak.side < 0, index_set.lower, peak.tags.t))
        # At an end of the set the slope may be infinite, and it is not needed there.
        inside = jnp.where(moves.any(), t, index_set.seeds.t[0])
        slope = jnp.where(moves, jax.grad(index_set.value, 1)(x, inside, family), 0)
        return jnp.where(
            peak.distinct, index_set.value(x, t, family) + la.total(slope * la.matvec(peak.inverse, slope)) / 2, -1
        )

    heights = as_smooth(lambda x: jax.vmap(height, (None, 0))(x, peaks))
    ineq = trace(lambda x: jnp.concatenate([problem.ineq(x), heights(x)]), problem.lower)
    return dataclasses.replace(problem, ineq=ineq, parts={})
