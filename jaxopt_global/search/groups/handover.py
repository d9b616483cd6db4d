"""Turns the last nodes of the smallest groups into roots for their instances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.fusing import fused, stored
from jaxopt_global.search.forest import Forest, Opening
from jaxopt_global.search.groups.protocol import GroupExpander

_LIMITS = (4, 3, 2, 1.5, 1)  # on an instance's roots, in units of the average; the first that keeps to that applies


class Lists(NamedTuple):
    """The nodes of all groups of one level, in the order of the groups."""

    rows: Array  # each is a cell, and then a bound on it
    group: Array
    start: Array  # of each group's rows
    counts: Array


def hand_over(
    expander: GroupExpander, forest: Forest, leaf: Array, lists: Lists, average: int, keeps_start: bool
) -> Opening:
    """An instance starts from its own root if its group left it no nodes, too many, or more than it has steps for."""
    lanes, offered = len(leaf), la.take(lists.counts, leaf)
    offered = jnp.where(offered < forest.tol.max_steps, offered, 0)
    limits = jnp.array([int(share * average) for share in _LIMITS], jnp.int32)
    needed = la.total(jnp.where(offered[:, None] <= limits, jnp.maximum(offered, 1)[:, None], 1))
    taken = jnp.where(offered <= limits[la.argmax(needed <= average * lanes)], offered, 0)
    count = jnp.where(taken > 0, taken + keeps_start, 1)
    end = jnp.cumsum(count, dtype=jnp.int32)
    shares = _Shares(end - count, taken, la.take(lists.start, leaf), forest.roots[:, 0])

    def fill(shares: _Shares, nodes: Array, total: Array) -> tuple[Array, Array]:
        def block(k: Array, filled: tuple[Array, Array]) -> tuple[Array, Array]:
            new = _roots(expander, keeps_start, shares, nodes, k * lanes + jnp.arange(lanes, dtype=jnp.int32))
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, k * lanes, 0), filled, new
            )

        size = lanes * (average + keeps_start)
        return la.repeat(
            -(-total // lanes), block, (jnp.zeros((size, nodes.shape[1]), nodes.dtype), jnp.zeros(size, jnp.int32))
        )

    return forest.starting_from(*fused(fill)(shares, lists.rows, end[-1]), end[-1])


class _Shares(NamedTuple):
    """For each lane."""

    first: Array  # of its roots
    taken: Array  # how many of them are its group's nodes
    start: Array  # of those nodes
    own: Array  # root


def _roots(
    expander: GroupExpander, keeps_start: bool, shares: _Shares, nodes: Array, places: Array
) -> tuple[Array, Array]:
    lane = stored(_last_at_most(shares.first, places))
    first, taken, start, own = (la.take(array, lane) for array in shares)
    source, inherited, alone = stored((start + jnp.minimum(places - first, taken), places - first < taken, taken == 0))
    rows, own = stored((la.take(nodes, source).T, own.T))
    cells, exists = expander.within(rows[:-1], own)
    own = jnp.where(alone, own, expander.first_point(own)) if keeps_start else own
    floor = jnp.where(inherited, jnp.where(exists, rows[-1], jnp.inf), -jnp.inf)
    return stored((jnp.concatenate([jnp.where(inherited, cells, own), floor[None]]).T, lane))


def _last_at_most(ascending: Array, values: Array) -> Array:
    """`searchsorted`, in a form that `fused` accepts."""
    bits = len(ascending).bit_length()

    def refine(k: Array, index: Array) -> Array:
        further = jnp.minimum(index + (1 << (bits - 1 - k)), len(ascending) - 1)
        return jnp.where(la.take(ascending, further) <= values, further, index)

    return la.repeat(bits, refine, jnp.zeros_like(values))
