"""Turns the last nodes of the smallest groups into roots for their instances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.fusing import fused, stored
from jaxopt_global.search.forest import Forest, Roots
from jaxopt_global.search.groups.protocol import GroupExpander

ROOTS_EACH = 12  # on average
_LIMITS = (64, 48, 32, 24, 16, ROOTS_EACH)  # for one instance; the first that keeps to the average applies


class Lists(NamedTuple):
    """The nodes of all groups of one level, in the order of the groups."""

    rows: Array  # each is a cell, and then a bound on it
    group: Array
    start: Array  # of each group's rows
    count: Array


def hand_over(expander: GroupExpander, forest: Forest, leaf: Array, lists: Lists, keeps_start: bool) -> Roots:
    """An instance starts from its own root if its group left it no nodes, too many, or more than its steps can visit."""
    lanes, offered = len(leaf), la.take(lists.count, leaf)
    offered = jnp.where(offered < forest.tol.max_steps, offered, 0)
    limits = jnp.array(_LIMITS, jnp.int32)
    needed = la.total(jnp.where(offered[:, None] <= limits, jnp.maximum(offered, 1)[:, None], 1))
    taken = jnp.where(offered <= limits[la.argmax(needed <= ROOTS_EACH * lanes)], offered, 0)
    count = jnp.where(taken > 0, taken + keeps_start, 1)
    end = jnp.cumsum(count, dtype=jnp.int32)
    begins = jnp.zeros(lanes * (ROOTS_EACH + keeps_start), jnp.int32).at[end[:-1]].set(1, unique_indices=True)
    lane = jnp.cumsum(begins, dtype=jnp.int32)

    def gather(lane: Array, first: Array, taken: Array, start: Array, rows: Array, roots: Array) -> Array:
        place, taken = jnp.arange(len(lane), dtype=jnp.int32) - la.take(first, lane), la.take(taken, lane)
        source, inherited, alone = stored((la.take(start, lane) + jnp.minimum(place, taken), place < taken, taken == 0))
        rows, own = la.take(rows, source).T, la.take(roots, lane).T
        cells, exists = expander.within(rows[:-1], own)
        own = jnp.where(alone, own, expander.first_point(own)) if keeps_start else own
        floor = jnp.where(inherited, jnp.where(exists, rows[-1], jnp.inf), -jnp.inf)
        return jnp.concatenate([jnp.where(inherited, cells, own), floor[None]]).T

    rows = fused(gather)(lane, end - count, taken, la.take(lists.start, leaf), lists.rows, forest.roots[:, 0])
    return Roots(rows, lane, end[-1])
