"""Runs the pool for all the solutions of one instance, and reads what it has found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.kernels.batch import folded
from jaxopt_global.points.points import Points
from jaxopt_global.search.finds import unpacked
from jaxopt_global.search.forest import Expander, Forest, with_node_bytes
from jaxopt_global.search.pool import Pool

DEFAULT_STEPS = 2_000_000


class Listing(NamedTuple):
    """The slots are on the leading axis."""

    box: Interval
    x: Array
    key: Interval
    found: Array
    unique: Array
    status: Array
    steps: Array


def check_most(most: Any) -> int:
    if isinstance(most, bool) or not isinstance(most, int | np.integer):
        raise TypeError(f"most sets the shape of the result, so it must be a Python integer, got {most!r}")
    require(int(most) >= 1, f"most must be at least 1, got {most}")
    return int(most)


def list_all(problem: Problem, lowered: Lowered, expander: Expander, margins: int, most: int) -> Listing:
    """The pool's incumbent is a ceiling on the keys that are wanted, so it prunes without a tolerance."""
    box, x = jnp.concatenate([problem.lower, problem.upper]), problem.start()
    tol = problem.tol.absolute(0 * problem.tol.atol, problem.tol.max_steps).only_if(lowered.status == RUNNING)
    root, ceiling = jnp.pad(box, (0, margins))[None], jnp.full((), jnp.inf, x.dtype)
    lane: Any = jax.tree.map(lambda a: a[None], (root, jnp.concatenate([box, lowered.values]), x, ceiling, tol))
    forest = with_node_bytes(Forest(*lane, expander, None, slots=most + 1))  # type: ignore[call-arg,misc]
    ended = jax.tree.map(lambda a: a[0], folded(lambda forest, _: Pool().run(forest))(forest, ()))

    rows, beyond = ended.finds.rows, ended.finds.beyond
    wanted = unpacked(rows.T).found & (unpacked(rows.T).key.lo <= ended.value)
    order = jnp.argsort(~wanted, stable=True)
    finds, wanted = unpacked(rows[order].T), wanted[order]
    status = first_status(
        (lowered.status != RUNNING, lowered.status),
        (wanted[-1] | ((beyond <= ended.value) & (beyond < jnp.inf)), Status.CAPACITY),
        ((ended.status != Status.OPTIMAL) & (ended.status != Status.INFEASIBLE), ended.status),
        (wanted.any(), Status.OPTIMAL),
        default=Status.INFEASIBLE,
    )
    box, points, key, found, unique = jax.tree.map(
        lambda a: a.T[:most], (finds.box, finds.x, finds.key, wanted, wanted & finds.unique)
    )
    points = jnp.where(found[:, None], jnp.clip(points, problem.lower, problem.upper), x)
    return Listing(box, points, key, found, unique, status, ended.steps)


def as_points(problem: Problem, listing: Listing, x: Array, value: Array, trusted: Array) -> Points:
    """An empty slot gets an empty box."""
    (lo, hi), found, shape = listing.box, listing.found, jax.vmap(problem.layout.unflatten)
    lower, upper = shape(jnp.where(found[:, None], lo, jnp.inf)), shape(jnp.where(found[:, None], hi, -jnp.inf))
    value, stats = jnp.where(found, value, jnp.inf), {"steps": listing.steps}
    return Points(shape(x), value, found, lower, upper, listing.unique, listing.status, stats, trusted)
