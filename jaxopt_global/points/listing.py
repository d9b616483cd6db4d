"""Runs the pool for all the solutions of one instance, and reads what it has found."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import folded
from jaxopt_global.kernels.records import detach, picked
from jaxopt_global.points.points import Points
from jaxopt_global.search.finds import Find, unpacked
from jaxopt_global.search.forest import Expander, Forest, with_node_bytes
from jaxopt_global.search.pool import Pool

DEFAULT_STEPS = 2_000_000


class Listing(NamedTuple):
    slots: Find  # here on the leading axis
    beyond: Array  # the least key that is wanted, and has no slot
    stop: Array  # a status, which is `OPTIMAL` if the search ran to its end
    steps: Array

    def below(self, ceiling: Array) -> tuple["Listing", Array]:
        """Without the keys above it, and with the slot that each entry came from."""
        wanted = self.slots.found & (self.slots.key.lo <= ceiling)
        order = jnp.argsort(~wanted, stable=True)
        slots = picked(self.slots._replace(found=wanted, unique=wanted & self.slots.unique), order)
        return self._replace(slots=slots, beyond=jnp.where(self.beyond <= ceiling, self.beyond, jnp.inf)), order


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

    has_ended = (ended.status == Status.OPTIMAL) | (ended.status == Status.INFEASIBLE)
    stop = first_status((lowered.status != RUNNING, lowered.status), (has_ended, Status.OPTIMAL), default=ended.status)
    slots = jax.tree.map(jnp.transpose, unpacked(ended.finds.rows.T))
    listing, _ = Listing(slots, ended.finds.beyond, stop, ended.steps).below(ended.value)
    slots, spare = picked(listing.slots, slice(most)), picked(listing.slots, most)
    slots = slots._replace(x=jnp.where(slots.found[:, None], jnp.clip(slots.x, problem.lower, problem.upper), x))
    return listing._replace(
        slots=slots, beyond=jnp.minimum(listing.beyond, jnp.where(spare.found, spare.key.lo, jnp.inf))
    )


def at_best_points(problem: Problem, listing: Listing, merit: Callable[[Array], Array]) -> Listing:
    """The middle of a doubtful box may be outside a domain or beyond a jump, so two corners are tried as well."""
    slots, merits = listing.slots, jax.vmap(merit)
    for end in (slots.box.lo, slots.box.hi):
        corner = jnp.clip(la.finite_or(end, slots.x), problem.lower, problem.upper)
        is_better = slots.found & ~slots.unique & (merits(corner) < merits(slots.x))
        slots = slots._replace(x=jnp.where(is_better[:, None], corner, slots.x))
    return listing._replace(slots=slots)


def as_points(problem: Problem, listing: Listing, x: Array, value: Array, trusted: Array) -> Points:
    found, shape = listing.slots.found, jax.vmap(problem.layout.unflatten)
    fillers = (x, detach(problem).start()), (listing.slots.box.lo, jnp.inf), (listing.slots.box.hi, -jnp.inf)
    x, lower, upper = (shape(jnp.where(found[:, None], own, filler)) for own, filler in fillers)
    status = first_status(
        (listing.beyond < jnp.inf, Status.CAPACITY),
        ((listing.stop == Status.OPTIMAL) & ~found.any(), Status.INFEASIBLE),
        default=listing.stop,
    )
    value, stats = jnp.where(found & ~jnp.isnan(value), value, jnp.inf), {"steps": listing.steps}
    return Points(x, value, found, lower, upper, listing.slots.unique, status, stats, found & trusted)
