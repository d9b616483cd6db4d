"""The local models that the polish can run on. Each takes a start and an instance, and returns the polished point."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jaxopt_global.backend.batch import chunked
from jaxopt_global.backend.device import POLISHED_TOGETHER
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.local.polish import Polished, Start, blank, polish, polish_on_tape
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.local.taped_pieces import PieceTapes, polish_on_tapes


class Instance(NamedTuple):
    """Holds what the stages after a search read of one instance."""

    lower: Array
    upper: Array
    tol: Tolerances
    integers: Array | None
    is_invalid: Array
    values: Any  # the data of the tapes
    problem: Any = None  # only in a stage that is not shared


def instance_of(problem: Problem, values: Array | None) -> Instance:
    return Instance(problem.lower, problem.upper, problem.tol, problem.integers, problem.is_invalid(), values)


class SmoothOnTape(NamedTuple):
    """Reads the derivatives of the graph from a tape, and knows no switches."""

    expansion: TapedExpansion

    def __call__(self, start: Start, instance: Instance) -> Polished:
        return polish_on_tape(self.expansion, start, instance.values)


class PiecesOnTapes(NamedTuple):
    """Reads the smooth pieces from tapes, whose inputs include the side of each switch."""

    tapes: PieceTapes

    def __call__(self, start: Start, instance: Instance) -> Polished:
        return polish_on_tapes(self.tapes, start, instance.values)


def by_autodiff(start: Start, instance: Instance) -> Polished:
    """Differentiates the user's own programs, piece by piece if they have switches."""
    problem = dataclasses.replace(instance.problem, lower=start.lower, upper=start.upper)
    return chunked(polish, POLISHED_TOGETHER)(problem, start.x, start.bound, start.budget)


@with_tables
class Unpolished:
    """Leaves the point as it is, with no multipliers for its `rows`."""

    def __init__(self, rows: int) -> None:
        self._rows = rows

    def __call__(self, start: Start, instance: Instance) -> Polished:
        return blank(self._rows, start.x)
