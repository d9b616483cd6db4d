"""What a pool searches: instances with their roots, and the expander that turns a block of nodes into children."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.device import MANY_PARTS, Room, room
from jaxopt_global.backend.memory import footprint, size_in_bytes
from jaxopt_global.backend.records import static
from jaxopt_global.backend.replay import traced_once
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.numerics.linalg import at, take
from jaxopt_global.numerics.scatter import positions
from jaxopt_global.search.finds import Find

FEWEST_PARTS = 512  # for a presolve


class Block(NamedTuple):
    """Nodes to expand, one a column, each with the state of its instance."""

    cells: Array
    data: Any
    live: Array
    bound: Array  # inherited from the parent
    incumbent: Array
    tol: Tolerances
    shared: Any = ()
    steps: Any = None  # that the instance has taken
    integers: Array | None = None  # marks the variables that must be whole
    doubts: Any = None  # how many of the instance's finds were not unique


class Expansion(NamedTuple):
    children: Array  # (branches, cell size, nodes)
    alive: Array  # (branches, nodes)
    bound: Array  # holds on all the children
    lost: Array  # holds on whatever was given up without proof that it has no minimiser
    point: Array
    value: Array  # at that point; inf if it is infeasible
    fault: Array | None = None  # UNBOUNDED, NOT_CONVEX or INVALID ends the instance; otherwise MAX_STEPS
    find: Find | None = None  # in a search for every solution

    def unless(self, is_empty: Array) -> "Expansion":
        """Those nodes leave nothing."""
        bound, lost, value = (jnp.where(is_empty, jnp.inf, part) for part in (self.bound, self.lost, self.value))
        return self._replace(alive=self.alive & ~is_empty, bound=bound, lost=lost, value=value)


class Expander(Protocol):
    """Holds what differs between boxes, simplices, cones and complementarity patterns."""

    @property
    def width(self) -> int:
        """Returns the number of nodes in a block on a CPU. With `shared` data, the expander takes no other number.

        It may also have a `busy_width`, for many parts.
        """

    @property
    def branches(self) -> int:
        """Returns the most children that a node can have."""

    @property
    def round_length(self) -> int:
        """Returns the number of blocks between two reorderings, on a CPU."""

    def __call__(self, block: Block) -> Expansion:
        """Bounds the nodes of a block, and returns their children with the best point that it saw in each."""


class MultistartExpander(Expander, Protocol):
    """Adds to an expander what its parts need for a multistart."""

    @property
    def patience(self) -> int:
        """Returns the number of nodes that take about as long as a round of it."""

    def cell_around(self, x: Array, data: Array) -> Array:
        """Returns a cell whose expansion finds the point `x` of a part with those data, or one as good."""


class StagedExpander:
    """Halves boxes. Its stages are traced once, however often a search calls them."""

    branches = 2
    _in_stages: Callable[..., Expansion]

    @functools.cached_property
    def _expand(self) -> Callable[..., Expansion]:
        return traced_once(self._in_stages)


class Frontier(NamedTuple):
    """Holds a search's first nodes, in the order of their parts and followed by filler, and where each part stands."""

    rows: Array  # each is a cell, and then a bound on it
    part: Array
    size: Array
    x: Array
    value: Array
    bound: Array  # holds wherever the nodes may have missed the minimum
    steps: Array


class BatchPresolve(Protocol):
    """Does work that pays only for a large batch, and leaves the pool less to search."""

    def most_roots(self, forest: "Forest") -> int:
        """Returns how many nodes it may leave for all the parts, or 0 if it is of no use for these."""

    def __call__(self, forest: "Forest") -> Frontier:
        """Returns the nodes that are left to search, and where each part stands."""


