"""Recognises a p-norm, or the root of a quadratic form, in a traced program, so that its tip can be held."""

import contextlib
import math
from collections.abc import Callable, Mapping, Set
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.enclosure.understood import stands_for
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn, Literal
from jaxopt_global.sensitivity.quadratic_forms import as_squares, is_literal, literal_exponent

_MOST_COMPONENTS = 100  # a tip with more components than variables cannot be held, and no larger problem is polished
_RESHAPES = ("broadcast_in_dim", "squeeze", "convert_element_type", "copy")


class _NoSumOfPowers(Exception):
    pass


class Norm(NamedTuple):
    """Describes the p-norms that an equation computes."""

    vectors: Array  # along a new last axis
    total: Array  # the norms to the power of p, as the program computes them
    power: float
    may_have_edge: bool = False  # the data decide whether it is a norm, and the vectors are NaN where it is not


def root(total: Array, power: float) -> Array:
    """Takes a cube root of a negative total too, as the program may."""
    return jnp.sqrt(total) if power == 2 else jnp.cbrt(total) if power == 3 else total ** (1 / power)


def is_hypot(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "jit" and stands_for(eqn, jnp.hypot)


def may_be_norm(eqn: JaxprEqn) -> bool:
    return is_hypot(eqn) or degree_of_root(eqn) > 1


def degree_of_root(eqn: JaxprEqn) -> float:
    """Returns p for a p-th root, and 0 for any other equation."""
    if eqn.primitive.name == "pow" and (exponent := literal_exponent(eqn)) > 0:
        return 1 / exponent
    return {"sqrt": 2, "cbrt": 3}.get(eqn.primitive.name, 0)


def is_inner_product(eqn: JaxprEqn) -> bool:
    """Says whether the equation multiplies two arrays entry by entry, and adds up along some axes."""
    if eqn.primitive.name != "dot_general":
        return False
    (left, right), (batch, others) = eqn.params["dimension_numbers"]
    is_whole = all(len(left) + len(batch) == len(insides.shape_of(atom)) for atom in eqn.invars)
    return is_whole and left == right and list(batch) == list(others) == sorted(batch)


def as_norm(
    eqn: JaxprEqn, moving: Set[Any], makers: Mapping[Any, JaxprEqn], read: Callable[[Any], Array]
) -> Norm | None:
    """Returns the norms that the equation computes, or `None` for any other equation.

    `moving` holds the values that depend on the variables, `makers` the equation that made each value, and `read` gives
    any value.
    """
    name, first, dtype = eqn.primitive.name, eqn.invars[0], insides.dtype_of(eqn.outvars[0]) if eqn.outvars else None
    if is_hypot(eqn) or (name == "abs" and insides.dtype_of(first).kind == "c"):
        parts = (read(first).real, read(first).imag) if name == "abs" else map(read, eqn.invars)
        vectors = jnp.stack(jnp.broadcast_arrays(*parts), -1).astype(dtype)
        return Norm(vectors, (vectors**2).sum(-1), 2)
    if (power := degree_of_root(eqn)) > 1:
        with contextlib.suppress(_NoSumOfPowers):
            return Norm(_Powers(power, moving, makers, read).of(first, _MOST_COMPONENTS), read(first), power)
    vector = as_squares(first, moving, makers, read, _MOST_COMPONENTS) if power == 2 else None
    return None if vector is None else Norm(vector, read(first), 2, may_have_edge=True)


class _Powers:
    def __init__(
        self, power: float, moving: Set[Any], makers: Mapping[Any, JaxprEqn], read: Callable[[Any], Array]
    ) -> None:
        self._power, self._moving, self._makers, self._read = power, moving, makers, read

    def of(self, atom: Any, most: int) -> Array:
        """Returns at most so many numbers for each entry of the atom, whose sizes to the power add up to that entry."""
        if not self._varies(atom) or atom not in self._makers or most < 1 or insides.dtype_of(atom).kind != "f":
            raise _NoSumOfPowers
        eqn, shape = self._makers[atom], insides.shape_of(atom)
        name, first, last = eqn.primitive.name, eqn.invars[0], eqn.invars[-1]
        exponent = 2 if name == "mul" and first is last else literal_exponent(eqn)
        if math.isclose(exponent, self._power, rel_tol=1e-6):  # a root's exponent may be rounded to float32
            base = self._without_abs(first)
            if base is not first or exponent % 2 == 0:
                return self._read(base)[..., None]
        if self._power == 2 and first is last and is_inner_product(eqn):
            return self._merged(self._read(first)[..., None], eqn.params["dimension_numbers"][0][0], most)
        if name == "reduce_sum":
            return self._merged(self.of(first, most), eqn.params["axes"], most)
        if name == "add":
            terms = [term for term in eqn.invars if not is_literal(term, 0)]  # Python's `sum` starts from zero
            parts = [self.of(term, most + 1 - len(terms)) for term in terms]
            joined = jnp.concatenate([jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], -1)
            return self._merged(joined, (), most)
        if name in ("mul", "div") and not self._varies(last):
            return self._weighted(first, self._read(last) ** (1 if name == "mul" else -1), most)
        if name == "mul" and not self._varies(first):
            return self._weighted(last, self._read(first), most)
        keeps_order = name in _RESHAPES or (name == "reshape" and eqn.params["dimensions"] is None)
        if keeps_order and math.prod(shape) == math.prod(insides.shape_of(first)):
            found = self.of(first, most)
            return found.reshape(*shape, found.shape[-1])
        raise _NoSumOfPowers

    def _varies(self, atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in self._moving

    def _without_abs(self, atom: Any) -> Any:
        maker = self._makers.get(atom) if self._varies(atom) else None
        is_abs = maker is not None and maker.primitive.name == "abs" and insides.dtype_of(maker.invars[0]).kind == "f"
        return maker.invars[0] if maker and is_abs else atom

    def _weighted(self, atom: Any, weight: Array, most: int) -> Array:
        """A negative weight gives NaN, so that such a sum is never held. The derivatives are still finite."""
        factor = jnp.where(weight > 0, root(jnp.where(weight > 0, weight, 1), self._power), 0)
        return jnp.where(weight[..., None] >= 0, self.of(atom, most) * factor[..., None], jnp.nan)

    @staticmethod
    def _merged(parts: Array, axes: Any, most: int) -> Array:
        """Joins those axes to the last."""
        count = parts.shape[-1] * math.prod(parts.shape[k] for k in axes)
        if not 0 < count <= most:
            raise _NoSumOfPowers
        parts = jnp.moveaxis(parts, axes, range(-1 - len(axes), -1))
        return parts.reshape(*parts.shape[: -1 - len(axes)], count)
