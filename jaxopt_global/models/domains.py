"""The ways in which a step of a formula can leave its domain."""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

from jaxopt_global.models.formulas import Formulas

LOGARITHMS = ("log", "log10", "log10_by_decades")
_TINY = 1e-12  # so far inside a domain that the second derivative is finite in float32
_POSITIVE = sys.float_info.min
_EPSILON = 2**-23


class Exit(NamedTuple):
    """With the guard that closes it, by moving that operand to a place inside."""

    operand: int
    guard: str
    place: float
    only_if: int | None = None  # a condition on the parameters


class Domains:
    """Knows what the variables' `lower` bounds rule out."""

    def __init__(self, formulas: Formulas, roots: Sequence[int], lower: Sequence[int]) -> None:
        self._formulas, self._lower = formulas, lower
        self._least: dict[int, float] = {}  # a number that the formula is not below
        self.exits: dict[int, list[Exit]] = {}  # of each step that has one, in itself or under it
        for k in formulas.under(roots):
            self._least[k] = self._lowest(k)
            if (own := self._exits(k)) or any(j in self.exits for j in formulas[k].operands):
                self.exits[k] = own

    def _lowest(self, k: int) -> float:
        op, operands, value = self._formulas[k]
        least = [self._least[j] for j in operands]
        match op:
            case "number":
                return value
            case "variable" if (bound := self._formulas.value(self._lower[value])) is not None:
                return bound
            case "sum" if -math.inf not in least:
                return sum(least)
            case "mul" if min(least) >= 0:
                return math.prod(least)
            case "truediv" | "pow" | "sqrt" if least[0] >= 0 and (op != "truediv" or least[1] >= 0):
                return _POSITIVE if least[0] > 0 else 0
            case "exp" | "cosh":
                return _POSITIVE
        is_even_power = op == "pow" and (self._formulas.value(operands[1]) or 1) % 2 == 0
        return 0 if is_even_power or op in ("abs", "sqrt") else -math.inf

    def _exits(self, k: int) -> list[Exit]:
        f, (op, operands, _) = self._formulas, self._formulas[k]
        least = [self._least[j] for j in operands]
        match op:
            case "truediv" if not (least[1] > 0 or f.value(operands[1])):
                return [Exit(1, "nonzero_if", 1)]
            case "sqrt" if not least[0] >= 0:
                return [Exit(0, "at_least_if", _TINY)]
            case _ if op in LOGARITHMS and not least[0] > 0:
                return [Exit(0, "at_least_if", _TINY)]
            case "arccosh" if not least[0] >= 1:
                return [Exit(0, "at_least_if", 1 + _EPSILON)]
            case "arcsin" | "arccos" | "arctanh":
                return [Exit(0, "at_least_if", _EPSILON - 1), Exit(0, "at_most_if", 1 - _EPSILON)]
            case "pow" if not least[0] > 0:
                return self._exits_of_power(least[0], operands[1])
        return []

    def _exits_of_power(self, least: float, exponent: int) -> list[Exit]:
        f = self._formulas
        if f.varies(exponent):
            return [Exit(0, "at_least_if", _TINY)]
        pole = Exit(0, "nonzero_if", 1, f.apply("lt", exponent, f.number(0)))
        root = Exit(0, "at_least_if", _TINY, f.apply("ne", exponent, f.apply("floor", exponent)))
        return [way for way in ([pole] if least >= 0 else [pole, root]) if way.only_if != f.number(0)]
