"""Tangents of convex functions, kept in a buffer of fixed size, and the lower bound that they prove."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex import evidence
from jaxopt_global.convex.oracle import Oracle, Tags
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.polytope.rows import Rows, free_slots, half_spaces
from jaxopt_global.qp.subproblems import solve_safely


class Cuts(NamedTuple):
    """Half-spaces whose excess is at most the objective if `capping`, and at most zero if not."""

    rows: Rows  # masked in a free slot
    capping: Array
    tags: Tags

    @property
    def live(self) -> Array:
        return self.rows.high < jnp.inf

    @property
    def slopes(self) -> Array:
        return self.rows.normals

    def at(self, x: Array) -> Array:
        return self.rows.excess(x)

    def model(self, x: Array) -> Array:
        """Each cut of the objective at `x`, and `-inf` for the others."""
        return jnp.where(self.capping, self.at(x), -jnp.inf)

    def contradicted(self, oracle: Oracle, x: Array) -> Array:
        """Whether a cut lies above its own function at `x`."""
        size = la.matvec(jnp.abs(self.slopes), jnp.abs(x)) + jnp.abs(self.rows.high) + 1e-3
        return (
            self.live & (self.tags.number >= 0) & evidence.exceeds(self.at(x), oracle.values(x, self.tags), size)
        ).any()

    def contradicted_anywhere(self, oracle: Oracle, near: Array) -> Array:
        points = evidence.scattered(oracle.problem.lower, oracle.problem.upper, near, 24)
        points = jnp.concatenate([points, near + (points[:8] - near) / 20])
        return jax.vmap(lambda x: self.contradicted(oracle, x))(points).any()

    def epigraph(self, region: Polyhedron, origin: Array, level: Array) -> Polyhedron:
        """The model in `(x - origin, objective - level)`. The cuts are its first rows."""
        rows = jnp.concatenate([self.slopes, -self.capping[:, None].astype(origin.dtype)], 1)
        return region.seen_from(origin).with_rows(
            half_spaces(rows, jnp.where(self.capping, level, 0) - self.at(origin))
        )


def no_cuts(oracle: Oracle, capacity: int) -> Cuts:
    x = oracle.problem.lower
    tags = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape[1:]), a.dtype), jax.eval_shape(oracle.worst, x))
    return Cuts(free_slots(capacity, x), jnp.zeros(capacity, bool), tags)


def tangents(oracle: Oracle, x: Array, tags: Tags) -> tuple[Cuts, Array]:
    """The cuts at `x`, and the functions' values there, with `inf` for NaN."""
    differentiate: Any = jax.jacrev if len(tags.number) == 1 else jax.jacfwd
    slopes, values = differentiate(lambda x: (oracle.values(x, tags),) * 2, has_aux=True)(x)
    offsets = (
        values - la.matvec(slopes, x) - 4 * epsilon(x) * (jnp.abs(values) + la.matvec(jnp.abs(slopes), jnp.abs(x)))
    )
    # A semi-infinite constraint need only be convex at the indices where it can be violated.
    sound = jnp.isfinite(offsets) & ((tags.number < oracle.ordinary) | (values > 0))
    rows = half_spaces(jnp.where(sound[:, None], slopes, 0), -offsets).masked(~sound)
    return Cuts(rows, tags.number < oracle.pieces, tags), jnp.where(jnp.isnan(values), jnp.inf, values)


class Floor(NamedTuple):
    bound: Array  # inf if the cuts cannot be met
    step: Array  # towards the model's minimiser
    weights: Array  # of the cuts


def model_floor(cuts: Cuts, region: Polyhedron, origin: Array, level: Array, wanted: Any = True) -> Floor:
    """The least value of the cutting-plane model (Kelley, 1960), safe however inexactly its LP is solved."""
    n, model = len(origin), cuts.epigraph(region, origin, level)
    steps = jnp.where(wanted, 50 + 5 * sum(model.rows.normals.shape), 0)
    bound, step, y = solve_safely(model.program(la.one_hot(n, n + 1).astype(origin.dtype), max_steps=steps))
    return Floor(
        bound + level - 2 * epsilon(level) * jnp.abs(level),
        step[:n],
        jnp.maximum(y[n + 1 : n + 1 + len(cuts.capping)], 0),
    )


def opening_status(oracle: Oracle) -> Array:
    return first_status((oracle.problem.is_invalid(), Status.INVALID), (oracle.looks_nonconvex(), Status.NOT_CONVEX))


def closing_status(oracle: Oracle, cuts: Cuts, near: Array, status: Array, crowded: Array) -> Array:
    """After a last look for evidence against convexity. A method that lost a cut in use blames its capacity."""
    refuted = cuts.contradicted_anywhere(oracle, near) & (status != Status.INVALID)
    limited = (status == RUNNING) | (status == Status.PRECISION)
    return first_status((refuted, Status.NOT_CONVEX), (limited & crowded, Status.CAPACITY), default=status)
