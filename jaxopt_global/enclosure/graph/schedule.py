"""Orders a graph as straight-line code, for an accelerator, where the host would have to take each branch of a tape.

Alike nodes form a group, which is one operation on arrays. So the terms of a fit are computed as its program wrote
them, and the code does not grow with their number.
"""

import collections
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.instructions import LONG_SUM, Instructions
from jaxopt_global.enclosure.graph.nodes import Node

_MOST_GROUPS = 300  # more would take minutes to compile
_MANY = 8


class Place(NamedTuple):
    array: int  # the inputs, the literals, then the results of the groups
    row: int


class Group(NamedTuple):
    kind: Any
    consts: np.ndarray  # a row for each node
    operands: Sequence[list[Place]]  # likewise


class Schedule(NamedTuple):
    levels: list[list[Group]]  # each reads only earlier ones, and holds long sums alone or none
    outputs: list[Place]


def schedule(inputs: Sequence[Sequence[Node]], steps: Instructions) -> Schedule | None:
    """The one that XLA fuses best among those that are short enough, if any is.

    XLA fuses a chain of groups that each read an operand from one array. Ignoring that makes fewer groups.
    """
    given, levels = [*inputs, steps.literals], _levels(steps.kinds)
    attempts = (_grouped(given, levels, steps.kinds, steps.outputs, by_sources) for by_sources in (True, False))
    return next((found for found in attempts if sum(map(len, found.levels)) <= _MOST_GROUPS), None)


def _levels(kinds: Mapping[Node, Any]) -> list[list[Node]]:
    """Long sums wait for each other, since one kernel can then compute their terms and add them up."""
    depth: dict[Node, tuple[int, int]] = {}
    levels = collections.defaultdict(list)
    for node, kind in kinds.items():
        sums, steps = max(depth.get(arg, (0, 0)) for arg in node.args)
        depth[node] = (sums + 1, 0) if kind[0] == LONG_SUM else (sums, steps + 1)
        levels[depth[node]].append(node)
    return [levels[key] for key in sorted(levels)]


def _grouped(
    given: Sequence[Sequence[Node]],
    levels: Sequence[list[Node]],
    kinds: Mapping[Node, Any],
    outputs: Sequence[Node],
    by_sources: bool,
) -> Schedule:
    place = {node: Place(k, row) for k, nodes in enumerate(given) for row, node in enumerate(nodes)}
    numbers = itertools.count(len(given))

    def groups_of(level: list[Node]) -> list[Group]:
        terms = {node: _terms(node, kinds[node], place) for node in level}

        def likeness(node: Node) -> Hashable:
            return kinds[node], by_sources and tuple(operand.array for operand in terms[node][0])

        parts, groups = _split(sorted(level, key=terms.__getitem__), likeness, 1), []
        for nodes in [role for part in parts for role in _by_role(part)] if by_sources else parts:
            number, (operands, consts) = next(numbers), zip(*map(terms.__getitem__, nodes))
            place.update({node: Place(number, row) for row, node in enumerate(nodes)})
            groups.append(Group(kinds[nodes[0]], np.array(consts, float), operands))
        return groups

    return Schedule(list(map(groups_of, levels)), [place[node] for node in outputs])


def _terms(node: Node, kind: Any, place: Mapping[Node, Place]) -> tuple[list[Place], list[float]]:
    """Its operands and constants. An operand that only the kind has gets the weight zero, so any row will do."""
    op, arity, count, *_ = kind
    operands, consts = [place[arg] for arg in node.args], list(map(iv.to_float, node.consts[:count]))
    if op == LONG_SUM:
        operands, consts[1:] = map(list, zip(*sorted(zip(operands, consts[1:]))))
    return operands + operands[-1:] * (arity - len(operands)), consts + [0.0] * (count - len(consts))


def _by_role(nodes: list[Node]) -> list[list[Node]]:
    """Many nodes with their constants or an operand in common came from one array of the program."""
    parts = _split(nodes, lambda node: node.consts, _MANY)
    for j in range(min(len(node.args) for node in nodes)):
        parts = [finer for part in parts for finer in _split(part, lambda node, j=j: node.args[j], _MANY)]
    return parts


def _split(nodes: list[Node], key: Callable[..., Hashable], least: int) -> list[list[Node]]:
    """A part for each key that at least so many nodes have, and one for the rest."""
    keys, parts = list(map(key, nodes)), collections.defaultdict(list)
    counts = collections.Counter(keys)
    for own, node in zip(keys, nodes):
        parts[(own,) if counts[own] >= least else ()].append(node)
    return list(parts.values())
