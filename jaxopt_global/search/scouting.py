"""Decides which lanes get a multistart, and hands its points to the expander.

A lane gets a round of it once its search has lasted a while, and again whenever that length doubles. So does one
that a limit stops sooner. From then on, each better point that the search finds is descended from too. The starts
of a round never depend on the search, so a longer search has all the points of a shorter one.
A point counts only once the expander has proved its value, in a block of `Probes`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.kernels.fusing import fused
from jaxopt_global.kernels.linalg import some, take
from jaxopt_global.kernels.records import choose, overwritten
from jaxopt_global.kernels.scatter import positions
from jaxopt_global.search.forest import Forest, shared_by
from jaxopt_global.search.multistart import GENERATIONS, Multistart, Point


class Probes(NamedTuple):
    """A block of nodes around single points. They cover nothing, and leave neither bounds nor children."""

    rows: Array
    lane: Array
    live: Array


class Scouting(NamedTuple):
    generations: Array  # of each lane, so far
    seen: Array  # the least value that it has descended to or from
    record: Point  # of its generations
    is_hurried: Array  # time is running out
    is_due: Array  # some lane may be
    is_probing: Array  # the next block is
    probes: Probes

    @property
    def is_busy(self) -> Array:
        return self.is_due | self.is_probing


def unscouted(x: Array, width: int, cell_size: int) -> Scouting:
    nothing = jnp.full(len(x), jnp.inf, x.dtype)
    probes = Probes(jnp.zeros((width, cell_size + 1), x.dtype), jnp.zeros(width, jnp.int32), jnp.zeros(width, bool))
    no = jnp.bool(False)
    return Scouting(jnp.zeros(len(x), jnp.int32), nothing, Point(x, nothing), no, no, no, probes)


def after_block(scouting: Scouting, patience: int, state: State, lane: Array, tol: Tolerances) -> dict[str, Array]:
    """The fields that change. Only the lanes of that block can have become due."""
    own = (take(a, lane) for a in (scouting.generations, scouting.seen, state.value, state.steps, state.status))
    is_due = scouting.is_due | some(jnp.logical_or(*_needs(patience, scouting.is_hurried, tol, *own)))
    return {"is_due": is_due, "is_probing": jnp.bool(False)}


def hurried(scouting: Scouting) -> Scouting:
    return scouting._replace(is_hurried=jnp.ones_like(scouting.is_due), is_due=jnp.ones_like(scouting.is_due))


def _needs(patience: int, is_hurried: Array, tol: Tolerances, *own: Array) -> tuple[Array, Array]:
    """Whether a lane is owed a generation, and whether it has a new point to descend from."""
    generations, seen, value, steps, status = own
    is_stopped = (is_hurried | ((status >= Status.MAX_STEPS) & (status <= Status.PRECISION))) & (tol.max_steps > 0)
    rounds = generations // GENERATIONS
    owed = (steps >> rounds >= patience) | (is_stopped & (rounds == 0))
    return owed, (rounds > 0) & (value < seen - tol.allowed_gap(value))


def scouted(forest: Forest, multistart: Multistart, state: State, scouting: Scouting) -> Scouting:
    """After one generation for as many due lanes as a block has room for."""
    width, lanes = forest.room.width, len(state.value)
    count = min(forest.room.scouted, lanes)

    def choose_lanes(*own: Any) -> tuple[Array, Array, Array]:
        owed, improved = _needs(forest.expander.patience, *own)
        order, due = positions(owed | improved)
        lane = jnp.where(jnp.arange(count, dtype=jnp.int32) < due, order[:count], lanes - 1)
        return lane, take(owed, lane), due

    def one(lane: Array, whole: Array) -> tuple[Point, Point, Array]:
        own = forest.data, forest.tol, state.x, scouting.record, scouting.generations
        data, tol, incumbent, record, generation = jax.tree.map(lambda a: take(a, lane), own)
        best = multistart(data, shared_by(forest, lane), tol, incumbent, record, generation, whole)
        record = choose(whole & (best.value < record.value), best, record)
        return best, record, forest.expander.cell_around(best.x, data)

    own = scouting.generations, scouting.seen, state.value, state.steps, state.status
    lane, whole, due = fused(choose_lanes)(scouting.is_hurried, forest.tol, *own)
    best, record, cells = _for_each(one, lane, whole)
    is_real, value = jnp.arange(count, dtype=jnp.int32) < due, take(state.value, lane)
    seen = jnp.minimum(jnp.where(whole, take(scouting.seen, lane), value), best.value)
    learnt = take(scouting.generations, lane) + whole, seen, record
    idle = 0, width - count
    probes = Probes(
        jnp.pad(jnp.pad(cells, (idle, (0, 0)), "edge"), ((0, 0), (0, 1)), constant_values=-jnp.inf),
        jnp.pad(lane, idle, "edge"),
        jnp.pad(is_real & (best.value < value), idle),
    )
    generations, seen, record = overwritten(scouting[:3], jnp.where(is_real, lane, lanes), learnt)
    return Scouting(generations, seen, record, scouting.is_hurried, due > 0, some(probes.live), probes)


def _for_each(function: Any, *rows: Array) -> Any:
    """A CPU takes one lane at a time, and its routines cannot be mapped."""
    if len(rows[0]) > 1:
        return jax.vmap(function)(*rows)
    return jax.tree.map(lambda a: a[None], function(*(row[0] for row in rows)))
