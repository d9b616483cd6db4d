"""Chooses how sharp the Taylor models of a program are: their degree, and their passes of back substitution."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from jaxopt_global.core.function import Function
from jaxopt_global.enclosure import census

MOST_VARIABLES = 12  # for a quadratic model
_MOST_PASS_WORK = 2**29  # about the products of all the passes on one box


class Passes(enum.IntEnum):
    """Says which values of a program are substituted back."""

    NONE = 0
    LAST = 1  # its results
    FULL = 2  # also those of each matrix product that follows a nonlinear step


class Form(NamedTuple):
    degree: int
    passes: Passes = Passes.NONE

    def __str__(self) -> str:
        return f"degree {self.degree}" + ["", " with a last pass", " with full passes"][self.passes]


def form_for(functions: Sequence[Function], degree: int | None = None) -> Form:
    """Returns the form that repays its cost, for the degree that was asked for or for the best one.

    A higher degree needs fewer boxes, but each costs as many times more as there are monomials, and it is of no use at
    a kink. Where it is of use, it leaves small remainders, and only many layers make those worth a pass.
    """
    counted, variables = census.of_functions(functions), census.variables(functions)
    if degree is None:
        degree = 1 if variables > MOST_VARIABLES or counted.is_piecewise_linear else 3 if variables <= 2 else 2
    for_last, for_full = (0, 2) if counted.is_piecewise_linear else (1, 2) if degree == 1 else (3, 6)  # layers
    if counted.layers >= for_full and 2 * counted.largest * counted.operations <= _MOST_PASS_WORK:
        return Form(degree, Passes.FULL)
    return Form(degree, Passes.LAST if counted.layers >= for_last else Passes.NONE)
