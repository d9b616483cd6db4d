"""An LP or a QP as a reader gathers it, and the arrays that it becomes."""

import collections
import dataclasses
import math
import re
import sys

import numpy as np

from jaxopt_global.models.errors import ModelError, check_size
from jaxopt_global.models.matrix_model import MatrixModel
from jaxopt_global.models.model import Rows

_INFINITE_SIDE = 1e20  # files write a missing bound as this or more
_NUMBER = re.compile(r"[+-]?(?P<digits>\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


@dataclasses.dataclass
class Row:
    name: str | None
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


def number(text: str) -> float:
    """It may be infinite."""
    return float(text) if _INFINITY.fullmatch(text) else coefficient(text)


def side(text: str) -> float:
    """A bound or a right-hand side in a format that has no other way to leave one out."""
    value = number(text)
    return math.copysign(math.inf, value) if abs(value) >= _INFINITE_SIDE else value


class Builder:
    def __init__(self) -> None:
        self.sign, self.constant = 1, 0.0
        self.variables: dict[str, int] = {}
        self.cost: dict[str, float] = {}
        self.hessian: dict[tuple[str, str], float] = collections.defaultdict(float)  # both triangles
        self.warnings: list[str] = []
        self.integers: set[str] = set()
        self.binaries: set[str] = set()  # integers whose bounds are narrowed to [0, 1]
        self._rows: list[Row] = []
        self._bounds: dict[str, dict[str, float]] = {"lower": {}, "upper": {}}

    def add_variable(self, name: str) -> None:
        self.variables.setdefault(name, len(self.variables))
        self._check_size()

    def add_row(self, row: Row) -> None:
        self._rows.append(row)
        self._check_size()

    def _check_size(self) -> None:
        check_size(len(self.variables), len(self._rows))

    def has_bound(self, name: str) -> bool:
        return any(name in sides for sides in self._bounds.values())

    def bound(self, name: str, **sides: float) -> None:
        """A finite bound may follow an infinite one. Programs differ on any other repeat."""
        for which, value in sides.items():
            earlier = self._bounds[which].get(name, math.inf)
            if math.isfinite(earlier) and earlier != value:
                raise ModelError(f"'{name}' has two {which} bounds, {earlier:g} and {value:g}")
            self._bounds[which][name] = value

    def model(self) -> MatrixModel:
        if not self.variables:
            raise ModelError("there are no variables; is it an MPS, QPS or LP file?")
        for name, value in self._bounds["upper"].items():
            if value < 0 and name not in self._bounds["lower"]:
                raise ModelError(
                    f"'{name}' has a negative upper bound and no lower one, which some programs take as 0 and "
                    "others as -inf; state it"
                )
        matrix = np.array([self._vector(row.terms) for row in self._rows]).reshape(-1, len(self.variables))
        low, high = np.array([(row.low, row.high) for row in self._rows]).reshape(-1, 2).T
        rows = Rows.between(self._row_names(), low, high)
        lb, ub = self._vector(self._bounds["lower"]), self._vector(self._bounds["upper"], np.inf)
        is_binary, is_integer = (np.isin(list(self.variables), list(kind)) for kind in (self.binaries, self.integers))
        box = {"lb": np.where(is_binary, np.maximum(lb, 0), lb), "ub": np.where(is_binary, np.minimum(ub, 1), ub)}
        return MatrixModel(
            names=list(self.variables),
            integrality=is_integer | is_binary,
            rows=rows,
            sign=self.sign,
            warnings=self.warnings,
            arguments=rows.linear(matrix, low, high) | box | self._objective(),
            constant=self.constant,
        )

    def _row_names(self) -> list[str]:
        """One that is missing or repeated gets its position."""
        counts = collections.Counter(row.name for row in self._rows)
        return [r.name if r.name and counts[r.name] == 1 else f"{r.name or 'c'}[{k}]" for k, r in enumerate(self._rows)]

    def _objective(self) -> dict[str, np.ndarray]:
        cost, hessian = self.sign * self._vector(self.cost), np.zeros(2 * [len(self.variables)])
        for (first, second), value in self.hessian.items():
            hessian[self.variables[first], self.variables[second]] = self.sign * value
        return {"P": hessian, "q": cost} if hessian.any() else {"c": cost}

    def _vector(self, entries: dict[str, float], default: float = 0) -> np.ndarray:
        return np.array([entries.get(name, default) for name in self.variables], float)
