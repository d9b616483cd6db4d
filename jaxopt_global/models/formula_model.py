"""A model whose objective, constraints and bounds are formulas."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_global.models.affine import Affine, coefficients, sizes, vector
from jaxopt_global.models.formulas import Formulas, Known
from jaxopt_global.models.like_terms import evaluate_in_arrays
from jaxopt_global.models.model import Model, Rows, Statement

_EXCUSED = 1e-12  # the integer search allows for this much rounding by itself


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
    unused: dict[str, int] = dataclasses.field(default_factory=dict)  # variables that take no part

    def cost(self, x: Any, library: Any = jnp, parameters: Sequence[Any] = (), known: Known = None) -> Any:
        (value,) = self._evaluated([self.objective], x, library, parameters, known)
        return value if self.sign > 0 else -value

    def inequalities(
        self, x: Any, library: Any = jnp, parameters: Sequence[Any] = (), known: Known = None
    ) -> list[Any]:
        return self._differences(self._smaller_and_larger, x, library, parameters, known)

    def equalities(self, x: Any, library: Any = jnp, parameters: Sequence[Any] = (), known: Known = None) -> list[Any]:
        return self._differences(self._equal, x, library, parameters, known)

    @property
    def _smaller_and_larger(self) -> list[int]:
        above = [formula for k in self.rows.above for formula in (self.bodies[k], self.sides[k].high)]
        return above + [formula for k in self.rows.below for formula in (self.sides[k].low, self.bodies[k])]

    @property
    def _equal(self) -> list[int]:
        return [formula for k in self.rows.equal for formula in (self.bodies[k], self.sides[k].low)]

    def _differences(self, pairs: list[int], *context: Any) -> list[Any]:
        values = self._evaluated(pairs, *context)
        return [first - second for first, second in zip(values[::2], values[1::2])]

    def _evaluated(self, roots: list[int], x: Any, library: Any, parameters: Sequence[Any], known: Known) -> list[Any]:
        """Only `for_minimize` gives the data, and its variables are an array of JAX's."""
        if known is None:
            return self.formulas.evaluate(roots, x, library, parameters)
        return evaluate_in_arrays(self.formulas, roots, x, known)

    def ends(self, ranges: list[Range], parameters: Sequence[Any] = ()) -> tuple[Any, Any]:
        values = self.formulas.evaluate([end for both in ranges for end in both], (), jnp, parameters)
        return vector(values[::2]), vector(values[1::2])

    @property
    def numbers(self) -> np.ndarray:
        return np.array(self.formulas.numbers)

    def statement(self, parameters: list[Any]) -> Statement:
        unused = dict(zip(self.unused, self.formulas.evaluate(list(self.unused.values()), (), jnp, parameters)))
        if self.formulas.are_linear([self.objective, *self.bodies]):
            return self._linear(parameters)._replace(unused=unused)
        return Statement(self.for_minimize(parameters), unused=unused)

    def for_minimize(self, parameters: Sequence[Any] = ()) -> dict[str, Any]:
        lower, upper = self.ends(self.bounds, parameters)
        data = self.formulas.data([self.objective, *self._smaller_and_larger, *self._equal])
        rows = {
            "ineq": lambda x, known: self.inequalities(x, known=known),
            "eq": lambda x, known: self.equalities(x, known=known),
        }
        return (rows if self.bodies else {}) | {
            "fun": lambda x, known: jnp.asarray(self.cost(x, known=known), x.dtype),  # it may be a plain number
            "lower": lower,
            "upper": upper,
            "args": (dict(zip(data, self.formulas.evaluate(data, (), jnp, parameters))),),
            "x0": np.array([self.start.get(k, np.nan) for k in range(len(self.names))]) if self.start else None,
        }

    def _linear(self, parameters: list[Any]) -> Statement:
        x = [Affine({k: 1.0}) for k in range(len(self.names))]
        with np.errstate(all="ignore"):  # what is not finite makes the problem INVALID
            (c,), (constant,) = coefficients([self.cost(x, jnp, parameters)], len(x))
            matrix, shift = coefficients(bodies := self.formulas.evaluate(self.bodies, x, jnp, parameters), len(x))
            low, high = (side - shift for side in self.ends(self.sides, parameters))
            if self.integrality.any():
                low, high = _loosened(low, high, sizes(bodies))
        lb, ub = self.ends(self.bounds, parameters)
        return Statement(self.rows.linear(matrix, low, high) | {"c": c, "lb": lb, "ub": ub}, constant)


def _loosened(low: Any, high: Any, size: Any) -> tuple[Any, Any]:
    """Constants of that size were moved into the sides. Where they cancelled, their rounding could cost a whole unit.

    An equality has no room for it, so its side becomes the whole number that it may have been.
    """
    m = np if all(isinstance(part, np.ndarray) for part in (low, high, size)) else jnp

    def widened(side: Any, sign: int) -> Any:
        error = 2 * m.finfo(side.dtype).eps * (size - abs(side))
        shift = m.where(low == high, m.round(side) - side, sign * error)
        shift = m.where((_EXCUSED < error) & (abs(shift) <= error), shift, 0)
        return side + (shift if m is np else lax.stop_gradient(shift))

    return widened(low, -1), widened(high, 1)
