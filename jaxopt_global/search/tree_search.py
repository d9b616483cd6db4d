"""The base of every algorithm that searches a tree on the shared pool."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.solver import Solver, State, check_capacity
from jaxopt_global.core.status import RUNNING
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.kernels.batch import folded, in_turn
from jaxopt_global.search.forest import Expander, Forest, with_node_bytes
from jaxopt_global.search.multistart import MOST_VARIABLES, Multistart
from jaxopt_global.search.pool import Pool, PoolState


class Planting(NamedTuple):
    forest: Forest
    notes: Any  # whatever `harvest` needs; by default a status that was settled before the search

    def scouted_by(self, make: Callable[[], Multistart]) -> "Planting":
        """`make` is called only once the multistart is to be compiled."""
        fits = self.forest.x.shape[-1] <= MOST_VARIABLES
        return self._replace(
            forest=dataclasses.replace(self.forest, multistart=functools.cache(make) if fits else None)
        )


class SearchState(NamedTuple):
    """For stepping by hand. `result` reads it."""

    planting: Planting
    pool: PoolState


def only_lane(status: Array, lanes: State) -> State:
    only = jax.tree.map(lambda a: a[0], lanes)
    return dataclasses.replace(only, status=jnp.where(status == RUNNING, only.status, status))


@dataclasses.dataclass(frozen=True)
class TreeSearch(Solver):
    """`max_steps` counts the nodes of each instance.

    Attributes:
        capacity: open nodes that each instance has room for, whatever the others in its batch do.
    """

    capacity: int | None = None

    def __post_init__(self) -> None:
        check_capacity(self.capacity, 1)

    @abc.abstractmethod
    def plant(self, problem: Any) -> Planting:
        """The lanes of one instance."""

    def harvest(self, problem: Any, notes: Any, lanes: State) -> State:
        """The result of one instance, from those of its lanes."""
        return only_lane(notes, lanes)

    def one_lane(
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
    ) -> Planting:
        """A single search, which is skipped if `status` is already final."""
        lane = roots, data, x, value, tol.only_if(status == RUNNING), shared, integers
        return Planting(self.forest(expander, *jax.tree.map(lambda a: a[None], lane)), status)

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
        return self.grow(problem, self.plant(problem))

    def grow(self, problem: Any, planting: Planting) -> State:
        """Under `vmap` all instances join one pool."""
        search = folded(lambda forest, shared: Pool().run(dataclasses.replace(forest, shared=shared)))
        lanes = search(dataclasses.replace(planting.forest, shared=()), planting.forest.shared)
        return self.harvest(problem, planting.notes, lanes)

    def init(self, problem: Any) -> SearchState:
        planting = self.plant(problem)
        return SearchState(planting, in_turn(Pool().init)(planting.forest))

    def step(self, problem: Any, state: SearchState) -> SearchState:
        """One round of blocks."""
        return self.advance(problem, state, jnp.int32(state.planting.forest.room.round_length))

    def advance(self, problem: Any, state: SearchState, steps: Array) -> SearchState:
        return state._replace(pool=in_turn(Pool().advance)(state.planting.forest, state.pool, steps))

    def hurried(self, state: SearchState) -> SearchState:
        return state._replace(pool=Pool().hurried(state.pool))

    def done(self, problem: Any, state: SearchState) -> Array:
        return Pool().done(state.planting.forest, state.pool)

    def unfinished(self, problem: Any, state: SearchState) -> Array:
        return ~self.done(problem, state)

    def result(self, problem: Any, state: SearchState) -> State:
        return self.harvest(problem, state.planting.notes, in_turn(Pool().result)(state.planting.forest, state.pool))
