"""Sets up the search for all the solutions of one instance, and reads what it has found."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.records import picked
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.numerics import linalg as la
from jaxopt_global.points.points import Points
from jaxopt_global.search.finds import Find, unpacked
from jaxopt_global.search.forest import Expander, Forest, with_node_bytes
from jaxopt_global.search.pool import Listed
from jaxopt_global.search.tree_search import OnePart, Setup, TreeSearch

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


@dataclasses.dataclass(frozen=True)
class SearchForAll(TreeSearch):
    """Searches for every solution, and lists the first `most`. A subclass supplies the kind of node."""

    most: int = 16

    def listing_search(self, problem: Problem, lowered: Lowered, expander: Expander, margins: int) -> Setup:
        """The pool's incumbent is a ceiling on the keys that are wanted, so it prunes without a tolerance."""
        box, x = jnp.concatenate([problem.lower, problem.upper]), problem.start()
        tol = problem.tol.absolute(0 * problem.tol.atol, problem.tol.max_steps).only_if(lowered.status == RUNNING)
        root, ceiling = jnp.pad(box, (0, margins))[None], jnp.full((), jnp.inf, x.dtype)
        part: Any = jax.tree.map(lambda a: a[None], (root, jnp.concatenate([box, lowered.values]), x, ceiling, tol))
        forest = with_node_bytes(Forest(*part, expander, None, slots=self.most + 1))  # type: ignore[call-arg,misc]
        return Setup(forest, OnePart(lowered.status))


def listing_of(problem: Problem, ended: Listed) -> Listing:
    """Reads what a search has found. Its last slot only shows whether there are more."""
    most, x = len(ended.finds.rows) - 1, problem.start()
    stop = jnp.where(ended.status == Status.INFEASIBLE, Status.OPTIMAL.value, ended.status)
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


def in_slots(problem: Problem, found: Array, vectors: Array, filler: Any) -> Any:
    """Returns a vector for each slot in the user's own structure, with the filler in those that are empty."""
    return jax.vmap(problem.layout.unflatten)(jnp.where(found[:, None], vectors, filler))


def as_points(problem: Problem, listing: Listing, x: Array, value: Array, trusted: Array) -> Points:
    found, (lo, hi) = listing.slots.found, listing.slots.box
    x, lower, upper = (
        in_slots(problem, found, *pair) for pair in ((x, problem.start()), (lo, jnp.inf), (hi, -jnp.inf))
    )
    status = first_status(
        (listing.beyond < jnp.inf, Status.CAPACITY),
        ((listing.stop == Status.OPTIMAL) & ~found.any(), Status.INFEASIBLE),
        default=listing.stop,
    )
    value, stats = jnp.where(found & ~jnp.isnan(value), value, jnp.inf), {"steps": listing.steps}
    return Points(x, value, found, lower, upper, listing.slots.unique, status, stats, found & trusted)
