"""Searches a large batch with cheap nodes first, and leaves to the LPs only the instances that those did not prove."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.device import most_grouped_data
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics.linalg import take, total
from jaxopt_global.numerics.scatter import positions
from jaxopt_global.search import bisect
from jaxopt_global.search.forest import Forest, Frontier, with_node_bytes
from jaxopt_global.search.groups.sieve import GroupSieve
from jaxopt_global.search.lagrangian.expander import LagrangianExpander
from jaxopt_global.search.lagrangian.groups import LagrangianGroups
from jaxopt_global.search.pool import Pool, PoolState

MOST_NODES = {1: 150, 2: 800, 3: 4000}  # of an instance, by its variables; with more variables, LPs win
_MOST_ROWS = 8
_SHARE_OF_STEPS = 16  # the try takes at most this part of an instance's limit
_BLOCKS = 32  # between two looks at how it is going
_FAILURES, _SHARE_FAILED = 8, 4  # it is given up after so many, plus this part of the instances that it has begun


def first_try(lowered: Lowered) -> "FirstTry | None":
    is_small = len(lowered.variables) in MOST_NODES and 1 < len(lowered.functions) <= 1 + _MOST_ROWS
    return FirstTry(lowered) if is_small and any(function.degree > 1 for function in lowered.functions) else None


@with_tables
class FirstTry:
    """The parts' data must start with their root box and end with the values of `lowered`."""

    def __init__(self, lowered: Lowered) -> None:
        self._size, self._data, self._expander = len(lowered.variables), len(lowered.data), LagrangianExpander(lowered)
        is_grouped = self._data <= most_grouped_data()
        self._sieve = GroupSieve(LagrangianGroups(lowered), keeps_start=False) if is_grouped else None

    def most_roots(self, forest: Forest) -> int:
        return len(forest.roots)

    def __call__(self, forest: Forest) -> Frontier:
        tried = _run_while_it_pays(self._cheap(forest))
        is_open = ~(tried.bound >= forest.tol.cutoff(tried.value)) | (tried.bound == -jnp.inf)
        part, count = positions(is_open)
        rows = take(jnp.concatenate([forest.roots[:, 0], tried.bound[:, None]], 1), part)
        return Frontier(rows, part, count, tried.x, tried.value, jnp.where(is_open, jnp.inf, tried.bound), tried.steps)

    def _cheap(self, forest: Forest) -> Forest:
        n, columns = self._size, forest.data.shape[1]
        box, values = forest.data[:, : 2 * n], forest.data[:, columns - self._data :]
        roots = jnp.concatenate([box, bisect.cut_points(Interval(*jnp.split(box, 2, 1)))], 1)[:, None]
        steps = jnp.minimum(forest.tol.max_steps // _SHARE_OF_STEPS, MOST_NODES[n])
        tol, data = dataclasses.replace(forest.tol, max_steps=steps), jnp.concatenate([box, values], 1)
        cheap = Forest(roots, data, forest.x, forest.value, tol, self._expander, None, presolve=lambda: self._sieve)
        return with_node_bytes(cheap)


def _run_while_it_pays(forest: Forest) -> State:
    def unfinished(state: PoolState) -> Array:
        begun = state.steps > 0
        failed, begun = (total(a.astype(jnp.int32)) for a in (begun & (state.status != Status.OPTIMAL), begun))
        return ~pool.done(forest, state) & (failed < _FAILURES + begun // _SHARE_FAILED)

    pool, blocks = Pool(), jnp.int32(max(_BLOCKS, 4 * len(forest.roots) // forest.room.width // _BLOCKS))
    state = lax.while_loop(unfinished, lambda state: pool.advance(forest, state, blocks)[0], pool.init(forest))
    return pool.result(forest, state)
