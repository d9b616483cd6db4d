"""Scalar formulas as a flat list of steps, so that no depth of nesting needs recursion."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_global.models.errors import ModelError

MOST_STEPS = 200_000
_LARGEST_WHOLE_POWER = 1000


def _power(m: Any, base: Any, exponent: Any) -> Any:
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= _LARGEST_WHOLE_POWER
    return base ** (int(exponent) if is_whole else exponent)


def _of_library(name: str) -> Callable[..., Any]:
    return lambda m, *operands: getattr(m, name)(*operands)


def _of_python(name: str) -> Callable[..., Any]:
    return lambda m, *operands: getattr(operator, name)(*operands)


def _chained(name: str) -> Callable[..., Any]:
    return lambda m, *operands: functools.reduce(getattr(m, name), operands)


_FUNCTIONS = (
    "abs floor ceil sqrt exp log sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh fmod"
)
_COMPARISONS = {name: _of_python(name) for name in ("lt", "le", "eq", "ge", "gt", "ne")}
_LOGIC = {"not": _of_library("logical_not"), "and": _chained("logical_and"), "or": _chained("logical_or")}
# Each takes a library with NumPy's names, then its operands.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_python(name) for name in ("sub", "mul", "truediv", "neg")},
    **{name: _of_library(name) for name in (*_FUNCTIONS.split(), "where")},
    **{name: _chained(name) for name in ("minimum", "maximum")},
    **_COMPARISONS,
    **_LOGIC,
    "sum": lambda m, *terms: functools.reduce(operator.add, terms),
    "pow": _power,
    "log10": lambda m, a: m.log(a) / math.log(10),
    "excess": lambda m, a, b: m.maximum(a - b, 0.0),
}


class Step(NamedTuple):
    op: str  # one of `OPERATIONS`, "number", "variable" or "parameter"
    operands: tuple[int, ...] = ()  # earlier steps
    value: Any = None  # the number, or the position of the variable or parameter


class Formulas:
    """A formula is the position of its last step."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._positions: dict[Step, int] = {}

    @property
    def numbers(self) -> list[float]:
        return [step.value for step in self._steps if step.op == "number"]

    def number(self, value: float) -> int:
        return self._position(Step("number", (), float(value)))

    def variable(self, position: int) -> int:
        return self._position(Step("variable", (), position))

    def parameter(self, position: int) -> int:
        return self._position(Step("parameter", (), position))

    def require_numbers(self, *formulas: int) -> None:
        if any(self._steps[k].op in _COMPARISONS or self._steps[k].op in _LOGIC for k in formulas):
            raise ModelError("a condition stands where a number must")

    def apply(self, op: str, *operands: int) -> int:
        """An operation on numbers alone is done at once."""
        self.require_numbers(*(() if op in _LOGIC else operands[op == "where" :]))
        steps = [self._steps[k] for k in operands]
        if any(step.op != "number" for step in steps):
            return self._position(Step(op, operands))
        with np.errstate(all="ignore"):
            return self.number(OPERATIONS[op](np, *(np.float64(step.value) for step in steps)))

    def affine(self, first: int, terms: Sequence[tuple[float, int]]) -> int:
        """`first`, plus each weight times its formula."""
        parts = [first, *(k if w == 1 else self.apply("mul", self.number(w), k) for w, k in terms if w)]
        parts = [k for k in parts if k != self.number(0)] or parts[:1]
        return self.apply("sum", *parts) if len(parts) > 1 else parts[0]

    def are_linear(self, formulas: Sequence[int]) -> bool:
        varying: set[int] = set()
        for k in self._needed(formulas):
            op, operands, _ = self._steps[k]
            moves = [j in varying for j in operands]
            is_scaled = (op == "mul" and not all(moves)) or (op == "truediv" and not moves[1])
            if any(moves) and not (is_scaled or op in ("sum", "sub", "neg")):
                return False
            varying.update([k] if any(moves) or op == "variable" else ())
        return True

    def evaluate(self, formulas: Sequence[int], x: Any, library: Any, parameters: Sequence[Any] = ()) -> list[Any]:
        values: dict[int, Any] = {}
        for k in self._needed(formulas):
            op, operands, value = self._steps[k]
            if operands:
                values[k] = OPERATIONS[op](library, *(values[j] for j in operands))
            else:
                values[k] = value if op == "number" else (x if op == "variable" else parameters)[value]
        return [values[k] for k in formulas]

    def _needed(self, formulas: Sequence[int]) -> list[int]:
        needed = set(formulas)
        for k in reversed(range(len(self._steps))):
            needed.update(self._steps[k].operands if k in needed else ())
        return sorted(needed)

    def _position(self, step: Step) -> int:
        if step not in self._positions:
            if len(self._steps) == MOST_STEPS:
                raise ModelError(f"too many operations; the limit is {MOST_STEPS:,}")
            self._positions[step] = len(self._steps)
            self._steps.append(step)
        return self._positions[step]
