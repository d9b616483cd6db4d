"""One stack of nodes, shared by every instance of a batch.

A step pops a block of nodes, whichever instances they belong to, expands them together and pushes the children.
Nodes keep their order, so each instance's nodes stay adjacent and the stack holds about one block a level.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.kernels.fusing import fused
from jaxopt_global.kernels.linalg import at, some, take, total
from jaxopt_global.kernels.records import record, static
from jaxopt_global.kernels.scatter import positions, scatter


class Block(NamedTuple):
    """Nodes to expand, one a column, each with the state of its instance."""

    cells: Array
    data: Any
    live: Array
    bound: Array  # inherited from the parent
    incumbent: Array
    tol: Tolerances
    shared: Any = ()


class Expansion(NamedTuple):
    children: Array  # (branches, cell size, nodes)
    alive: Array  # (branches, nodes)
    bound: Array  # holds on all the children
    lost: Array  # holds on whatever was given up without proof that it has no minimiser
    point: Array
    value: Array  # at that point; inf if it is infeasible
    fault: Array | None = None  # UNBOUNDED, NOT_CONVEX or INVALID ends the instance; otherwise MAX_STEPS


class Expander(Protocol):
    """What differs between boxes, simplices, cones and complementarity patterns."""

    @property
    def width(self) -> int:
        """Nodes in a block."""

    @property
    def branches(self) -> int:
        """Children of a node, at most."""

    @property
    def round_length(self) -> int:
        """Blocks between two reorderings."""

    def __call__(self, block: Block) -> Expansion: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forest:
    """Independent searches ("lanes"), along the leading axis of every array."""

    roots: Array  # (lanes, roots, cell size)
    data: Any
    x: Array
    value: Array
    tol: Tolerances
    expander: Expander = static()
    capacity: int = static()  # nodes that each lane can count on having room for
    shared: Any = ()  # data that all lanes read, and that are too large to copy for each node


@record
class PoolState(State):
    """Here `bound` covers only the nodes that have left the stack; `result` adds the others."""

    cells: Array  # each row ends with the node's bound
    lane: Array
    size: Array
    finder: Array  # the column of the block that last improved each lane
    blocks: Array  # expanded since the last reordering


@dataclasses.dataclass(frozen=True)
class Pool(Solver):
    def init(self, problem: Forest) -> PoolState:
        return fused(_start)(dataclasses.replace(problem, shared=()))

    def step(self, problem: Forest, state: PoolState) -> PoolState:
        popped = fused(_pop)(dataclasses.replace(problem, shared=()), state)
        push = fused(functools.partial(_push, _limit(problem), problem.expander.round_length), updates_first=True)
        state = push(state, popped, problem.expander(popped.block._replace(shared=problem.shared)))
        cells = lax.cond(state.blocks == 0, lambda: _reordered(problem, state), lambda: state.cells)
        return dataclasses.replace(state, cells=cells)

    def done(self, problem: Forest, state: PoolState) -> Array:
        return state.size == problem.expander.width

    def result(self, problem: Forest, state: PoolState) -> State:
        return fused(functools.partial(_settle, problem.expander.width))(state)

    def unfinished(self, problem: Forest, state: PoolState) -> Array:
        return ~self.done(problem, state)  # each lane's limit is applied node by node


# A lane keeps the highest code that any of its nodes reports, and a proof of unboundedness outranks the limits.
_UNBOUNDED_RANK = max(Status) + 1


def _limit(forest: Forest) -> int:
    """Lanes share the stack up to one capacity. A second one is kept for whichever lane is on top."""
    lanes, count, _ = forest.roots.shape
    return forest.expander.width + lanes * count + forest.capacity * min(lanes, 2)


def _start(forest: Forest) -> PoolState:
    (lanes, count, length), width = forest.roots.shape, forest.expander.width
    # Padding below keeps every pop in range, and padding above every push.
    rows, size = _limit(forest) + forest.expander.branches * width, width + lanes * count
    cells = lax.dynamic_update_slice(
        jnp.full((rows, length + 1), -jnp.inf, forest.roots.dtype), forest.roots.reshape(-1, length), (width, 0)
    )
    return PoolState(
        x=forest.x,
        value=forest.value,
        bound=jnp.full_like(forest.value, jnp.inf),
        status=jnp.full(lanes, Status.OPTIMAL, jnp.int32),
        steps=jnp.zeros(lanes, jnp.int32),
        cells=cells,
        lane=lax.div(jnp.clip(jnp.arange(rows, dtype=jnp.int32), width, size - 1) - width, jnp.int32(count)),
        size=jnp.int32(size),
        finder=jnp.zeros(lanes, jnp.int32),
        blocks=jnp.int32(0),
    )


def _settle(width: int, state: PoolState) -> State:
    row = jnp.arange(len(state.lane), dtype=jnp.int32)
    waiting = lax.cond(
        state.size > width,
        lambda least: scatter("min", least, state.lane, state.cells[:, -1], (row >= width) & (row < state.size)),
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
    lane: Array
    taken: Array  # removed from the stack, whether or not still worth expanding
    status: Array  # the limit that closed a node, if one did


def _pop(forest: Forest, state: PoolState) -> _Popped:
    width = forest.expander.width
    rows, lane = (lax.dynamic_slice_in_dim(a, state.size - width, width) for a in (state.cells, state.lane))
    sharing = state.size <= _limit(forest) - forest.capacity
    taken = (jnp.arange(width, dtype=jnp.int32) + state.size >= 2 * width) & (sharing | (lane == lane[-1]))
    tol, data, incumbent, lost, steps, status = jax.tree.map(
        lambda a: take(a, lane), (forest.tol, forest.data, state.value, state.bound, state.steps, state.status)
    )
    # A lane that has lost a node without any bound cannot be proved, so it only gets to look for a good point.
    hopeless = lost == -jnp.inf
    waiting = taken & (rows[:, -1] < tol.cutoff(incumbent))
    live = waiting & (steps < jnp.where(hopeless, tol.max_steps >> 6, tol.max_steps)) & (status <= Status.PRECISION)
    limit = first_status((live | ~waiting, Status.OPTIMAL), (hopeless & (steps < tol.max_steps), Status.PRECISION))
    return _Popped(
        Block(rows[:, :-1].T, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), data), live, rows[:, -1], incumbent, tol),
        lane,
        taken,
        limit,
    )


def _push(limit: int, round_length: int, state: PoolState, popped: _Popped, found: Expansion) -> PoolState:
    block, lane, taken, status = popped
    branches, _, width = found.children.shape
    column = jnp.arange(width, dtype=jnp.int32)

    better = block.live & (found.value < block.incumbent)
    value = scatter("min", state.value, lane, found.value, better)
    incumbent = take(value, lane)
    better &= found.value == incumbent
    finder = scatter("set", state.finder, lane, column, better)  # of equal points, one is written whole
    x = scatter("set", state.x, lane, found.point.T, better & (take(finder, lane) == column))

    bound = jnp.where(block.live & (found.bound > block.bound), found.bound, block.bound)
    promising = block.live & (bound < block.tol.cutoff(incumbent))
    wanted = (found.alive & promising).T
    source, count = positions(wanted.ravel())
    base = state.size - total(taken.astype(jnp.int32))
    room = limit - base
    first_dropped = jnp.where(count > room, at(source, room), branches * width)
    dropped = some(wanted & (jnp.arange(branches * width, dtype=jnp.int32).reshape(width, -1) >= first_dropped), 1)

    # Every node that leaves for good, by any route, leaves its bound behind.
    closed = jnp.where(block.live, (some(found.alive) & ~promising) | dropped, taken)
    lost = jnp.where(block.live, jnp.where(found.lost > block.bound, found.lost, block.bound), jnp.inf)
    status = jnp.where(dropped, Status.CAPACITY.value, status)
    if found.fault is not None:
        fault = jnp.where(found.fault == Status.UNBOUNDED, _UNBOUNDED_RANK, found.fault)
        status = jnp.where(block.live & (fault != RUNNING), fault, status)
    children = jnp.concatenate([found.children, jnp.broadcast_to(bound, (branches, 1, width))], 1)
    children = take(children.transpose(2, 0, 1).reshape(branches * width, -1), source)
    return PoolState(
        x=x,
        value=value,
        bound=scatter("min", state.bound, lane, jnp.minimum(jnp.where(closed, bound, jnp.inf), lost)),
        status=scatter("max", state.status, lane, status),
        steps=scatter("add", state.steps, lane, block.live.astype(jnp.int32)),
        cells=lax.dynamic_update_slice_in_dim(state.cells, children, base, 0),
        lane=lax.dynamic_update_slice_in_dim(
            state.lane, take(jnp.broadcast_to(lane[:, None], wanted.shape).ravel(), source), base, 0
        ),
        size=base + jnp.minimum(count, room),
        finder=finder,
        blocks=lax.rem(state.blocks + 1, jnp.int32(round_length)),
    )


def _reordered(forest: Forest, state: PoolState) -> Array:
    """Brings a long-running lane's lowest bounds to the top, so that depth first cannot stay in a poor region."""
    width, window = forest.expander.width, max(1, forest.capacity // 2)

    def prepare(state: PoolState) -> tuple[Array, Array, Array]:
        top, start = at(state.lane, state.size - 1), jnp.maximum(state.size - window, 0)
        cells, lane = (lax.dynamic_slice_in_dim(a, start, window) for a in (state.cells, state.lane))
        row = start + jnp.arange(window, dtype=jnp.int32)
        own = (row >= width) & (row < state.size) & (lane == top)
        count = total(own.astype(jnp.int32))
        # Best first widens the stack, so it stops while half the lane's room is left.
        due = (count > width) & (count < window) & (at(state.steps, top) >= width * forest.expander.round_length // 2)
        return due, start, jnp.where(own, -cells[:, -1], jnp.where(row < state.size, -jnp.inf, jnp.inf))

    def sort(cells: Array) -> Array:
        order = lax.sort_key_val(key, start + jnp.arange(window, dtype=jnp.int32))[1]
        return lax.dynamic_update_slice_in_dim(cells, take(cells, order), start, 0)

    due, start, key = fused(prepare)(state)
    return lax.cond(due, sort, lambda cells: cells, state.cells)
