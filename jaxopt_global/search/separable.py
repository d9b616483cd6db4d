"""Splits an objective into a sum of functions of disjoint variables, each of which is searched as a part of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_global.backend.padding import Padding
from jaxopt_global.enclosure.graph.nodes import Graph, Node, fold, postorder


class Separation(NamedTuple):
    """Holds one program that computes any of the parts, and what each part feeds it."""

    objective: Node
    variables: list[Node]
    data: list[Node]
    variable_index: np.ndarray  # (parts, variables): into the problem's variables, or one past them for a filler
    data_index: np.ndarray  # (parts, data): into the problem's data followed by 0, 1, 2, ...


def separate(objective: Node, variables: Sequence[Node], data: Sequence[Node], least_gain: int = 0) -> Separation:
    """Parts that differ only in their data share their nodes. The others are chosen by the first datum.

    The objective stays whole unless its largest part has `least_gain` fewer variables.
    """
    groups = _independent_groups(objective, variables)
    if len(groups) == 1 or max(mask.bit_count() for mask, _ in groups) > len(variables) - least_gain:
        return Separation(
            objective, list(variables), list(data), np.arange(len(variables))[None], np.arange(len(data))[None]
        )
    members = [[k for k in range(len(variables)) if mask >> k & 1] for mask, _ in groups]
    position = {node: k for k, node in enumerate(data)}
    read = [[node for node in postorder([part]) if node in position] for _, part in groups]
    graph = Graph()
    slots = [graph.variable() for _ in range(max(map(len, members)))]
    selector, *shelves = [graph.datum() for _ in range(1 + max(map(len, read)))]
    forms: dict[Node, int] = {}
    data_index = np.full((len(groups), 1 + len(shelves)), len(data))
    variable_index = np.full((len(groups), len(slots)), len(variables))
    for k, (_, part) in enumerate(groups):
        renamed = dict(zip([variables[j] for j in members[k]], slots)) | dict(zip(read[k], shelves))
        form = forms.setdefault(graph.substitute([part], renamed)[0], len(forms))
        data_index[k, : 1 + len(read[k])] = [len(data) + form, *(position[node] for node in read[k])]
        variable_index[k, : len(members[k])] = members[k]
    chosen, *others = forms
    for k, other in enumerate(others, 1):
        chosen = selector.apply("touch", k).choose(other, chosen)
    return Separation(chosen, slots, [selector, *shelves], variable_index, data_index)


def padded(parts: Separation, size: int, data: int, padding: Padding) -> Separation:
    """Adds idle parts, variables and data, for a problem with so many of the last two."""
    (count, width), graph = parts.variable_index.shape, parts.objective.graph
    idle, variables = (size - count, size - width) if padding.fills_parts else (0, 0)
    unread = padding.data(len(parts.data)) - len(parts.data)
    return Separation(
        parts.objective,
        [*parts.variables, *(graph.variable() for _ in range(variables))],
        [*parts.data, *(graph.datum() for _ in range(unread))],
        np.pad(parts.variable_index, ((0, idle), (0, variables)), constant_values=size),
        np.pad(parts.data_index, ((0, idle), (0, unread)), constant_values=data),
    )


def _independent_groups(objective: Node, variables: Sequence[Node]) -> list[tuple[int, Node]]:
    """Pairs of a bit mask of variables and the sum of the terms that use them. Constant terms join the first."""
    terms = summands(objective)
    masks = fold(terms, {v: 1 << k for k, v in enumerate(variables)}, lambda _, inner: _union(inner))
    groups: dict[int, list[Node]] = {}
    for mask, term in zip(masks, terms):
        if mask:
            touching = [other for other in groups if other & mask]
            merged = groups.pop(touching[0]) if touching else []
            merged += [node for other in touching[1:] for node in groups.pop(other)] + [term]
            groups[mask | _union(touching)] = merged
    if len(groups) < 2:
        return [((1 << len(variables)) - 1, objective)]
    next(iter(groups.values())).extend(term for mask, term in zip(masks, terms) if not mask)
    return [(mask, objective.graph.total(group)) for mask, group in groups.items()]


def summands(objective: Node) -> list[Node]:
    """The terms of nested sums, with factors that are only data multiplied in."""
    graph, pending = objective.graph, [(objective.graph.one, objective)]
    found: list[Node] = []
    while pending and len(found) < 100_000:
        factor, node = pending.pop()
        if node.op == "sum" and node.degree:
            found.append(factor * node.consts[0])
            pending += [(factor * weight, term) for weight, term in reversed(node.terms()[1])]
        elif node.op == "mul" and node.args[0].degree == 0 and node.args[1].op == "sum":
            pending.append((factor * node.args[0], node.args[1]))
        else:
            found.append(factor * node)
    return [objective] if pending else [term for term in found if term is not graph.zero]


def _union(masks: Sequence[int]) -> int:
    result = 0
    for mask in masks:
        result |= mask
    return result
