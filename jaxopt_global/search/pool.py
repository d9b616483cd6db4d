"""One stack of nodes, shared by every instance of a batch.

A step pops a block of nodes, whichever instances they belong to, expands them together and pushes the children.
Nodes keep their order, so each instance's nodes stay adjacent and the stack holds about one block a level.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.device import Room
from jaxopt_global.backend.fusing import computed_once, fused
from jaxopt_global.backend.records import choose, record
from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.numerics.linalg import at, some, take, total
from jaxopt_global.numerics.loops import in_rounds
from jaxopt_global.numerics.scatter import scatter
from jaxopt_global.search.finds import Finds, no_finds, recorded
from jaxopt_global.search.forest import Block, Expansion, Forest, Frontier, Given, block_of, expanded, packed
from jaxopt_global.search.multistart_schedule import (
    MultistartSchedule,
    after_block,
    after_multistart,
    empty_schedule,
    timed,
)
from jaxopt_global.search.ordering import reordered, reordered_near_top


@record
class PoolState(State):
    """Here `bound` covers only the nodes that have left the stack; `result` adds the others."""

    cells: Array  # each row ends with the node's bound
    part: Array
    size: Array
    blocks: Array  # expanded since the last reordering
    schedule: MultistartSchedule | None
    finds: Finds | None


@record
class Listed(State):
    """The result of a search for every solution. Its `value` is a ceiling on the keys that count."""

    finds: Finds


@dataclasses.dataclass(frozen=True)
class Pool(Solver):
    def init(self, problem: Forest) -> PoolState:
        start = functools.partial(_start, problem.room.width, _rows(problem), problem.multistart is not None)
        state = fused(start)(problem.frontier())
        return dataclasses.replace(state, finds=no_finds(problem.x, problem.slots)) if problem.slots else state

    def step(self, problem: Forest, state: PoolState) -> PoolState:
        return self.advance(problem, state, jnp.int32(1))[0]

    def advance(self, problem: Forest, state: PoolState, steps: Array | None) -> tuple[PoolState, Array]:
        """Expands at most that many blocks, or all of them. It pauses for a multistart that is left to the caller."""
        multistart: Any = problem.multistart() if problem.multistart else None

        def unfinished(carry: tuple[Array, PoolState]) -> Array:
            going = ~self.done(problem, carry[1])
            return going if steps is None else going & (carry[0] < steps)

        def until_a_pause(carry: tuple[Array, PoolState]) -> tuple[Array, PoolState]:
            with jax.named_scope(f"blocks_of_{problem.room.width}"):  # for profiles
                return in_rounds(
                    lambda carry: unfinished(carry) & ~_pauses(problem, carry[1]),
                    lambda carry: (carry[0] + 1, _after_block(problem, carry[1])),
                    lambda carry: _ends_round(problem, carry[1]),
                    lambda carry: (carry[0], _after_round(problem, carry[1])),
                    carry,
                )

        # The multistart has a loop of its own, since XLA copies every part's history around its condition.
        def past_a_pause(carry: tuple[Array, PoolState]) -> tuple[Array, PoolState]:
            taken, state = until_a_pause(carry)
            descend = functools.partial(after_multistart, problem, multistart, state)
            is_due = _pauses(problem, state) & unfinished((taken, state))  # it takes a step, like a block
            schedule = lax.cond(is_due, descend, lambda schedule: schedule, state.schedule)
            return taken + is_due, dataclasses.replace(state, schedule=schedule)

        first = jnp.int32(0), state
        taken, state = lax.while_loop(unfinished, past_a_pause, first) if multistart else until_a_pause(first)
        return state, jnp.int32(0) if steps is None else jnp.maximum(steps - taken, 0)

    def timed(self, state: PoolState, seconds: float, hurries: bool) -> PoolState:
        """Returns the state of a run with a time limit, in which a step of the multistart may take so many seconds.

        One that `hurries` is to find a good point before the limit stops it.
        """
        return dataclasses.replace(state, schedule=state.schedule and timed(state.schedule, seconds, hurries))

    def run(self, problem: Forest) -> State:
        """Each part's limit on steps is applied node by node."""
        return self.result(problem, self.advance(problem, self.init(problem), None)[0])

    def done(self, problem: Forest, state: PoolState) -> Array:
        is_empty = state.size == problem.room.width
        return is_empty & ~(state.schedule.is_due | state.schedule.is_probing) if state.schedule else is_empty

    def unfinished(self, problem: Forest, state: PoolState) -> Array:
        return ~self.done(problem, state)

    def reported(self, problem: Forest, state: PoolState) -> State:
        return self.result(problem, state)

    def result(self, problem: Forest, state: PoolState) -> State:
        found = fused(functools.partial(_results, problem.room.width))(dataclasses.replace(state, finds=None))
        return Listed(**vars(found), finds=state.finds) if state.finds else found


