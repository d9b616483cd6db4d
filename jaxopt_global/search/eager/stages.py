"""The stages that functions share. They see a function only through its tables.

With `mapped`, whatever belongs to an instance has a leading axis. A forest's lanes are those of all the instances.
"""

import dataclasses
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
from jaxopt_global.finish.polish_stage import start_of
from jaxopt_global.finish.solve import certified
from jaxopt_global.local.polish import Polished, Start, blank, polish_on_tape, with_second_try
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.local.taped_pieces import OnTapes, polish_on_tapes
from jaxopt_global.reuse.executables import Shared
from jaxopt_global.search.box.box_search import harvested
from jaxopt_global.search.forest import Expander, Forest, Opener
from jaxopt_global.search.multistart import Multistart
from jaxopt_global.search.pool import Pool, PoolState
from jaxopt_global.search.relaxation.linear_rows import LinearRows
from jaxopt_global.search.scouting import scouted


class Lanes(NamedTuple):
    """The arrays of a `Forest`."""

    roots: Array
    data: Array
    x: Array
    value: Array
    tol: Tolerances
    integers: Array | None

    def forest(self, expander: Expander, capacity: int | None, **more: Any) -> Forest:
        return Forest(**self._asdict(), expander=expander, capacity=capacity, **more)


class Instance(NamedTuple):
    lower: Array
    upper: Array
    tol: Tolerances
    integers: Array | None
    values: Array  # of the data
    notes: Any  # of its planting


class Candidates(NamedTuple):
    """The polished point, and the search's own."""

    found: Polished
    points: Array
    verdict: Verdict
    is_stuck: Array  # on or near a switch, or not at a regular point: the pieces of the function may do better


def _each(function: Callable[..., Any], mapped: bool) -> Callable[..., Any]:
    return jax.vmap(function) if mapped else function


@Shared
def tighten(lanes: Lanes, rows: LinearRows) -> Lanes:
    roots, data = jax.vmap(rows.tightened)(lanes.roots, lanes.data)
    return lanes._replace(roots=roots, data=data)


@Shared
def start(lanes: Lanes, expander: Expander, opener: Opener | None, capacity: int | None, scouts: bool) -> PoolState:
    multistart = _left_to_the_host if scouts else None
    return Pool().init(lanes.forest(expander, capacity, opener=lambda: opener, multistart=multistart))


def _left_to_the_host() -> None:
    """Few searches need a multistart, so it is a stage of its own."""


@functools.partial(Shared, in_place=True)
def advance(
    state: PoolState, steps: Array, lanes: Lanes, expander: Expander, notes: Any, capacity: int | None, size: int | None
) -> tuple[PoolState, State, Array, Array]:
    """Also where each of the `size` instances stands, whether there is more to do, and the steps that are left.

    It stops early if a multistart is due.
    """
    forest = lanes.forest(expander, capacity)
    taken, state = Pool().counted(forest, state, steps)
    found = Pool().result(forest, state)
    found = found if size is None else jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), found)
    return state, _each(harvested, size is not None)(notes, found), ~Pool().done(forest, state), steps - taken


@functools.partial(Shared, in_place=True)
def scout(
    state: PoolState, lanes: Lanes, expander: Expander, multistart: Multistart, capacity: int | None
) -> PoolState:
    assert state.scouting
    return dataclasses.replace(
        state, scouting=scouted(lanes.forest(expander, capacity), multistart, state, state.scouting)
    )


@Shared
def polish(
    instances: Instance, states: State, expansion: TapedExpansion | None, check: FinalCheck, mapped: bool
) -> Candidates:
    def one(own: Instance, state: State) -> Candidates:
        begin = start_of(own, state)
        found = polish_on_tape(expansion, begin, own.values) if expansion else blank(check.rows, state.x)
        return _checked(found, own, begin, check)

    return _each(one, mapped)(instances, states)


@Shared
def cross_kinks(
    instances: Instance, states: State, tried: Candidates, pieces: OnTapes, check: FinalCheck, mapped: bool
) -> Candidates:
    """Polishes again where `polish` is stuck."""

    def one(own: Instance, state: State, tried: Candidates, data: Array) -> Candidates:
        begin, on_pieces = start_of(own, state), functools.partial(polish_on_tapes, pieces.tapes, data=data)
        return _checked(with_second_try(tried.found, tried.is_stuck, begin, on_pieces), own, begin, check)

    return _each(one, mapped)(instances, states, tried, pieces.data)


def _checked(found: Polished, own: Instance, begin: Start, check: FinalCheck) -> Candidates:
    points = jnp.stack([found.x, begin.x])
    verdict, near_switch = check(points, own, own.values)
    return Candidates(found, points, verdict, (begin.budget > 0) & (near_switch | ~found.regular))


@Shared
def conclude(
    instances: Instance, states: State, candidates: Candidates, computed: Computed, rows: tuple[int, int], mapped: bool
) -> tuple[Solution, Polished]:
    """`rows` are the numbers of inequalities and equalities. The solution's variables are still one vector."""

    def one(own: Instance, state: State, candidates: Candidates, computed: Computed) -> tuple[Solution, Polished]:
        best = confirmed(own, *candidates[:3], computed, state.bound, strictly=True)
        best = best._replace(y=unpadded_multipliers(best, sum(rows)), regular=best.regular & computed.has_slopes)
        return certified(best, state, own.tol, rows), best

    return _each(one, mapped)(instances, states, candidates, computed)


def unpadded_multipliers(found: Polished, constraints: int) -> Array:
    return found.y[len(found.y) - constraints - len(found.piece.watched) :]
