"""Reads the coefficients off a linear formula, by evaluating it on symbols."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_global.models.operations import on_data


@dataclasses.dataclass(frozen=True)
class Affine:
    """Its numbers are floats, or JAX's scalars where they depend on parameters."""

    terms: dict[int, Any]  # by variable
    constant: Any = 0.0
    size: Any = 0.0  # of the numbers that add up to the constant, and that may have cancelled

    __array_ufunc__ = None  # so that NumPy's scalars leave the operation to this class

    def __add__(self, other: Any) -> "Affine":
        other = _as_affine(other)
        added = {k: self.terms[k] + weight if k in self.terms else weight for k, weight in other.terms.items()}
        return Affine(self.terms | added, self.constant + other.constant, self.size + other.size)

    def __mul__(self, factor: Any) -> "Affine":
        terms = {k: weight * factor for k, weight in self.terms.items()}
        return Affine(terms, self.constant * factor, self.size * abs(factor))

    def __truediv__(self, divisor: Any) -> "Affine":
        terms = {k: on_data("truediv", weight, divisor) for k, weight in self.terms.items()}
        return Affine(terms, on_data("truediv", self.constant, divisor), on_data("truediv", self.size, abs(divisor)))

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -other

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


def _as_affine(value: Any) -> Affine:
    return value if isinstance(value, Affine) else Affine({}, value, abs(value))


def coefficients(values: Sequence[Any], size: int) -> tuple[Any, Any]:
    """A matrix with a row for each, and their constants."""
    forms = list(map(_as_affine, values))
    entries = {row * size + k: weight for row, form in enumerate(forms) for k, weight in form.terms.items()}
    return _filled(len(forms) * size, entries).reshape(len(forms), size), vector([form.constant for form in forms])


def sizes(values: Sequence[Any]) -> Any:
    """For each, that of the numbers in its constant."""
    return vector([_as_affine(value).size for value in values])


def vector(values: Sequence[Any]) -> Any:
    """NumPy's, unless some depend on parameters."""
    return _filled(len(values), dict(enumerate(values)))


def _filled(size: int, entries: dict[int, Any]) -> Any:
    array, moving = np.zeros(size), {k: value for k, value in entries.items() if not isinstance(value, float)}
    array[list(entries)] = [0 if k in moving else value for k, value in entries.items()]
    return jnp.asarray(array).at[np.array(list(moving))].set(jnp.stack(list(moving.values()))) if moving else array
