"""Discards a box once for a whole group of instances.

The search is breadth first, down the tree of groups. Each pass expands all the open nodes. When few of them are still
worth cutting, every group is split and hands its nodes to each of its parts. The last nodes are the instances' roots.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.device import group_width
from jaxopt_global.backend.fusing import computed_once, fused, stored
from jaxopt_global.backend.records import static
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.scatter import scatter
from jaxopt_global.search.forest import Forest, Frontier, packed
from jaxopt_global.search.groups import tree as trees
from jaxopt_global.search.groups.handover import Lists, hand_over
from jaxopt_global.search.groups.protocol import GroupExpander, Sifted
from jaxopt_global.search.groups.tree import Tree

_SPLIT_BITS = 2  # a group is split in four
_MOST_BYTES = 2**28  # of the roots; the search takes about three times that
_LEAF_ROOM = 4  # the smallest groups have room for this many times a part's roots, and larger ones in proportion
_MOST_NODES = 2048  # of any group
_STILL_CUTTING = 0.25  # the share of busy nodes that earns a level another pass
_MOST_PASSES, _NODES_A_PART = 128, 16  # after either, each level gets a single pass


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GroupSieve:
    """With `keeps_start`, each part also gets its own first point."""

    expander: GroupExpander
    keeps_start: bool = static()

    def most_roots(self, forest: Forest) -> int:
        return len(forest.roots) * (each + self.keeps_start) if (each := self._roots_each(forest)) else 0

    def __call__(self, forest: Forest) -> Frontier:
        each = self._roots_each(forest)
        tree = trees.build_tree(forest.data, self.expander.joins(forest.data) & (forest.tol.max_steps > 0))
        lists = _sift(self.expander, tree, forest, _LEAF_ROOM * each)
        return hand_over(self.expander, forest, tree.leaf, lists, each, self.keeps_start)

    def _roots_each(self, forest: Forest) -> int:
        """Returns the roots that a part has room for on average, or 0 if groups are of no use or lack the memory."""
        parts, _, length = forest.roots.shape
        each = min(self.expander.usual_roots, _MOST_BYTES // (parts * (length + 2) * forest.roots.dtype.itemsize))
        return each if parts <= trees.MOST_INSTANCES and each >= 2 else 0


class _Level(NamedTuple):
    """Between two passes."""

    lists: Lists  # their rows fill one half of the array, and the next pass writes the other
    champions: "_Champions"
    level: Array  # of the groups in the next pass
    split: Array  # by how many levels that is below the groups in `lists`
    passes: Array
    spent: Array  # nodes
    going: Array


class _Champions(NamedTuple):
    """Each group's best point so far, as far as its expander records it."""

    score: Array
    record: Array


class _Pass(NamedTuple):
    rows: Array
    group: Array
    counts: Array  # for each group
    end: Array  # of the rows written
    busy: Array  # nodes that were cut or shrank


class _Block(NamedTuple):
    cells: Array
    floor: Array
    group: Array
    hull: Interval
    live: Array
    may_cut: Array


