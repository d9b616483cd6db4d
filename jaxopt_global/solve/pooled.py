"""Runs a tree search, in which all the instances of a batch share one pool of nodes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_global.backend.device import takes_turns
from jaxopt_global.backend.mapping import merged_axes
from jaxopt_global.backend.padding import EXACT, Padding
from jaxopt_global.core.solver import State
from jaxopt_global.search.forest import Forest
from jaxopt_global.search.multistart_schedule import after_multistart
from jaxopt_global.search.pool import Pool, PoolState
from jaxopt_global.search.tree_search import Setup, searched
from jaxopt_global.solve.arguments import Mapped, Tables, part_of_plan
from jaxopt_global.solve.epochs import Epochs
from jaxopt_global.solve.runners import Host, Slice
from jaxopt_global.solve.turns import InTurns


class _Made(NamedTuple):
    """Stands in for a function that makes a value. Unlike that, it can be an argument of a stage."""

    value: Any

    def __call__(self) -> Any:
        return self.value


class Pooled:
    """Runs a `TreeSearch`. It holds the tables of a setup, and is given the arrays.

    With padding, the multistart is a stage of its own, since few searches need one.
    """

    def __init__(self, setup: Setup, padding: Padding = EXACT) -> None:
        forest, self.is_shared, self.identity = setup.forest, padding != EXACT, part_of_plan()
        self._tables = functools.partial(Tables, padding=padding, dtype=forest.roots.dtype)
        self._statics = {name: getattr(forest, name) for name in ("expander", "presolve", "multistart")}
        self.expander = self._tables(forest.expander)
        presolve: Any = forest.presolve
        multistart: Any = forest.multistart
        if self.is_shared:
            is_wanted = (
                presolve and padding.repays_presolve and forest.may_presolve(len(forest.roots) * padding.instances)
            )
            presolve, multistart = _Made(presolve()) if is_wanted else None, multistart and _Made(None)
        self._presolve, self._inline_multistart = self._tables(presolve), self._tables(multistart)
        self._multistart: Tables | None = None

    def __str__(self) -> str:
        extras = [name for name in ("presolve", "multistart") if self._statics[name]]
        return ", ".join([type(self._statics["expander"]).__name__, *extras])

    @staticmethod
    def arrays_of(setup: Setup) -> Setup:
        """Returns what is left of a setup without its tables."""
        return Setup(dataclasses.replace(setup.forest, expander=None, presolve=None, multistart=None), setup.notes)

    def whole(self, given: Setup) -> State:
        return searched(given._replace(forest=self._with_tables(given.forest)))

    def _with_tables(self, forest: Forest) -> Forest:
        return dataclasses.replace(forest, **self._statics)

    def in_slices(self, host: Host, given: Setup) -> State:
        if host.size and takes_turns(bool(jax.tree.leaves(given.forest.shared))):
            forests = Mapped(given.forest, (0,) * len(jax.tree.leaves(given.forest)))
            parts = InTurns(Pool(), 1, self._with_tables).in_slices(host, forests)
            return host.stage(_collect)(given.notes, parts)

        stage = host.for_all
        state = stage(start)(given.forest, self.expander, self._inline_multistart, self._presolve, size=host.size)
        # Whether a function has a multistart shows in the state, so the shared loop need not be told.
        tables = self.expander, None if self.is_shared else self._inline_multistart

        def one_slice(state: PoolState, steps: Any) -> Slice:
            while True:
                found, steps = stage(advance, in_place=True, waits=True)(state, steps, given, *tables, size=host.size)
                if not (self.is_shared and host.may_hold(found.is_unfinished) and host.may_hold(steps)):
                    return found
                # One step less, or a run of multistarts would never look at the clock.
                steps = host.on_each_device(np.int32(max(np.asarray(steps).min() - 1, 0)))
                resume = stage(multistart, in_place=True, waits=True)
                starts = self._multistart or host.tracing(self._made_multistart)
                state = resume(found.state, given.forest, self.expander, starts, size=host.size)

        if state.finds or not host.has_idle_cores:
            return host.loop(one_slice, state, self, Pool().timed)
        epochs = Epochs(host, one_slice, dataclasses.replace(given.forest, expander=self.expander.value))
        return host.loop(epochs, epochs.first(state), self, epochs.timed)

    def _made_multistart(self) -> Tables:
        """Makes it once. That adds nodes to the function's graph, which two threads must not do at a time."""
        self._multistart = self._multistart or self._tables(self._statics["multistart"]())
        return self._multistart


def _merged(forest: Forest, size: int | None, **tables: Any) -> Forest:
    """Returns one forest with the parts of all instances, and with its tables."""
    if size is not None:
        merge = functools.partial(merged_axes, has_outer=True, has_inner=True, outer=size, inner=forest.roots.shape[1])
        shared = jax.tree.map(lambda rows: rows[0] if rows.shape[:2] == (1, 1) else merge(rows), forest.shared)
        forest = dataclasses.replace(jax.tree.map(merge, dataclasses.replace(forest, shared=())), shared=shared)
    return dataclasses.replace(forest, **{name: part and part.value for name, part in tables.items()})


def start(forest: Forest, expander: Tables, multistart: Tables, presolve: Tables, size: int | None) -> PoolState:
    """Returns the first state of the pool."""
    return Pool().init(_merged(forest, size, expander=expander, multistart=multistart, presolve=presolve))


def advance(
    state: PoolState, steps: Array, given: Setup, expander: Tables, multistart: Tables | None, size: int | None
) -> tuple[Slice, Array]:
    """Expands up to `steps` blocks of nodes, and stops early if a multistart is due that it was not given.

    Returns:
        Where the search stands, and the unused steps.
    """
    forest = _merged(given.forest, size, expander=expander, multistart=multistart)
    state, unused = Pool().advance(forest, state, steps)
    parts = Pool().result(forest, state)
    if size is None:
        found = _collect(given.notes, parts)
    else:
        found = jax.vmap(_collect)(given.notes, jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), parts))
    return Slice(state, found, Pool().unfinished(forest, state)), unused


def multistart(state: PoolState, forest: Forest, expander: Tables, starts: Tables, size: int | None) -> PoolState:
    """Returns the state after the multistart that is due."""
    assert state.schedule
    forest = _merged(forest, size, expander=expander)
    return dataclasses.replace(state, schedule=after_multistart(forest, starts.value, state, state.schedule))


def _collect(notes: Any, parts: State) -> State:
    return notes.collect(parts)
