"""One stack of nodes, shared by every instance of a batch.

A step pops a block of nodes, whichever instances they belong to, expands them together and pushes the children.
Nodes keep their order, so each instance's nodes stay adjacent and the stack holds about one block a level.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.core.records import record, static
from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.core.tolerances import Tolerances


class Block(NamedTuple):
    """Nodes to expand, one a column, each with the state of its instance."""

    cells: Array
    data: Array
    live: Array
    bound: Array  # inherited from the parent
    incumbent: Array
    tol: Tolerances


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

    round_length: int  # blocks between two reorderings

    def block_width(self, lanes: int) -> int: ...

    def __call__(self, block: Block) -> Expansion: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forest:
    """Independent searches ("lanes"), along the leading axis of every array."""

    roots: Array  # (lanes, roots, cell size)
    data: Array
    x: Array
    value: Array
    tol: Tolerances
    expander: Expander = static()
    capacity: int = static()  # nodes that each lane can count on having room for


@record
class PoolState(State):
    """Here `bound` covers only the nodes that have left the stack; `result` adds the others."""

    cells: Array  # each row ends with the node's bound
    lane: Array
    size: Array
    finder: Array  # the column of the block that last improved each lane


@dataclasses.dataclass(frozen=True)
class Pool(Solver):
    def init(self, problem: Forest) -> PoolState:
        lanes, count, length = problem.roots.shape
        roots = jnp.pad(problem.roots.reshape(-1, length), ((0, 0), (0, 1)), constant_values=-jnp.inf)
        # Padding below keeps every pop in range, and padding above every push.
        width = _width(problem)
        padding = (width, _limit(problem) - width - len(roots) + (length + 2) * width)
        return PoolState(
            x=problem.x,
            value=problem.value,
            bound=jnp.full_like(problem.value, jnp.inf),
            status=jnp.full(lanes, Status.OPTIMAL, jnp.int32),
            steps=jnp.zeros(lanes, jnp.int32),
            cells=jnp.pad(roots, (padding, (0, 0))),
            lane=jnp.pad(jnp.repeat(jnp.arange(lanes, dtype=jnp.int32), count), padding),
            size=jnp.int32(width + len(roots)),
            finder=jnp.zeros(lanes, jnp.int32),
        )

    def done(self, problem: Forest, state: PoolState) -> Array:
        return state.size == _width(problem)

    def step(self, problem: Forest, state: PoolState) -> PoolState:
        length = problem.expander.round_length
        _, state = lax.while_loop(
            lambda carry: (carry[0] < length) & ~self.done(problem, carry[1]),
            lambda carry: (carry[0] + 1, _expand_block(problem, carry[1])),
            (jnp.int32(0), state),
        )
        return _reorder(problem, state)

    def result(self, problem: Forest, state: PoolState) -> State:
        row = jnp.arange(len(state.lane))
        waiting = (row >= _width(problem)) & (row < state.size)
        least = jnp.full_like(state.bound, jnp.inf).at[state.lane].min(jnp.where(waiting, state.cells[:, -1], jnp.inf))
        bound = jnp.minimum(state.bound, least)
        status = first_status(
            (state.status != Status.OPTIMAL, state.status),
            (least < jnp.inf, Status.MAX_STEPS),
            (bound == jnp.inf, Status.INFEASIBLE),
            default=Status.OPTIMAL,
        )
        status = jnp.where(status == _UNBOUNDED_RANK, Status.UNBOUNDED, status)
        return State(x=state.x, value=state.value, bound=bound, status=status, steps=state.steps)


# A lane keeps the highest code that any of its nodes reports, and a proof of unboundedness outranks the limits.
_UNBOUNDED_RANK = max(Status) + 1


def _width(forest: Forest) -> int:
    return forest.expander.block_width(len(forest.roots))


def _limit(forest: Forest) -> int:
    """Lanes share the stack up to one capacity. A second one is kept for whichever lane is on top."""
    lanes, count, _ = forest.roots.shape
    return _width(forest) + lanes * count + forest.capacity * min(lanes, 2)


def _expand_block(forest: Forest, state: PoolState) -> PoolState:
    width, limit, lanes = _width(forest), _limit(forest), len(forest.roots)
    column = jnp.arange(width, dtype=jnp.int32)
    rows, lane = (lax.dynamic_slice_in_dim(a, state.size - width, width) for a in (state.cells, state.lane))
    taken = (column + state.size >= 2 * width) & ((state.size <= limit - forest.capacity) | (lane == lane[-1]))

    def own(array: Array) -> Array:
        return array.at[lane].get(mode="promise_in_bounds")

    inherited, incumbent, tol = rows[:, -1], own(state.value), jax.tree.map(own, forest.tol)
    # A lane that has lost a node without any bound cannot be proved, so it only gets to look for a good point.
    allowance = jnp.where(own(state.bound) == -jnp.inf, tol.max_steps // 64, tol.max_steps)
    open_ = taken & (inherited < tol.cutoff(incumbent))
    live = open_ & (own(state.steps) < allowance) & (own(state.status) <= Status.PRECISION)
    found = forest.expander(Block(rows[:, :-1].T, own(forest.data).T, live, inherited, incumbent, tol))

    better = live & (found.value < incumbent)
    value = state.value.at[lane].min(jnp.where(better, found.value, jnp.inf), mode="promise_in_bounds")
    better &= found.value == own(value)
    finder = state.finder.at[jnp.where(better, lane, lanes)].set(column, mode="drop")
    x = state.x.at[jnp.where(better & (own(finder) == column), lane, lanes)].set(found.point.T, mode="drop")

    bound = jnp.where(live & (found.bound > inherited), found.bound, inherited)
    promising = live & (bound < tol.cutoff(own(value)))
    wanted = (found.alive & promising).T
    base = state.size - taken.sum(dtype=jnp.int32)
    place = jnp.cumsum(wanted.ravel(), dtype=jnp.int32) - 1
    kept = wanted.ravel() & (base + place < limit)
    dropped = (wanted & ~kept.reshape(wanted.shape)).any(1)
    closed = jnp.where(live, (found.alive.any(0) & ~promising) | dropped, taken)
    lost = jnp.where(live, jnp.where(found.lost > inherited, found.lost, inherited), jnp.inf)
    status = first_status(
        (dropped, Status.CAPACITY),
        (open_ & ~live, jnp.where(allowance < tol.max_steps, Status.PRECISION, Status.MAX_STEPS)),
        default=Status.OPTIMAL,
    )
    if found.fault is not None:
        fault = jnp.where(found.fault == Status.UNBOUNDED, _UNBOUNDED_RANK, found.fault)
        status = jnp.where(live & (fault != RUNNING), fault, status)

    branches, count = len(found.alive), kept.size
    source = jnp.zeros(count, jnp.int32).at[jnp.where(kept, place, count)].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
    children = jnp.concatenate([found.children, jnp.broadcast_to(bound, (branches, 1, width))], 1)
    children = children.transpose(2, 0, 1).reshape(count, -1).at[source].get(mode="promise_in_bounds")
    return PoolState(
        x=x,
        value=value,
        bound=state.bound.at[lane].min(jnp.minimum(jnp.where(closed, bound, jnp.inf), lost), mode="promise_in_bounds"),
        status=state.status.at[lane].max(status, mode="promise_in_bounds"),
        steps=state.steps.at[lane].add(live.astype(jnp.int32), mode="promise_in_bounds"),
        cells=lax.dynamic_update_slice_in_dim(state.cells, children, base, 0),
        lane=lax.dynamic_update_slice_in_dim(state.lane, lane[source // branches], base, 0),
        size=jnp.minimum(base + place[-1] + 1, limit),
        finder=finder,
    )


def _reorder(forest: Forest, state: PoolState) -> PoolState:
    """Brings a long-running lane's lowest bounds to the top, so that depth first cannot stay in a poor region."""
    width, top = _width(forest), state.lane[state.size - 1]
    window = max(1, forest.capacity // 2)
    start = jnp.maximum(state.size - window, 0)
    row = start + jnp.arange(window, dtype=jnp.int32)
    cells = lax.dynamic_slice_in_dim(state.cells, start, window)
    own = (row >= width) & (row < state.size) & (lax.dynamic_slice_in_dim(state.lane, start, window) == top)
    count = own.sum()
    # Best first widens the stack, so it stops while half the lane's room is left.
    due = (count > width) & (count < window) & (2 * state.steps[top] >= width * forest.expander.round_length)
    key = jnp.where(own, -cells[:, -1], jnp.where(row < state.size, -jnp.inf, jnp.inf))
    cells = lax.cond(due, lambda: cells[jnp.argsort(key, stable=True)], lambda: cells)
    return dataclasses.replace(state, cells=lax.dynamic_update_slice_in_dim(state.cells, cells, start, 0))