def _sift(expander: GroupExpander, tree: Tree, forest: Forest, leaf_room: int) -> Lists:
    parts, groups, width = len(forest.roots), len(tree.hull.lo), group_width(expander.width, forest.room)
    levels, half = trees.depth(parts), leaf_room * groups // 2 + 2 * width
    # The tightest of each. The barrier keeps XLA from folding a long reduction of constants, which takes it seconds.
    tol = jax.tree.map(lambda a: la.smallest(la.finite_or(a, jnp.inf)), lax.optimization_barrier(forest.tol))

    def one_pass(state: _Level) -> _Level:
        old, base = state.lists, half - state.lists.start[0]
        nodes = la.total(old.counts) << state.split
        room = jnp.minimum(leaf_room << (levels - state.level), _MOST_NODES)

        def expand(k: Array, carry: tuple[_Pass, _Champions]) -> tuple[_Pass, _Champions]:
            written, champions = carry
            lists = old._replace(rows=written.rows, group=written.group)
            block = fused(functools.partial(_fetch, width))(lists, tree.hull, k, nodes, state.split, room)
            table, record = expander.evaluate(block.cells, block.hull)
            champions, best = fused(_contest, updates_first=True)(champions, block.group, block.live, record)
            found = expander.sift(block.cells, block.hull, table, best, block.may_cut, tol)
            return fused(_append, updates_first=True)(written, block, found), champions

        empty = _Pass(old.rows, old.group, jnp.zeros_like(old.counts), base, jnp.int32(0))
        with jax.named_scope(f"group_blocks_of_{width}"):  # for profiles
            written, champions = la.repeat(-(-nodes // width), expand, (empty, state.champions))
        start = base + jnp.cumsum(written.counts, dtype=jnp.int32) - written.counts
        passes, spent = state.passes + 1, state.spent + nodes
        stays = (written.busy > _STILL_CUTTING * (written.end - base)) & (passes < _MOST_PASSES)
        stays &= spent < _NODES_A_PART * parts
        split = jnp.where(stays, 0, lax.rem(levels - state.level - 1, jnp.int32(_SPLIT_BITS)) + 1)
        lists = Lists(written.rows, written.group, start, written.counts)
        return _Level(lists, champions, state.level + split, split, passes, spent, stays | (state.level < levels))

    root = jnp.append(expander.root(Interval(*(end[1][:, None] for end in tree.hull)))[:, 0], -jnp.inf)
    worthwhile, zero = trees.has_neighbours(tree), jnp.int32(0)
    count = (jnp.arange(groups) == 1).astype(jnp.int32)
    lists = Lists(jnp.pad(root[None], ((0, 2 * half - 1), (0, 0))), jnp.ones(2 * half, jnp.int32), 0 * count, count)
    unbeaten = jnp.full((groups, expander.record_size), jnp.inf, root.dtype)
    first = _Level(lists, _Champions(unbeaten[:, 0], unbeaten), zero, zero, zero, zero, worthwhile)
    return lax.while_loop(lambda state: state.going, one_pass, first).lists


def _fetch(width: int, lists: Lists, hulls: Interval, k: Array, nodes: Array, split: Array, room: Array) -> _Block:
    """Block `k` of the list in which each group's nodes stand once for each of its parts.

    A part without members has no use for them. One with too many gives up, and its instances start from their roots.
    """
    wanted = k * width + jnp.arange(width, dtype=jnp.int32)
    place = jnp.minimum(wanted, nodes - 1) + (lists.start[0] << split)
    parent = stored(la.take(lists.group, place >> split))
    start, count = la.take(lists.start, parent), la.take(lists.counts, parent)
    offset = place - (start << split)
    group, source = stored(((parent << split) + lax.div(offset, count), start + lax.rem(offset, count)))
    rows, hull = la.take(lists.rows, source).T, Interval(*(la.take(end, group).T for end in hulls))
    live = (wanted < nodes) & (count <= room) & (hull.lo[0] <= hull.hi[0])
    return _Block(rows[:-1], rows[-1], group, hull, live, 2 * count <= room)


def _contest(old: _Champions, group: Array, live: Array, record: Array) -> tuple[_Champions, Array]:
    """Also the record that each node must compete with."""
    score = record[1]
    better = stored(live & (score < la.take(old.score, group)))
    least = scatter("min", old.score, group, score, better)
    records = scatter("set", old.record, group, record.T, better & (score == la.take(least, group)))
    return _Champions(least, records), la.take(records, group).T


def _append(written: _Pass, block: _Block, found: Sifted) -> _Pass:
    wanted = computed_once((found.alive & block.live).T)
    floor = jnp.where(found.floor > block.floor, found.floor, block.floor)
    children = packed(found.children, floor, block.group, wanted)
    return _Pass(
        lax.dynamic_update_slice_in_dim(written.rows, children.rows, written.end, 0),
        lax.dynamic_update_slice_in_dim(written.group, children.owner, written.end, 0),
        scatter("add", written.counts, block.group, la.total(wanted.astype(jnp.int32), 1)),
        written.end + children.count,
        written.busy + la.total((found.busy & wanted[:, 0]).astype(jnp.int32)),
    )
