"""Tangents of convex functions, kept in a buffer of fixed size, and the lower bound that they prove."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.convex import evidence
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.linearity import is_affine
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.precision import by_precision, epsilon
from jaxopt_global.polytope.polyhedron import Polyhedron, curved_rows
from jaxopt_global.qp.subproblems import solve_safely


class Tags(NamedTuple):
    """Which convex functions are meant: first the objective's pieces, then the constraints."""

    number: Array
    t: Array  # for a semi-infinite constraint, its index


class Oracle:
    """A convex problem: the largest of some pieces, under constraints that are not linear."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._pieces, self._curved = (
            problem,
            problem.parts.get("pieces", problem.objective),
            curved_rows(problem),
        )
        self.pieces, self.ordinary = self._pieces.size, self._pieces.size + len(self._curved)

    def terms(self, x: Array) -> Array:
        return jnp.concatenate([self._pieces(x).ravel(), self.problem.ineq(x)[self._curved]])

    def values(self, x: Array, tags: Tags) -> Array:
        return self.terms(x)[tags.number]

    def worst(self, x: Array) -> Tags:
        """The functions worth a cut at `x`: the highest pieces, and the most violated constraints."""
        most, terms = self.problem.size + 2, self.terms(x)

        def highest(start: int, stop: int) -> Array:
            values = jnp.nan_to_num(terms[start:stop], nan=jnp.inf)
            return start + (
                jnp.arange(len(values), dtype=jnp.int32) if len(values) <= most else jax.lax.top_k(values, most)[1]
            )

        number = jnp.concatenate([highest(0, self.pieces), highest(self.pieces, self.ordinary)])
        return Tags(number, jnp.zeros((len(number), 0), x.dtype))

    def looks_nonconvex(self) -> Array:
        problem = self.problem
        return evidence.bulges(self.terms, problem.lower, problem.upper, problem.start()) | (
            not is_affine(problem.eq).all()
        )


class Cuts(NamedTuple):
    """Rows `slopes @ x + offsets`, each at most the objective if `capping`, and at most zero if not."""

    slopes: Array
    offsets: Array  # -inf in a free slot
    capping: Array
    tags: Tags

    @property
    def live(self) -> Array:
        return self.offsets > -jnp.inf

    def at(self, x: Array) -> Array:
        return la.matvec(self.slopes, x) + self.offsets

    def contradicted(self, oracle: Oracle, x: Array) -> Array:
        """Whether a cut lies above its own function at `x`."""
        size = la.matvec(jnp.abs(self.slopes), jnp.abs(x)) + jnp.abs(self.offsets) + 1e-3
        return (
            self.live & (self.tags.number >= 0) & evidence.exceeds(self.at(x), oracle.values(x, self.tags), size)
        ).any()

    def contradicted_anywhere(self, oracle: Oracle, near: Array) -> Array:
        points = evidence.scattered(oracle.problem.lower, oracle.problem.upper, near, 24)
        points = jnp.concatenate([points, near + (points[:8] - near) / 20])
        return jax.vmap(lambda x: self.contradicted(oracle, x))(points).any()

    def overwritten(self, slots: Array, new: "Cuts") -> "Cuts":
        return jax.tree.map(lambda old, rows: old.at[slots].set(rows, mode="drop"), self, new)

    def epigraph(self, region: Polyhedron, origin: Array, level: Array) -> Polyhedron:
        """The model in `(x - origin, objective - level)`. The cuts are its first rows."""
        rows = jnp.concatenate([self.slopes, -self.capping[:, None].astype(origin.dtype)], 1)
        return region.seen_from(origin).with_rows(rows, -jnp.inf, jnp.where(self.capping, level, 0) - self.at(origin))


def no_cuts(oracle: Oracle, capacity: int) -> Cuts:
    x = oracle.problem.lower
    tags = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape[1:]), a.dtype), jax.eval_shape(oracle.worst, x))
    return Cuts(
        jnp.zeros((capacity, len(x)), x.dtype), jnp.full(capacity, -jnp.inf, x.dtype), jnp.zeros(capacity, bool), tags
    )


def off_kinks(problem: Problem, x: Array) -> Array:
    """A point next to `x`. At a kink itself, autodiff may give NaN or something that is no subgradient."""
    shares = (1.5 + np.cos(np.arange(1.0, len(x) + 1) ** 2)).astype(x.dtype)
    step = by_precision(x, 1e-12, 2e-7) * shares * jnp.minimum(problem.upper - problem.lower, 1 + jnp.abs(x))
    return jnp.clip(jnp.where(x + step > problem.upper, x - step, x + step), problem.lower, problem.upper)


def tangents(oracle: Oracle, x: Array, tags: Tags) -> tuple[Cuts, Array]:
    """The cuts at `x`, and the functions' values there, with `inf` for NaN."""
    differentiate: Any = jax.jacrev if len(tags.number) == 1 else jax.jacfwd
    slopes, values = differentiate(lambda x: (oracle.values(x, tags),) * 2, has_aux=True)(x)
    offsets = (
        values - la.matvec(slopes, x) - 4 * epsilon(x) * (jnp.abs(values) + la.matvec(jnp.abs(slopes), jnp.abs(x)))
    )
    # A semi-infinite constraint need only be convex at the indices where it can be violated.
    sound = jnp.isfinite(offsets) & ((tags.number < oracle.ordinary) | (values > 0))
    cuts = Cuts(
        jnp.where(sound[:, None], slopes, 0), jnp.where(sound, offsets, -jnp.inf), tags.number < oracle.pieces, tags
    )
    return cuts, jnp.where(jnp.isnan(values), jnp.inf, values)


class Floor(NamedTuple):
    bound: Array  # inf if the cuts cannot be met
    step: Array  # towards the model's minimiser
    weights: Array  # of the cuts


def model_floor(cuts: Cuts, region: Polyhedron, origin: Array, level: Array, wanted: Any = True) -> Floor:
    """The least value of the cutting-plane model (Kelley, 1960), safe however inexactly its LP is solved."""
    n, model = len(origin), cuts.epigraph(region, origin, level)
    steps = jnp.where(wanted, 50 + 5 * sum(model.rows.shape), 0)
    bound, step, y = solve_safely(model.program(la.one_hot(n, n + 1).astype(origin.dtype), max_steps=steps))
    return Floor(
        bound + level - 2 * epsilon(level) * jnp.abs(level),
        step[:n],
        jnp.maximum(y[n + 1 : n + 1 + len(cuts.offsets)], 0),
    )
