"""A model whose objective and constraints are formulas."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxopt_global.models.builder import Model, ModelError
from jaxopt_global.models.formulas import Formulas


class Constraint(NamedTuple):
    body: int
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class NonlinearModel:
    formulas: Formulas
    objective: int
    sign: int  # -1 to maximise
    constraints: list[Constraint]
    lower: np.ndarray
    upper: np.ndarray
    integrality: np.ndarray
    start: dict[int, float]  # by variable, where there is one
    names: list[str]
    warnings: list[str]

    def cost(self, x: Any, library: Any = jnp) -> Any:
        (value,) = self.formulas.evaluate([self.objective], x, library)
        return value if self.sign > 0 else -value

    def inequalities(self, x: Any, library: Any = jnp) -> list[Any]:
        """All the upper sides, then all the lower ones."""
        rows = self._rows(x, library, are_equalities=False)
        above = [body - high for body, _, high in rows if high < math.inf]
        return above + [low - body for body, low, _ in rows if low > -math.inf]

    def equalities(self, x: Any, library: Any = jnp) -> list[Any]:
        return [body - side for body, side, _ in self._rows(x, library, are_equalities=True)]

    def _rows(self, x: Any, library: Any, are_equalities: bool) -> list[tuple[Any, float, float]]:
        chosen = [row for row in self.constraints if (row.low == row.high) == are_equalities]
        bodies = self.formulas.evaluate([row.body for row in chosen], x, library)
        return [(body, row.low, row.high) for body, row in zip(bodies, chosen)]

    def for_minimize(self) -> Model:
        if self.integrality.any():
            name = self.names[int(self.integrality.argmax())]
            raise ModelError(f"integer variables cannot be solved, and '{name}' is one")
        start = np.array([self.start.get(k, 0.0) for k in range(len(self.names))])
        arguments = {"fun": functools.partial(_as_float, self.cost), "lower": self.lower, "upper": self.upper}
        arguments |= {"ineq": self.inequalities, "eq": self.equalities}
        arguments |= {"x0": np.clip(start, self.lower, self.upper)} if self.start else {}
        sides = [side for row in self.constraints for side in row[1:]]
        numbers = np.concatenate([self.formulas.numbers, sides, self.lower, self.upper])
        return Model(arguments, self.sign, 0.0, self.names, self.warnings, numbers)


def _as_float(function: Any, x: Any) -> Any:
    """An objective may be a plain number."""
    return jnp.asarray(function(x), x.dtype)
