"""Runs a solver on a batch whose instances take turns, in slices that the host can stop between."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.device import stepped_together
from jaxopt_global.backend.memory import footprint
from jaxopt_global.backend.replay import traced_once
from jaxopt_global.core.solver import Solver
from jaxopt_global.numerics.linalg import take
from jaxopt_global.solve.arguments import Mapped, over_instances, signature
from jaxopt_global.solve.recent import recent
from jaxopt_global.solve.runners import Host, Slice


class _Turn(NamedTuple):
    number: Array
    is_new: Array  # its instances have yet to start
    state: list[Array]  # of those instances; as leaves, since its tree may hold programs, which no cache can keep
    found: Any  # of all instances, by turn


def _as_it_is(problem: Any) -> Any:
    return problem


@dataclasses.dataclass(frozen=True)
class InTurns:
    """Runs a solver that has a state for each instance. Only the states of one turn are in memory.

    Attributes:
        width: the instances of a turn. By default that is as many as suit the device.
        posed: makes the solver's problem from the arrays of an instance.
    """

    solver: Solver
    width: int | None = None
    posed: Callable[[Any], Any] = _as_it_is

    def whole(self, given: Any) -> Any:
        return self.solver.run(given)

    def in_slices(self, host: Host, given: Mapped) -> Any:
        advance = functools.partial(host.for_all(_advance, in_place=True, waits=True), search=self, size=host.size)
        first = host.for_all(_before_the_first_turn, brief=True)(given, search=self, size=host.size)
        key = self, signature(*jax.tree.flatten(given))
        return host.loop(lambda turn, steps: advance(turn, steps, given), first, key)


def _traced_init(solver: Solver, *key: Hashable) -> Callable[[Any], Any]:
    """Both stages need the first state, one of them only for its shape."""
    return traced_once(solver.init)


class _Turns:
    """Divides a batch into turns."""

    def __init__(self, search: InTurns, given: Mapped, size: int | None) -> None:
        self._given, self._posed, self._size, self.width = given, search.posed, size or 1, 1
        self.init = recent()(_traced_init, search.solver, search.posed, jax.tree.structure(given))
        if size and search.width != 1:
            self.width = stepped_together(size, footprint(lambda: over_instances(self.init, [given], size)))
        self.count = -(-self._size // self.width)

    def each(self, function: Callable[..., Any], number: Array, *rest: Any) -> Any:
        """Calls a function for each instance of that turn. The last instance of the batch fills up the last turn."""
        index = jnp.minimum(number * self.width + jnp.arange(self.width, dtype=jnp.int32), self._size - 1)
        (leaves, tree), axes = jax.tree.flatten(self._given.tree), self._given.axes
        # A forest has a single row of the data that all its instances agree on.
        own = [
            leaf if axis is None else leaf[0] if len(leaf) == 1 else take(leaf, index if self.width > 1 else index[0])
            for leaf, axis in zip(leaves, axes)
        ]

        def one(own: list[Array], rest: Any) -> Any:
            return function(self._posed(jax.tree.unflatten(tree, own)), *rest)

        return (one if self.width == 1 else jax.vmap(one, (list(axes), 0)))(own, rest)


def _before_the_first_turn(given: Mapped, search: InTurns, size: int | None) -> _Turn:
    turns, first = _Turns(search, given, size), jnp.int32(0)

    def start(problem: Any) -> tuple[Any, Any]:
        return (state := turns.init(problem)), search.solver.reported(problem, state)

    state, found = jax.eval_shape(lambda: turns.each(start, first))
    state = [jnp.zeros(shape.shape, shape.dtype) for shape in jax.tree.leaves(state)]
    found = jax.tree.map(lambda shape: jnp.zeros((turns.count, *shape.shape), shape.dtype), found)
    return _Turn(first, jnp.bool(True), state, dataclasses.replace(found, value=found.value + jnp.inf))


def _advance(turn: _Turn, steps: Array, given: Mapped, search: InTurns, size: int | None) -> Slice:
    """Takes so many steps. With none it winds up: every instance that is left starts, and reports at once."""
    turns, solver, winds_up = _Turns(search, given, size), search.solver, steps == 0
    tree = jax.tree.structure(jax.eval_shape(lambda: turns.each(turns.init, turn.number)))

    def trip(carry: tuple[_Turn, Array]) -> tuple[_Turn, Array]:
        (number, is_new, state, found), left = carry
        state = lax.cond(is_new, lambda: turns.each(turns.init, number), lambda: jax.tree.unflatten(tree, state))
        state, unused = turns.each(lambda problem, state: solver.advance(problem, state, left), number, state)
        is_over = winds_up | ~turns.each(solver.unfinished, number, state).any()
        result = turns.each(solver.reported, number, state)
        found = jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, number, 0), found, result)
        left = jnp.maximum(jnp.minimum(unused.min(), left - 1), 0)
        return _Turn(number + is_over, is_over, jax.tree.leaves(state), found), left

    turn, _ = lax.while_loop(lambda c: (c[0].number < turns.count) & (winds_up | (c[1] > 0)), trip, (turn, steps))

    def by_instance(rows: Array) -> Array:
        rows = lax.collapse(rows, 0, 2) if turns.width > 1 else rows
        return rows[0] if size is None else rows[:size]

    return Slice(turn, jax.tree.map(by_instance, turn.found), turn.number < turns.count)
