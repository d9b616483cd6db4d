"""A model whose objective, constraints and bounds are formulas."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxopt_global.models.affine import Affine, coefficients, vector
from jaxopt_global.models.formulas import Formulas
from jaxopt_global.models.model import Model, Rows, Statement


class Range(NamedTuple):
    """Formulas that depend on no variable. They are the same one for an equality."""

    low: int
    high: int


def rows_of(formulas: Formulas, names: list[str], sides: Sequence[Range]) -> Rows:
    low, high = [side.low for side in sides], [side.high for side in sides]
    return Rows.between(names, low, high, formulas.number(-math.inf), formulas.number(math.inf))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FormulaModel(Model):
    """Its functions take a library with NumPy's names, so that other programs can be given the same model."""

    formulas: Formulas
    objective: int
    bodies: list[int]  # of the constraints
    sides: list[Range]
    bounds: list[Range]
    start: dict[int, float]  # by variable, where there is one
    settled: dict[str, int] = dataclasses.field(default_factory=dict)  # variables that take no part

    def cost(self, x: Any, library: Any = jnp, parameters: Sequence[Any] = ()) -> Any:
        (value,) = self.formulas.evaluate([self.objective], x, library, parameters)
        return value if self.sign > 0 else -value

    def inequalities(self, x: Any, library: Any = jnp, parameters: Sequence[Any] = ()) -> list[Any]:
        pairs = [(self.bodies[k], self.sides[k].high) for k in self.rows.above]
        pairs += [(self.sides[k].low, self.bodies[k]) for k in self.rows.below]
        return self._differences(pairs, x, library, parameters)

    def equalities(self, x: Any, library: Any = jnp, parameters: Sequence[Any] = ()) -> list[Any]:
        pairs = [(self.bodies[k], self.sides[k].low) for k in self.rows.equal]
        return self._differences(pairs, x, library, parameters)

    def _differences(self, pairs: list[tuple[int, int]], *context: Any) -> list[Any]:
        values = self.formulas.evaluate([formula for pair in pairs for formula in pair], *context)
        return [first - second for first, second in zip(values[::2], values[1::2])]

    def ends(self, ranges: list[Range], parameters: Sequence[Any] = ()) -> tuple[Any, Any]:
        values = self.formulas.evaluate([end for both in ranges for end in both], (), jnp, parameters)
        return vector(values[::2]), vector(values[1::2])

    @property
    def numbers(self) -> np.ndarray:
        return np.array(self.formulas.numbers)

    def statement(self, parameters: list[Any]) -> Statement:
        settled = dict(zip(self.settled, self.formulas.evaluate(list(self.settled.values()), (), jnp, parameters)))
        if self.formulas.are_linear([self.objective, *self.bodies]):
            return self._linear(parameters)._replace(settled=settled)
        return Statement(self.for_minimize(parameters), settled=settled)

    def for_minimize(self, parameters: Sequence[Any] = ()) -> dict[str, Any]:
        lower, upper = self.ends(self.bounds, parameters)
        rows = {
            "ineq": lambda x, *given: self.inequalities(x, jnp, given),
            "eq": lambda x, *given: self.equalities(x, jnp, given),
        }
        return (rows if self.bodies else {}) | {
            "fun": lambda x, *given: jnp.asarray(self.cost(x, jnp, given), x.dtype),  # it may be a plain number
            "lower": lower,
            "upper": upper,
            "args": tuple(parameters),
            "x0": np.array([self.start.get(k, np.nan) for k in range(len(self.names))]) if self.start else None,
        }

    def _linear(self, parameters: list[Any]) -> Statement:
        x = [Affine({k: 1.0}) for k in range(len(self.names))]
        with np.errstate(all="ignore"):  # what is not finite makes the problem INVALID
            (c,), (constant,) = coefficients([self.cost(x, jnp, parameters)], len(x))
            matrix, shift = coefficients(self.formulas.evaluate(self.bodies, x, jnp, parameters), len(x))
        (low, high), (lb, ub) = self.ends(self.sides, parameters), self.ends(self.bounds, parameters)
        return Statement(self.rows.linear(matrix, low - shift, high - shift) | {"c": c, "lb": lb, "ub": ub}, constant)