def _after_block(forest: Forest, state: PoolState) -> PoolState:
    limit = len(state.part) - forest.expander.branches * forest.room.width
    finds, state = state.finds, dataclasses.replace(state, finds=None)
    popped = fused(functools.partial(_pop, forest.room, limit))(forest.given, state, finds and finds.doubts)

    def push(
        state: PoolState, popped: _Popped, found: Expansion, schedule: MultistartSchedule | None
    ) -> tuple[PoolState, Any]:
        state = _push(limit, forest.room.round_length, state, popped, found)
        state = dataclasses.replace(state, cells=reordered_near_top(forest.room, state))
        return state, schedule and after_block(schedule, forest.expander.patience, state, popped.part, popped.block.tol)

    schedule, found = state.schedule, expanded(forest, popped.block, popped.part)
    if finds:
        finds, found = fused(_record, updates_first=True)(finds, popped, found)
    state, news = fused(push, updates_first=True)(dataclasses.replace(state, schedule=None), popped, found, schedule)
    return dataclasses.replace(state, schedule=schedule._replace(**news) if schedule else None, finds=finds)


def _ends_round(forest: Forest, state: PoolState) -> Array:
    return (state.blocks == 0) | (state.size == forest.room.width)


def _after_round(forest: Forest, state: PoolState) -> PoolState:
    cells = lax.cond(state.blocks == 0, functools.partial(reordered, forest.room), lambda _: state.cells, state)
    return dataclasses.replace(state, cells=cells)


def _pauses(forest: Forest, state: PoolState) -> Array:
    """Says whether a multistart comes next. One that serves many parts at once waits for the end of the round."""
    if not state.schedule:
        return jnp.bool(False)
    is_due = state.schedule.is_due & ~state.schedule.is_probing
    return is_due if forest.room.multistarts == 1 else is_due & _ends_round(forest, state)


# A part keeps the highest code that any of its nodes reports, and a proof of unboundedness outranks the limits.
_UNBOUNDED_RANK = max(Status) + 1


def _rows(forest: Forest) -> int:
    """Above the rows of the stack that the parts share, one capacity is kept for whichever part is on top.

    Padding below keeps every pop in range, and padding above every push.
    """
    room = forest.room
    nodes = forest.most_roots + room.shared * (len(forest.roots) > 1) + room.capacity
    return room.width + nodes + forest.expander.branches * room.width


def _start(width: int, rows: int, has_multistart: bool, frontier: Frontier) -> PoolState:
    padding = width, rows - width - len(frontier.rows)
    return PoolState(
        x=frontier.x,
        value=frontier.value,
        bound=frontier.bound,
        status=jnp.full_like(frontier.steps, Status.OPTIMAL),
        steps=frontier.steps,
        cells=jnp.pad(frontier.rows, (padding, (0, 0)), constant_values=-jnp.inf),
        part=jnp.pad(frontier.part, padding),
        size=width + frontier.size,
        blocks=jnp.int32(0),
        schedule=empty_schedule(frontier.x, width, frontier.rows.shape[1] - 1) if has_multistart else None,
        finds=None,
    )


def _results(width: int, state: PoolState) -> State:
    row = jnp.arange(len(state.part), dtype=jnp.int32)
    part = jnp.where(row < state.size, state.part, len(state.bound) - 1)  # sorted
    waiting = lax.cond(
        state.size > width,
        lambda least: scatter("min", least, part, state.cells[:, -1], (row >= width) & (row < state.size)),
        lambda least: least,
        jnp.full_like(state.bound, jnp.inf),
    )
    bound = jnp.minimum(state.bound, waiting)
    status = first_status(
        (state.status == _UNBOUNDED_RANK, Status.UNBOUNDED),
        (state.status != Status.OPTIMAL, state.status),
        (waiting < jnp.inf, Status.MAX_STEPS),
        (bound == jnp.inf, Status.INFEASIBLE),
        default=Status.OPTIMAL,
    )
    return State(x=state.x, value=state.value, bound=bound, status=status, steps=state.steps)


