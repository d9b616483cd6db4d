"""Turns the last nodes of the smallest groups into roots for their instances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import fused, stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.search.forest import Forest, Frontier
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
) -> Frontier:
    """An instance starts from its own root if its group left it no nodes, too many, or more than it has steps for."""
    parts, offered = len(leaf), la.take(lists.counts, leaf)
    offered = jnp.where(offered < forest.tol.max_steps, offered, 0)
    limits = jnp.array([int(share * average) for share in _LIMITS], jnp.int32)
    needed = la.total(jnp.where(offered[:, None] <= limits, jnp.maximum(offered, 1)[:, None], 1))
    taken = jnp.where(offered <= limits[la.argmax(needed <= average * parts)], offered, 0)
    count = jnp.where(taken > 0, taken + keeps_start, 1)
    end = jnp.cumsum(count, dtype=jnp.int32)
    shares = _Shares(end - count, taken, la.take(lists.start, leaf), forest.roots[:, 0])

    def fill(shares: _Shares, nodes: Array, total: Array) -> tuple[Array, Array]:
        def block(k: Array, filled: tuple[Array, Array]) -> tuple[Array, Array]:
            new = _roots(expander, keeps_start, shares, nodes, k * parts + jnp.arange(parts, dtype=jnp.int32))
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, k * parts, 0), filled, new
            )

        size = parts * (average + keeps_start)
        return la.repeat(
            -(-total // parts), block, (jnp.zeros((size, nodes.shape[1]), nodes.dtype), jnp.zeros(size, jnp.int32))
        )

    return forest.starting_from(*fused(fill)(shares, lists.rows, end[-1]), end[-1])


class _Shares(NamedTuple):
    """Holds an entry for each part."""

    first: Array  # of its roots
    taken: Array  # how many of them are its group's nodes
    start: Array  # of those nodes
    own: Array  # root


def _roots(
    expander: GroupExpander, keeps_start: bool, shares: _Shares, nodes: Array, places: Array
) -> tuple[Array, Array]:
    part = stored(_last_at_most(shares.first, places))
    first, taken, start, own = (la.take(array, part) for array in shares)
    source, inherited, alone = stored((start + jnp.minimum(places - first, taken), places - first < taken, taken == 0))
    rows, own = stored((la.take(nodes, source).T, own.T))
    cells, exists = expander.within(rows[:-1], own)
    own = jnp.where(alone, own, expander.first_point(own)) if keeps_start else own
    floor = jnp.where(inherited, jnp.where(exists, rows[-1], jnp.inf), -jnp.inf)
    return stored((jnp.concatenate([jnp.where(inherited, cells, own), floor[None]]).T, part))


def _last_at_most(ascending: Array, values: Array) -> Array:
    """`searchsorted`, in a form that `fused` accepts."""
    bits = len(ascending).bit_length()

    def refine(k: Array, index: Array) -> Array:
        further = jnp.minimum(index + (1 << (bits - 1 - k)), len(ascending) - 1)
        return jnp.where(la.take(ascending, further) <= values, further, index)

    return la.repeat(bits, refine, jnp.zeros_like(values))
