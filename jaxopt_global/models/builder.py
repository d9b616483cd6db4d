"""An LP or a QP as a reader gathers it, and the arrays that it becomes."""

import collections
import dataclasses
import math
import re
import sys
from typing import Any, NamedTuple

import numpy as np

LARGEST_SIZE = 1000  # variables plus rows, since the methods are dense
_INFINITE_SIDE = 1e20  # files write a missing bound as this or more
_NUMBER = re.compile(r"[+-]?(?P<digits>\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


class ModelError(ValueError):
    """The file is not a model that can be solved, or does not state one beyond doubt."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line
        self.byte: int | None = None  # in a binary file


class Model(NamedTuple):
    """The file's objective is `sign` times the one in `arguments`, plus `constant`."""

    arguments: dict[str, Any]  # of `solve_lp`, `solve_qp` or `minimize`
    sign: int
    constant: float
    names: list[str]
    warnings: list[str]
    numbers: np.ndarray  # all those that the problem is made of


@dataclasses.dataclass
class Row:
    terms: dict[str, float] = dataclasses.field(default_factory=dict)
    low: float = -math.inf
    high: float = math.inf


def coefficient(text: str) -> float:
    found = _NUMBER.fullmatch(text)
    if found is None:
        raise ModelError(f"expected a finite number, got '{text}'")
    value = float(text.lower().replace("d", "e"))
    if not sys.float_info.min <= abs(value) < math.inf and found["digits"].strip("0."):
        raise ModelError(f"the number {text} is outside the range of float64")
    return value


def side(text: str) -> float:
    """A bound or a right-hand side, which may be infinite."""
    value = float(text) if _INFINITY.fullmatch(text) else coefficient(text)
    return math.copysign(math.inf, value) if abs(value) >= _INFINITE_SIDE else value


def unsupported(feature: str) -> ModelError:
    return ModelError(f"{feature} cannot be solved; only continuous problems with linear constraints can")


class Builder:
    def __init__(self) -> None:
        self.sign, self.constant = 1, 0.0
        self.variables: dict[str, int] = {}
        self.cost: dict[str, float] = {}
        self.hessian: dict[tuple[str, str], float] = collections.defaultdict(float)  # both triangles
        self.warnings: list[str] = []
        self._rows: list[Row] = []
        self._bounds: dict[str, dict[str, float]] = {"lower": {}, "upper": {}}

    def add_variable(self, name: str) -> None:
        self.variables.setdefault(name, len(self.variables))
        self._check_size()

    def add_row(self, row: Row) -> None:
        self._rows.append(row)
        self._check_size()

    def _check_size(self) -> None:
        if len(self.variables) + len(self._rows) > LARGEST_SIZE:
            raise ModelError(f"too many variables and rows; the limit is {LARGEST_SIZE} together")

    def bound(self, name: str, **sides: float) -> None:
        """A finite bound may follow an infinite one. Programs differ on any other repeat."""
        for which, value in sides.items():
            earlier = self._bounds[which].get(name, math.inf)
            if math.isfinite(earlier) and earlier != value:
                raise ModelError(f"'{name}' has two {which} bounds, {earlier:g} and {value:g}")
            self._bounds[which][name] = value

    def model(self) -> Model:
        if not self.variables:
            raise ModelError("there are no variables; is it an MPS, QPS or LP file?")
        for name, value in self._bounds["upper"].items():
            if value < 0 and name not in self._bounds["lower"]:
                raise ModelError(
                    f"'{name}' has a negative upper bound and no lower one, which some programs take as 0 and "
                    "others as -inf; state it"
                )
        rows = np.array([self._vector(row.terms) for row in self._rows]).reshape(-1, len(self.variables))
        low, high = np.array([(row.low, row.high) for row in self._rows]).reshape(-1, 2).T
        equal = low == high
        above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
        arguments = {
            "G": np.vstack([rows[above], -rows[below]]),
            "h": np.concatenate([high[above], -low[below]]),
            "A": rows[equal],
            "b": low[equal],
            "lb": self._vector(self._bounds["lower"]),
            "ub": self._vector(self._bounds["upper"], np.inf),
        }
        arguments |= self._objective()
        numbers = np.concatenate([array.ravel() for array in arguments.values()])
        return Model(arguments, self.sign, self.constant, list(self.variables), self.warnings, numbers)

    def _objective(self) -> dict[str, np.ndarray]:
        cost, hessian = self.sign * self._vector(self.cost), np.zeros(2 * [len(self.variables)])
        for (first, second), value in self.hessian.items():
            hessian[self.variables[first], self.variables[second]] = self.sign * value
        return {"P": hessian, "q": cost} if hessian.any() else {"c": cost}

    def _vector(self, entries: dict[str, float], default: float = 0) -> np.ndarray:
        return np.array([entries.get(name, default) for name in self.variables], float)