class _Popped(NamedTuple):
    block: Block
    part: Array
    taken: Array  # removed from the stack, whether or not still worth expanding
    is_probing: Array  # the block came from the multistart instead
    status: Array  # the limit that closed a node, if one did


def _pop(room: Room, limit: int, given: Given, state: PoolState, doubts: Array | None) -> _Popped:
    width = room.width
    rows, part = (lax.dynamic_slice_in_dim(a, state.size - width, width) for a in (state.cells, state.part))
    sharing = state.size <= limit - room.capacity
    taken = (jnp.arange(width, dtype=jnp.int32) + state.size >= 2 * width) & (sharing | (part == part[-1]))
    is_probing, probed = jnp.bool(False), jnp.bool(False)
    if state.schedule:
        is_probing, probed = state.schedule.is_probing, state.schedule.is_probing & state.schedule.probes.live
        (rows, part), taken = choose(is_probing, state.schedule.probes[:2], (rows, part)), taken & ~is_probing
    incumbent, lost, steps, status = (take(a, part) for a in (state.value, state.bound, state.steps, state.status))
    block = block_of(given, rows, part, taken, incumbent)
    tol = block.tol.after(steps, incumbent, lost)
    # A part that has lost a node without any bound cannot be proved, so it only gets to look for a good point.
    hopeless = lost == -jnp.inf
    waiting = taken & (rows[:, -1] < tol.cutoff(incumbent))
    live = waiting & (steps < jnp.where(hopeless, tol.max_steps >> 6, tol.max_steps)) & (status <= Status.PRECISION)
    closed_by = first_status((live | ~waiting, Status.OPTIMAL), (hopeless & (steps < tol.max_steps), Status.PRECISION))
    doubts = None if doubts is None else take(doubts, part)
    block = block._replace(live=live | probed, tol=tol, steps=steps, doubts=doubts)
    return _Popped(block, part, taken, is_probing, closed_by)


def _record(finds: Finds, popped: _Popped, found: Expansion) -> tuple[Finds, Expansion]:
    block, part, find = popped.block, popped.part, found.find
    assert find
    finds = recorded(finds, part, find._replace(found=block.live & find.found), block.incumbent)
    return finds, found._replace(value=jnp.minimum(found.value, take(finds.enough, part)), find=None)


def _push(limit: int, round_length: int, state: PoolState, popped: _Popped, found: Expansion) -> PoolState:
    block, part, taken, is_probing, status = popped
    branches, _, width = found.children.shape

    better = block.live & (found.value < block.incumbent)
    value = scatter("min", state.value, part, found.value, better)
    incumbent = take(value, part)
    x = scatter("set", state.x, part, found.point.T, better & (found.value == incumbent))

    block = block._replace(live=block.live & ~is_probing)
    bound = jnp.where(block.live & (found.bound > block.bound), found.bound, block.bound)
    promising, alive = computed_once((block.live & (bound < block.tol.cutoff(incumbent)), found.alive))
    wanted = (alive & promising).T
    children, owner, source, count = packed(found.children, bound, part, wanted)
    base = state.size - total(taken.astype(jnp.int32))
    room = limit - base
    first_dropped = jnp.where(count > room, at(source, room), branches * width)
    dropped = some(wanted & (jnp.arange(branches * width, dtype=jnp.int32).reshape(width, -1) >= first_dropped), 1)

    # Every node that leaves for good, by any route, leaves its bound behind.
    closed = jnp.where(block.live, (some(alive) & ~promising) | dropped, taken)
    lost = jnp.where(block.live, jnp.where(found.lost > block.bound, found.lost, block.bound), jnp.inf)
    status = jnp.where(dropped, Status.CAPACITY.value, status)
    if found.fault is not None:
        fault = jnp.where(found.fault == Status.UNBOUNDED, _UNBOUNDED_RANK, found.fault)
        status = jnp.where(block.live & (fault != RUNNING), fault, status)
    return PoolState(
        x=x,
        value=value,
        bound=scatter("min", state.bound, part, jnp.minimum(jnp.where(closed, bound, jnp.inf), lost)),
        status=scatter("max", state.status, part, status, status != Status.OPTIMAL),
        steps=scatter("add", state.steps, part, block.live.astype(jnp.int32)),
        cells=lax.dynamic_update_slice_in_dim(state.cells, children, base, 0),
        part=lax.dynamic_update_slice_in_dim(state.part, owner, base, 0),
        size=base + jnp.minimum(count, room),
        blocks=lax.rem(state.blocks + 1, jnp.int32(round_length)),
        schedule=None,
        finds=None,
    )
