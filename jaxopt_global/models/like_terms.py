"""Evaluates the like terms of a long sum as arrays, so that a fit from a file is the program one would write in JAX.

A column is a tuple of formulas of one shape, which differ only in their numbers, their data and their variables.
"""

import collections
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.enclosure.graph.nodes import postorder
from jaxopt_global.models.formulas import MOST_STEPS, Formulas, Known
from jaxopt_global.models.operations import OPERATIONS

Column = tuple[int, ...]

FEWEST_TERMS = 256  # fewer keep their numbers as literals, which a graph can simplify
_LARGEST_TERM = 1000  # steps, with the shared ones counted at each use


def evaluate_in_arrays(formulas: Formulas, roots: Sequence[int], x: Array, known: Known) -> list[Any]:
    """Returns the values of those formulas, given the variables and the values of the data."""
    columns = _Columns(formulas, roots)
    values: dict[Column, Any] = {}
    walk: Any = postorder  # it serves any graph
    for column in walk([(root,) for root in roots], operands=columns.operands):
        step, operands = formulas[column[0]], columns.operands(column)
        given = [values[operand] for operand in operands]
        if not formulas.varies(column[0]):
            values[column] = _stacked(formulas.evaluate(column, (), jnp, (), known), x.dtype)
        elif step.op == "variable":
            values[column] = x[step.value if len(column) == 1 else np.array([formulas[k].value for k in column])]
        else:
            if step.op == "sum" and len(column) == 1:
                given = [_total(value, len(terms)) for value, terms in zip(given, operands)]
            values[column] = OPERATIONS[step.op](jnp, *given)
    return [values[root,] for root in roots]


def _stacked(values: list[Any], dtype: Any) -> Any:
    if len(values) == 1:
        return values[0]
    return np.array(values, dtype) if all(isinstance(value, float) for value in values) else jnp.stack(values)


def _total(terms: Any, count: int) -> Any:
    return terms if count == 1 else jnp.broadcast_to(terms, count).sum()


class _Columns:
    """Finds the columns that each column is computed from."""

    def __init__(self, formulas: Formulas, roots: Sequence[int]) -> None:
        self._formulas, (self._shapes, sizes) = formulas, _shapes(formulas, roots)
        uses = collections.Counter([*roots, *(j for k in sizes for j in formulas[k].operands)])
        # Taken apart at every use, running totals would cost the square of their number.
        self._kept_whole = {k for k in sizes if uses[k] > 1 and sizes[k] == _LARGEST_TERM}
        self._operands: dict[Column, list[Column]] = {}
        self._unlike: set[int] = set()  # sums within one that has too few like terms

    def operands(self, column: Column) -> list[Column]:
        if column not in self._operands:
            self._operands[column] = self._found(column)
        return self._operands[column]

    def _found(self, column: Column) -> list[Column]:
        if not self._formulas.varies(first := column[0]):
            return []
        if len(column) == 1 and self._formulas[first].op == "sum" and (grouped := self._grouped(first)):
            return grouped
        operands = zip(*(self._formulas[k].operands for k in column))
        return [own if len(set(own)) > 1 else own[:1] for own in operands]

    def _grouped(self, total: int) -> list[Column]:
        """Returns the terms of a sum and of the sums in it, if many of them are alike."""
        groups, pending, visited = collections.defaultdict(list), [total], list[int]()
        while pending and total not in self._unlike and len(visited) < MOST_STEPS:
            visited.append(k := pending.pop())
            if self._formulas[k].op == "sum" and self._formulas.varies(k) and (k == total or k not in self._kept_whole):
                pending += reversed(self._formulas[k].operands)
            else:
                # A linear term stays on its own, since a relaxation gains from knowing its weight.
                groups[-len(visited) if self._is_plain(k) or k in self._kept_whole else self._shapes[k]].append(k)
        if pending or sum(len(terms) - 1 for terms in groups.values()) < FEWEST_TERMS:
            self._unlike.update(set(visited) - self._kept_whole)
            return []
        return list(map(tuple, groups.values()))

    def _is_plain(self, term: int) -> bool:
        """Says whether a term is a datum, a variable, or the product of one of each."""
        factors = self._formulas[term].operands if self._formulas[term].op == "mul" else [term]
        return [self._formulas[k].op for k in factors if self._formulas.varies(k)] in ([], ["variable"])


def _shapes(formulas: Formulas, roots: Sequence[int]) -> tuple[dict[int, int], dict[int, int]]:
    """Numbers the formulas so that those of one shape get one number, and counts their steps up to `_LARGEST_TERM`."""
    numbers: dict[Any, int] = {}
    shapes, sizes = dict[int, int](), dict[int, int]()
    for k in formulas.under(roots):
        op, operands, _ = formulas[k]
        if formulas.varies(k):
            sizes[k] = min(1 + sum(sizes[j] for j in operands), _LARGEST_TERM)
            exponent = formulas.value(operands[1]) if op == "pow" else None  # a whole one is another operation
            shape: Any = k if sizes[k] == _LARGEST_TERM else (op, exponent, *(shapes[j] for j in operands))
        else:
            sizes[k], shape = 1, "condition" if formulas.is_condition(k) else "datum"
        shapes[k] = numbers.setdefault(shape, len(numbers))
    return shapes, sizes
