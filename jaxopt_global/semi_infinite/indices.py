"""Finds the indices at which a semi-infinite constraint is worst, by a grid and local climbs."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.convex.oracle import Oracle, Tags
from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.selection import highest

_GRID_POINTS = {1: 128, 2: 20, 3: 8}  # along each side, by dimension; more dimensions get 3
SEEDS = 3


class IndexSet(NamedTuple):
    constraint: Function  # of x and t, with one output for each family
    lower: Array
    upper: Array
    seeds: Tags  # places where the global search has found violations, numbered by family

    def value(self, x: Array, t: Array, family: Array) -> Array:
        return self.constraint(x, t)[family]

    def place(self, shares: np.ndarray) -> Array:
        shares = shares.astype(self.lower.dtype)
        return jnp.clip(self.lower * (1 - shares) + self.upper * shares, self.lower, self.upper)


def local_maxima(index_set: IndexSet, x: Array, climbs: int = 2) -> Tags:
    """The highest peaks on a grid that includes the boundary, and the seeds, each climbed to its top."""
    dimension, families = len(index_set.lower), index_set.constraint.size
    side = _GRID_POINTS.get(dimension, 3) * (1 + (dimension == 1) * (len(x) // 16))
    grid = index_set.place(np.array(list(itertools.product(np.linspace(0, 1, side), repeat=dimension))))
    values = jnp.nan_to_num(jax.vmap(lambda t: index_set.constraint(x, t))(grid), nan=-jnp.inf).reshape(
        *[side] * dimension, families
    )
    peak = jnp.ones(values.shape, bool)
    for axis in range(dimension):
        rise = jnp.diff(values, axis=axis)
        ends = jnp.ones_like(peak.take(np.arange(1), axis))
        peak &= jnp.concatenate([ends, rise > 0], axis) & jnp.concatenate([~(rise > 0), ends], axis)
    best = highest(jnp.where(peak, values, -jnp.inf).ravel(), min(len(x) + dimension, values.size))
    family = jnp.concatenate([best % families, index_set.seeds.number])
    starts = jnp.concatenate([grid[best // families], index_set.seeds.t])
    # A start at which its family is NaN would give no cut, so it repeats the highest peak.
    defined = ~jnp.isnan(jax.vmap(index_set.value, (None, 0, 0))(x, starts, family))
    family, starts = jnp.where(defined, family, family[0]), jnp.where(defined[:, None], starts, starts[0])
    return Tags(family, jax.vmap(lambda t, k: _climb(index_set, x, t, k, 1 / (side - 1), climbs))(starts, family))


def ascent_matrix(index_set: IndexSet, x: Array, t: Array, family: Array) -> tuple[Array, Array]:
    """The slope in t, and the inverse of minus the Hessian on the coordinates that are free to climb."""
    hessian, slope = jax.jacfwd(lambda t: (jax.grad(index_set.value, 1)(x, t, family),) * 2, has_aux=True)(t)
    blocked = ((t <= index_set.lower) & ~(slope > 0)) | ((t >= index_set.upper) & ~(slope < 0))
    matrix, swept = jnp.where(blocked[:, None] | blocked, 0, -la.finite_or(hessian, 0)), []
    for k in range(len(t)):  # unrolled, since an index has few dimensions
        swept.append(matrix[k, k] > la.dependence(t) * la.magnitude(la.finite_or(hessian, 0)))
        matrix = jnp.where(swept[-1], la.sweep(matrix, k), matrix)
    return jnp.where(blocked, 0, jnp.nan_to_num(slope)), la.swept_inverse(matrix, jnp.stack(swept))


def _climb(index_set: IndexSet, x: Array, start: Array, family: Array, spacing: float, steps: int) -> Array:
    """Newton's method inside a trust region of one grid cell."""

    def step(_: Array, carry: Any) -> Any:
        best, height, trial, radius = carry
        value = index_set.value(x, trial, family)
        slope, inverse = ascent_matrix(index_set, x, trial, family)
        better = value >= height
        move = jnp.clip(
            jnp.where(la.diagonal(inverse) > 0, la.matvec(inverse, slope), jnp.sign(slope) * radius), -radius, radius
        )
        following = jnp.where(better, jnp.clip(trial + move, index_set.lower, index_set.upper), best / 2 + trial / 2)
        return (
            jnp.where(better, trial, best),
            jnp.where(better, value, height),
            following,
            jnp.where(better, radius, radius / 2),
        )

    lowest = jnp.full((), -jnp.inf, start.dtype)
    best, height, trial, _ = la.repeat(
        steps, step, (start, lowest, start, spacing * (index_set.upper - index_set.lower))
    )
    return jnp.where(index_set.value(x, trial, family) >= height, trial, best)


def dyadic_grid(dimension: int, levels: int) -> np.ndarray:
    """Tallier's (1995) order of search: midpoints level by level, the first coordinate fastest, and no boundary."""
    line = np.concatenate([(2 * np.arange(2**level) + 1) / 2 ** (level + 1) for level in range(levels)])
    return np.array(list(itertools.product(line, repeat=dimension)))[:, ::-1]


class IndexOracle(Oracle):
    """Adds the constraint's families, numbered after the ordinary functions."""

    def __init__(self, problem: Problem, dyadic_levels: int | None = None) -> None:
        super().__init__(problem)
        self._index_set: IndexSet = problem.parts["index_set"]
        self._levels = dyadic_levels

    def values(self, x: Array, tags: Tags) -> Array:
        indexed = tags.number >= self.ordinary
        # An ordinary row's unused index must still be one at which the constraint is defined.
        places = jnp.where(indexed[:, None], tags.t, self._index_set.seeds.t[0])
        of_families = jax.vmap(lambda t, k: self._index_set.value(x, t, k))(
            places, jnp.maximum(tags.number - self.ordinary, 0)
        )
        return jnp.where(indexed, of_families, self.terms(x)[jnp.minimum(tags.number, self.ordinary - 1)])

    def worst(self, x: Array) -> Tags:
        ordinary = super().worst(x)
        found = local_maxima(self._index_set, x) if self._levels is None else self._first_violated(x, self._levels)
        unused = jnp.zeros((len(ordinary.number), found.t.shape[1]), x.dtype)
        return Tags(
            jnp.concatenate([ordinary.number, self.ordinary + found.number]), jnp.concatenate([unused, found.t])
        )

    def _first_violated(self, x: Array, levels: int) -> Tags:
        index_set = self._index_set
        places = jnp.concatenate([index_set.place(dyadic_grid(len(index_set.lower), levels)), index_set.seeds.t])
        first = la.argmax((jax.vmap(lambda t: index_set.constraint(x, t))(places) > 0).ravel())[None]
        return Tags(first % index_set.constraint.size, places[first // index_set.constraint.size])
