"""The stages that functions share. They see a function only through its tables.

With `mapped`, whatever belongs to an instance has a leading axis. A forest's lanes are those of all the instances.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import State
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.points import Verdict
from jaxopt_global.finish.confirm import Computed, FinalCheck, confirmed
from jaxopt_global.finish.polish_stage import budget
from jaxopt_global.finish.solve import certified
from jaxopt_global.local.polish import Polished, Start, blank, polish_on_tape
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.reuse.executables import Shared
from jaxopt_global.search.box.box_search import Parts, joined
from jaxopt_global.search.forest import Expander, Forest, Opener
from jaxopt_global.search.pool import Pool, PoolState
from jaxopt_global.search.relaxation.linear_rows import LinearRows
from jaxopt_global.search.tree_search import only_lane


class Lanes(NamedTuple):
    """The arrays of a `Forest`."""

    roots: Array
    data: Array
    x: Array
    value: Array
    tol: Tolerances


class Instance(NamedTuple):
    lower: Array
    upper: Array
    tol: Tolerances
    values: Array  # of the data
    notes: Any  # of its planting


class Candidates(NamedTuple):
    """The polished point, and the search's own."""

    found: Polished
    points: Array
    verdict: Verdict
    is_stuck: Array  # on or near a kink, or not at a regular point: the pieces of the function may do better


def _each(function: Callable[..., Any], mapped: bool) -> Callable[..., Any]:
    return jax.vmap(function) if mapped else function


@Shared
def tighten(lanes: Lanes, rows: LinearRows) -> Lanes:
    roots, data = jax.vmap(rows.tightened)(lanes.roots, lanes.data)
    return lanes._replace(roots=roots, data=data)


@Shared
def start(lanes: Lanes, expander: Expander, opener: Opener | None, capacity: int | None) -> PoolState:
    return Pool().init(Forest(*lanes, expander, capacity, opener=lambda: opener))


@functools.partial(Shared, in_place=True)
def advance(
    state: PoolState, steps: Array, lanes: Lanes, expander: Expander, notes: Any, capacity: int | None, size: int | None
) -> tuple[PoolState, State, Array]:
    """Also where each of the `size` instances stands, and whether there is more to do."""
    forest = Forest(*lanes, expander, capacity)
    state = Pool().advance(forest, state, steps)
    found = Pool().result(forest, state)
    found = found if size is None else jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), found)
    harvest = _each(joined if isinstance(notes, Parts) else only_lane, size is not None)
    return state, harvest(notes, found), ~Pool().done(forest, state)


@Shared
def polish(
    instances: Instance, states: State, expansion: TapedExpansion | None, check: FinalCheck, mapped: bool
) -> Candidates:
    def one(own: Instance, state: State) -> Candidates:
        begin = Start(state.x, own.lower, own.upper, state.bound, budget(own.tol, state), own.tol)
        found = polish_on_tape(expansion, begin, own.values) if expansion else blank(check.rows, state.x)
        points = jnp.stack([found.x, state.x])
        verdict, near_kink = check(points, own, own.values)
        return Candidates(found, points, verdict, (begin.budget > 0) & (near_kink | ~found.regular))

    return _each(one, mapped)(instances, states)


@Shared
def conclude(
    instances: Instance, states: State, found: Any, computed: Computed | None, rows: tuple[int, int], mapped: bool
) -> tuple[Solution, Polished]:
    """`found` is `Candidates` with what JAX `computed` at them, or a point that is already confirmed.

    `rows` are the numbers of inequalities and equalities. The solution's variables are still one vector.
    """

    def one(own: Instance, state: State, found: Any, computed: Computed | None) -> tuple[Solution, Polished]:
        if computed is not None:
            best = confirmed(own, found.found, found.points, found.verdict, computed, state.bound, strictly=True)
            found = best._replace(y=best.y[len(best.y) - sum(rows) :], regular=best.regular & computed.has_slopes)
        return certified(found, state, own.tol, rows), found

    return _each(one, mapped)(instances, states, found, computed)