class Given(NamedTuple):
    """Holds what each node gets from its part, and that never changes."""

    data: Any
    tol: Tolerances
    integers: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forest:
    """Holds independent searches, its parts, along the leading axis of every array."""

    roots: Array  # (parts, roots, cell size)
    data: Any
    x: Array
    value: Array
    tol: Tolerances
    expander: Any = static()  # an `Expander`; with a multistart, a `MultistartExpander`
    capacity: int | None = static()  # nodes that each part can count on having room for
    shared: Any = ()  # data that are too large to copy for each node; one row serves all the parts that agree
    node_bytes: int = static(default=0)  # that expanding a node takes, where memory limits the block
    presolve: Callable[[], BatchPresolve | None] | None = static(default=None)  # called only for a large batch
    multistart: Callable[[], Any] | None = static(default=None)  # if it gives `None`, the pool's caller does that work
    integers: Array | None = None  # (parts, variables)
    slots: int = static(default=0)  # for each part's finds

    @property
    def given(self) -> Given:
        return Given(self.data, self.tol, self.integers)

    @property
    def room(self) -> Room:
        (parts, _, length), own = self.roots.shape[-3:], [a for a in jax.tree.leaves(self.shared) if len(a) > 1]
        working = (
            self.node_bytes
            + size_in_bytes((self.data, own)) // parts
            + 32 * self.slots * size_in_bytes(self.x) // parts
        )
        on_a_cpu = self.width(parts), self.expander.round_length
        return room(on_a_cpu, parts, self.capacity, working, (length + 2) * self.roots.dtype.itemsize)

    def width(self, parts: int) -> int:
        """Returns the number of nodes in a CPU's block, if the pool holds that many parts."""
        return getattr(self.expander, "busy_width" if parts >= MANY_PARTS else "width", self.expander.width)

    def may_presolve(self, parts: int) -> bool:
        """Says whether that many parts have a use for a presolve. None knows of integers."""
        return parts >= FEWEST_PARTS and self.integers is None

    @property
    def _presolve(self) -> BatchPresolve | None:
        presolve = self.presolve() if self.presolve and self.may_presolve(self.roots.shape[-3]) else None
        return presolve if presolve and presolve.most_roots(self) else None

    @property
    def most_roots(self) -> int:
        parts, count, _ = self.roots.shape[-3:]
        return self._presolve.most_roots(self) if self._presolve else parts * count

    def frontier(self) -> Frontier:
        parts, count, length = self.roots.shape
        if self._presolve:
            return self._presolve(self)
        rows = jnp.pad(self.roots.reshape(-1, length), ((0, 0), (0, 1)), constant_values=-jnp.inf)
        return self.starting_from(rows, jnp.repeat(jnp.arange(parts, dtype=jnp.int32), count), jnp.int32(len(rows)))

    def starting_from(self, rows: Array, part: Array, size: Array) -> Frontier:
        """Returns the frontier of nodes that hold a minimiser of each part."""
        nothing_lost, steps = jnp.full_like(self.value, jnp.inf), jnp.zeros(len(self.value), jnp.int32)
        return Frontier(rows, part, size, self.x, self.value, nothing_lost, steps)


def block_of(given: Given, rows: Array, part: Array, live: Array, incumbent: Array) -> Block:
    data, tol, integers = jax.tree.map(lambda a: jnp.moveaxis(take(a, part), 0, -1), given)
    return Block(rows[:, :-1].T, data, live, rows[:, -1], incumbent, tol, integers=integers)


def expanded(forest: Forest, block: Block, part: Array) -> Expansion:
    """An accelerator's block mixes instances, so with shared data each node is expanded on its own, under `vmap`."""

    def alone(node: Block, part: Array) -> Expansion:
        found = forest.expander(jax.tree.map(lambda a: a[..., None], node)._replace(shared=shared_by(forest, part)))
        return jax.tree.map(lambda a: a[..., 0], found)

    if forest.shared and len(part) != forest.expander.width:
        return jax.vmap(alone, -1, -1)(block, part)
    return forest.expander(block._replace(shared=shared_by(forest, part[0])))


def shared_by(forest: Forest, part: Array) -> Any:
    return jax.tree.map(lambda rows: at(rows, part) if len(rows) > 1 else rows[0], forest.shared)


class Packed(NamedTuple):
    """The wanted children in the order of their parents, followed by filler."""

    rows: Array  # each is a cell, and then a bound on it
    owner: Array
    source: Array  # the place of each among all the children
    count: Array  # type: ignore[assignment]


def packed(children: Array, bound: Array, owner: Array, wanted: Array) -> Packed:
    """`wanted` has a row for each parent."""
    (branches, _, width), (source, count) = children.shape, positions(wanted.ravel())
    rows = jnp.concatenate([children, jnp.broadcast_to(bound, (branches, 1, width))], 1)
    rows = take(rows.transpose(2, 0, 1).reshape(branches * width, -1), source)
    return Packed(rows, take(jnp.broadcast_to(owner[:, None], wanted.shape).ravel(), source), source, count)


def with_node_bytes(forest: Forest) -> Forest:
    width, length = forest.expander.width, forest.roots.shape[-1]

    def expand(forest: Forest) -> Expansion:
        part, rows = jnp.zeros(width, jnp.int32), jnp.zeros((width, length + 1), forest.roots.dtype)
        block = block_of(forest.given, rows, part, part == 0, take(forest.value, part))
        return expanded(forest, block._replace(steps=part, doubts=part), part)

    return dataclasses.replace(forest, node_bytes=footprint(expand, forest) // width)
