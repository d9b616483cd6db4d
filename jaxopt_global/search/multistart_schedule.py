"""Decides which parts get a multistart, and hands its points to the expander.

A part gets a round of it once its search has lasted a while, and again whenever that length doubles. So does one
that a limit stops sooner. Each point of the search that beats the round is descended from too, even if it has been
replaced by then. The starts of a round never depend on the search, so a longer search has the points of a shorter one.
A point counts only once the expander has proved its value, in a block of `Probes`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.device import follows_top_part
from jaxopt_global.backend.fusing import fused, stored
from jaxopt_global.backend.records import choose, overwritten
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.numerics.linalg import at, one_hot, smallest, some, take
from jaxopt_global.numerics.scatter import positions
from jaxopt_global.search.forest import Forest, shared_by
from jaxopt_global.search.multistart import GENERATIONS, STARTS, Multistart, Point, generation

_DESCENTS = 8  # from the search's own points, for each round; a function that falls for ever would ask for no end


class Probes(NamedTuple):
    """A block of nodes around single points. They cover nothing, and leave neither bounds nor children."""

    rows: Array
    part: Array
    live: Array


class History(NamedTuple):
    """Holds what the multistart has done for each part."""

    generations: Array
    descents: Array
    seen: Array  # the least value that it has descended to or from


class Trail(NamedTuple):
    """Holds the latest incumbents of the part on top of the stack, one a row. The first row is left free."""

    part: Array
    points: Point
    length: Array


class MultistartSchedule(NamedTuple):
    history: History
    record: Point  # of each part's generations
    seconds: Array  # that a generation may take; finite only under a time limit
    is_hurried: Array  # time is running out
    is_due: Array  # some part may be
    is_probing: Array  # the next block is
    probes: Probes
    trail: Trail


def empty_schedule(x: Array, width: int, cell_size: int) -> MultistartSchedule:
    nothing, never, no = jnp.full(len(x), jnp.inf, x.dtype), jnp.zeros(len(x), jnp.int32), jnp.bool(False)
    probes = Probes(jnp.zeros((width, cell_size + 1), x.dtype), jnp.zeros(width, jnp.int32), jnp.zeros(width, bool))
    rows = Point(jnp.zeros((STARTS, x.shape[1]), x.dtype), jnp.full(STARTS, jnp.inf, x.dtype))
    trail = Trail(jnp.int32(0), rows, jnp.int32(0))
    history = History(never, never, nothing)
    return MultistartSchedule(history, Point(x, nothing), jnp.float32(jnp.inf), no, no, no, probes, trail)


def timed(schedule: MultistartSchedule, seconds: float, hurries: bool) -> MultistartSchedule:
    """Returns a schedule whose generations take at most so long. If it `hurries`, the first round is due now."""
    schedule = schedule._replace(seconds=jnp.full_like(schedule.seconds, seconds))
    if not hurries:
        return schedule
    return schedule._replace(is_hurried=jnp.ones_like(schedule.is_due), is_due=jnp.ones_like(schedule.is_due))


def retired(schedule: MultistartSchedule) -> MultistartSchedule:
    """Returns a schedule on the host that is never due, for a pool that leaves the multistarts to another."""
    generations, descents, seen = schedule.history
    history = History(np.full_like(generations, 30 * GENERATIONS), descents, np.full_like(seen, -np.inf))  # type: ignore[arg-type]
    return schedule._replace(history=history, is_due=np.False_, is_probing=np.False_)  # type: ignore[arg-type]


def after_block(
    schedule: MultistartSchedule, patience: int, state: State, part: Array, tol: Tolerances
) -> dict[str, Any]:
    """Returns the fields that change after a block. Only the parts of that block can have become due."""
    own = jax.tree.map(lambda a: take(a, part), (schedule.history, state.value, state.steps, state.status))
    owed, improved = _needs(patience, schedule.is_hurried, tol, *own)
    trail = schedule.trail
    if follows_top_part():
        trail = _extended(trail, state, part[-1], jax.tree.map(lambda a: a[-1], tol))
    return {"is_due": schedule.is_due | some(owed | improved), "is_probing": jnp.bool(False), "trail": trail}


def _extended(trail: Trail, state: State, part: Array, tol: Tolerances) -> Trail:
    values, value = jnp.where(trail.part == part, trail.points.value, jnp.inf), at(state.value, part)
    is_new = stored(value < smallest(values) - tol.allowed_gap(value))
    here = one_hot(1 + trail.length % (STARTS - 1), STARTS) & is_new
    points = Point(jnp.where(here[:, None], at(state.x, part), trail.points.x), jnp.where(here, value, values))
    return Trail(part, points, trail.length + is_new)


def _needs(
    patience: int, is_hurried: Array, tol: Tolerances, history: History, value: Array, steps: Array, status: Array
) -> tuple[Array, Array]:
    """Says whether a part is owed a generation, and whether it has a new point to descend from."""
    is_stopped = (is_hurried | ((status >= Status.MAX_STEPS) & (status <= Status.PRECISION))) & (tol.max_steps > 0)
    rounds = history.generations // GENERATIONS
    owed = (steps >> rounds >= patience) | (is_stopped & (rounds == 0))
    return owed, (history.descents < _DESCENTS * rounds) & (value < history.seen - tol.allowed_gap(value))


def after_multistart(
    forest: Forest, multistart: Multistart, state: State, schedule: MultistartSchedule
) -> MultistartSchedule:
    """Runs a generation or a descent for as many due parts as there is room for, and returns the new schedule."""
    parts = len(state.value)
    count = min(forest.room.multistarts, parts)

    def choose_parts(*standing: Any) -> tuple[Array, Array, Array]:
        owed, improved = _needs(forest.expander.patience, *standing)
        order, due = positions(owed | improved)
        is_real = jnp.arange(count, dtype=jnp.int32) < due
        part = jnp.where(is_real, order[:count], parts - 1)
        return part, take(owed, part), is_real

    def one(part: Array, is_owed: Array) -> tuple[History, Point, Array, Array]:
        own = forest.given, state.x, state.value, schedule.record, schedule.history
        given, x, value, record, past = jax.tree.map(lambda a: take(a, part), own)
        trail, is_first = schedule.trail, np.arange(STARTS) == 0
        unseen = is_first | ((trail.part == part) & (trail.points.value < past.seen))
        found = jnp.where(is_first, x[:, None], trail.points.x.T)
        starts = jnp.where(is_owed, fused(generation)(given.data, record, past.generations), found)
        best = multistart(given, shared_by(forest, part), starts, is_owed | unseen, is_owed, schedule.seconds)
        seen = jnp.minimum(jnp.where(is_owed, past.seen, value), best.value)
        history = History(past.generations + is_owed, past.descents + ~is_owed, seen)
        record = choose(is_owed & (best.value < record.value), best, record)
        return history, record, forest.expander.cell_around(best.x, given.data), best.value < value

    standing = schedule.is_hurried, forest.tol, schedule.history, state.value, state.steps, state.status
    part, is_owed, is_real = fused(choose_parts)(*standing)
    history, record, cells, is_better = _for_each(one, part, is_owed)
    history, record = overwritten(schedule[:2], jnp.where(is_real, part, parts), (history, record))
    probes = _probes(forest.room.width, cells, part, is_real & is_better)
    return schedule._replace(
        history=history, record=record, is_due=is_real[0], is_probing=some(probes.live), probes=probes
    )


def _probes(width: int, cells: Array, part: Array, live: Array) -> Probes:
    idle, rows = (0, width - len(part)), jnp.pad(cells, ((0, 0), (0, 1)), constant_values=-jnp.inf)
    return Probes(jnp.pad(rows, (idle, (0, 0)), "edge"), jnp.pad(part, idle, "edge"), jnp.pad(live, idle))


def _for_each(function: Any, *rows: Array) -> Any:
    """A CPU takes one part at a time, and its routines cannot be mapped."""
    if len(rows[0]) > 1:
        return jax.vmap(function)(*rows)
    return jax.tree.map(lambda a: a[None], function(*(row[0] for row in rows)))
