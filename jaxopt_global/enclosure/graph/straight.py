"""Runs a schedule. Each array has a row for each node of its group, and a row may be a pytree."""

import collections
import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.instructions import LONG_SUM
from jaxopt_global.enclosure.graph.schedule import Group, Place, Schedule
from jaxopt_global.numerics.linalg import take, totals

_MOST_RUNS = 4  # of rows from one array, that are read one by one
_LONGEST_PIECE = 256


class Arithmetic(NamedTuple):
    """What the rows mean. The last two serve long sums, and first take the number of terms."""

    step: Callable[..., Any]  # (op, constants, operands, *details) gives the row of one node
    summands: Any = None  # (count, weights, terms) gives the arrays to add up
    from_totals: Any = None  # (count, the most additions on the way of a term, constant, their totals) gives the sum


def run_straight(schedule: Schedule, given: Sequence[Any], arithmetic: Arithmetic) -> Any:
    """The outputs' rows. The rows of the later arrays that are `given` need only broadcast to those of the first."""
    arrays, dtype = list(given), jax.tree.leaves(given)[0].dtype
    rows = functools.partial(_gathered, arrays)
    for level in schedule.levels:
        groups = [group._replace(consts=iv.narrow(group.consts, dtype)) for group in level]
        if level[0].kind[0] == LONG_SUM:
            arrays += _long_sums(groups, rows, arithmetic)
        else:
            arrays += [_steps(group, rows, arithmetic) for group in groups]
    return rows(schedule.outputs) if schedule.outputs else jax.tree.map(lambda a: a[:0], arrays[0])


def _steps(group: Group, rows: Callable[..., Any], arithmetic: Arithmetic) -> Any:
    (op, _, _, *detail), columns = group.kind, group.consts.T
    axes = [0 if (column != column[0]).any() else None for column in columns]
    numbers = [jnp.asarray(column[0] if axis is None else column) for column, axis in zip(columns, axes)]
    operands = [rows(places) for places in zip(*group.operands)]
    return jax.vmap(lambda *own: arithmetic.step(op, *own, *detail), (axes, 0))(numbers, operands)


def _long_sums(groups: Sequence[Group], rows: Callable[..., Any], arithmetic: Arithmetic) -> list[Any]:
    """All stretches of terms with one shape are added up by one reduction, so that no term need be stored."""
    by_shape = collections.defaultdict(list)
    for k, (_, consts, operands) in enumerate(groups):
        for stretch in _stretches(operands[0]):
            weights = consts[:, 1:][:, stretch, None]
            flat = rows([place for own in operands for place in own[stretch]])
            terms = jax.tree.map(lambda a, shape=weights.shape[:2]: a.reshape(*shape, -1), flat)
            by_shape[weights.shape].append((k, arithmetic.summands(len(operands[0]), jnp.asarray(weights), terms)))
    partial: list[list[Any]] = [[] for _ in groups]
    for owners, summands in (zip(*entries) for entries in by_shape.values()):
        for piece in _totals_of_pieces(summands):
            for k, total in zip(owners, piece):
                partial[k].append(total)

    def finished(group: Group, parts: list[Any]) -> Any:
        count, added = len(group.operands[0]), jax.tree.map(lambda *own: functools.reduce(operator.add, own), *parts)
        additions = min(count, _LONGEST_PIECE + len(parts))
        return arithmetic.from_totals(count, additions, jnp.asarray(group.consts[:, :1]), added)

    return list(map(finished, groups, partial))


def _totals_of_pieces(summands: Any) -> list[Any]:
    """A reduction may add in any order, so the rounding of a long one is bounded piece by piece."""
    nodes, length, _ = jax.tree.leaves(summands)[0].shape
    pieces = -(-length // _LONGEST_PIECE)

    def cut(array: Array) -> Array:
        return jnp.pad(array, ((0, 0), (0, -length % pieces), (0, 0))).reshape(nodes, pieces, -1, array.shape[-1])

    found = totals(jax.tree.map(cut, summands), 2)
    return [jax.tree.map(lambda array, k=k: array[:, k], found) for k in range(pieces)]


def _stretches(places: Sequence[Place]) -> list[slice]:
    """Those of the terms that come from one array, if they are few."""
    ends = [0, *itertools.accumulate(len(list(run)) for _, run in itertools.groupby(p.array for p in places))]
    return list(map(slice, ends, ends[1:])) if len(ends) <= _MOST_RUNS + 1 else [slice(None)]


def _gathered(arrays: Sequence[Any], places: Sequence[Place]) -> Any:
    used = sorted({place.array for place in places})

    def of_leaf(like: Array, *sources: Any) -> Array:
        return _joined(dict(zip(used, sources)), places, like.shape[1:])

    return jax.tree.map(of_leaf, arrays[0], *(arrays[k] for k in used))


def _joined(arrays: Mapping[int, Any], places: Sequence[Place], shape: tuple[int, ...]) -> Array:
    """Few runs of rows are joined as they stand, and many are sorted by their arrays first."""
    runs = [(k, [place.row for place in run]) for k, run in itertools.groupby(places, lambda place: place.array)]
    if len(runs) <= _MOST_RUNS * len(arrays):
        return jnp.concatenate([jnp.broadcast_to(_picked(arrays[k], rows), (len(rows), *shape)) for k, rows in runs])
    order = np.argsort([place.array for place in places], kind="stable")
    return take(_joined(arrays, [places[k] for k in order], shape), jnp.asarray(np.argsort(order), jnp.int32))


def _picked(array: Any, rows: Sequence[int]) -> Any:
    """A slice where possible, which needs no table of indices. One row stands for its repeats."""
    steps = set(np.diff(rows).tolist()) or {0}
    if isinstance(array, np.ndarray):
        return array[rows]
    if len(steps) == 1 and min(steps) >= 0:
        return lax.slice_in_dim(array, rows[0], rows[-1] + 1, max(1, *steps))
    return take(array, jnp.asarray(rows, jnp.int32))
