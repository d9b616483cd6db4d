"""The base of every algorithm that searches a tree on the shared pool."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import folded, in_turn
from jaxopt_global.backend.padding import EXACT, Padding, Workload
from jaxopt_global.core.solver import Solver, State, check_capacity
from jaxopt_global.core.status import RUNNING
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.search.forest import Expander, Forest, with_node_bytes
from jaxopt_global.search.multistart import Multistart
from jaxopt_global.search.pool import Pool, PoolState


class Notes(Protocol):
    """Holds what is known of an instance before its search. It is a pytree."""

    def collect(self, parts: State) -> State:
        """Returns the result of the instance, from those of its parts."""


class OnePart(NamedTuple):
    """Holds the status of an instance with a single part. Unless that is still running, it overrules the search's."""

    status: Array

    def collect(self, parts: State) -> State:
        only = jax.tree.map(lambda a: a[0], parts)
        return dataclasses.replace(only, status=jnp.where(self.status == RUNNING, only.status, self.status))


class Setup(NamedTuple):
    """Holds the search of one instance before its first step."""

    forest: Forest
    notes: Notes
    linear_rows: Any = None  # that have yet to tighten its root

    def with_multistart(self, make: Callable[[], Multistart]) -> "Setup":
        """Adds a multistart, for which `make` is called only once it is to be compiled."""
        return self._replace(forest=dataclasses.replace(self.forest, multistart=functools.cache(make)))

    def tightened(self) -> "Setup":
        """Returns the setup after its linear rows have done their work."""
        if self.linear_rows is None:
            return self
        roots, data = self.linear_rows.tightened(self.forest.roots[0], self.forest.data[0])
        return Setup(dataclasses.replace(self.forest, roots=roots[None], data=data[None]), self.notes)


class SearchState(NamedTuple):
    """Holds the state of a search that is stepped by hand. `result` reads it."""

    setup: Setup
    pool: PoolState


def searched(setup: Setup) -> State:
    """Runs a search to its end. Under `vmap` all instances join one pool."""
    search = folded(lambda forest, shared: Pool().run(dataclasses.replace(forest, shared=shared)))
    return setup.notes.collect(search(dataclasses.replace(setup.forest, shared=()), setup.forest.shared))


@dataclasses.dataclass(frozen=True)
class TreeSearch(Solver):
    """`max_steps` counts the nodes of each instance.

    Attributes:
        capacity: open nodes that each instance has room for, whatever the others in its batch do.
    """

    capacity: int | None = None

    def __post_init__(self) -> None:
        check_capacity(self.capacity, 1)

    @property
    def uses_pool(self) -> bool:
        return True

    @abc.abstractmethod
    def set_up(self, problem: Any) -> Setup:
        """Returns the parts of one instance, with their roots."""

    def set_up_for(self, problem: Any, workload: Workload) -> tuple[Setup, Padding]:
        """Does the same, with tables that are padded for this workload if the expander can take them as arguments."""
        return self.set_up(problem), EXACT

    def one_part(
        self,
        expander: Expander,
        roots: Array,
        data: Any,
        x: Array,
        value: Array,
        tol: Tolerances,
        status: Array,
        shared: Any = (),
        integers: Array | None = None,
    ) -> Setup:
        """A single search, which is skipped if `status` is already final."""
        part = roots, data, x, value, tol.only_if(status == RUNNING), shared, integers
        return Setup(self.forest(expander, *jax.tree.map(lambda a: a[None], part)), OnePart(status))

    def forest(
        self,
        expander: Expander,
        roots: Array,
        data: Any,
        x: Array,
        value: Array,
        tol: Tolerances,
        shared: Any = (),
        integers: Array | None = None,
    ) -> Forest:
        return with_node_bytes(Forest(roots, data, x, value, tol, expander, self.capacity, shared, integers=integers))

    def run(self, problem: Any) -> State:
        return searched(self.set_up(problem))

    def init(self, problem: Any) -> SearchState:
        setup = self.set_up(problem)
        return SearchState(setup, in_turn(Pool().init)(setup.forest))

    def step(self, problem: Any, state: SearchState) -> SearchState:
        """Expands one round of blocks."""
        blocks = jnp.int32(state.setup.forest.room.round_length)
        return state._replace(pool=in_turn(Pool().advance)(state.setup.forest, state.pool, blocks)[0])

    def done(self, problem: Any, state: SearchState) -> Array:
        return Pool().done(state.setup.forest, state.pool)

    def unfinished(self, problem: Any, state: SearchState) -> Array:
        return ~self.done(problem, state)

    def result(self, problem: Any, state: SearchState) -> State:
        return state.setup.notes.collect(in_turn(Pool().result)(state.setup.forest, state.pool))
