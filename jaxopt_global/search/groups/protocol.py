"""What a kind of node must offer to be searched for groups. Nodes are on the last axis."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.interval import Interval


class Sifted(NamedTuple):
    children: Array  # (2, cell size, nodes)
    alive: Array  # (2, nodes)
    floor: Array  # holds on the children, for every instance of the group
    busy: Array  # another look at the children is likely to pay


class GroupExpander(Protocol):
    """A `hull` is the range of the data of a node's group. Each instance must keep a minimiser, if it had one."""

    @property
    def usual_roots(self) -> int:
        """Returns the most nodes that a group may be expected to leave to an instance."""

    @property
    def width(self) -> int:
        """Returns the number of nodes in a block on a CPU."""

    @property
    def record_size(self) -> int:
        """Returns how many numbers describe a point. Infinite ones stand for no point."""

    def joins(self, data: Array) -> Array:
        """Marks the rows of `data` that may be in a group."""

    def root(self, hull: Interval) -> Array:
        """Returns the cell that covers the roots of a group whose data lie in `hull`."""

    def evaluate(self, cells: Array, hull: Interval) -> tuple[Any, Array]:
        """Returns what `sift` needs of those cells, and the `value_test.record` of a point feasible for the group."""

    def sift(self, cells: Array, hull: Interval, table: Any, best: Array, may_cut: Array, tol: Tolerances) -> Sifted:
        """Narrows and cuts the cells, given the `table` from `evaluate` and the record of the group's `best` point."""

    def within(self, cells: Array, roots: Array) -> tuple[Array, Array]:
        """Returns the share of each cell that lies in an instance's root, and whether there is one."""

    def first_point(self, roots: Array) -> Array:
        """Returns cells that hold only the first point of each root."""
