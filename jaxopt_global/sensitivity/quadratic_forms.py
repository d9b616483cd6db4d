"""Recognises a quadratic form in a traced program, such as `u @ A @ u`, and writes it as a sum of squares."""

import math
from collections.abc import Callable, Hashable, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn, Literal
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon

_SUMS = ("add", "sub", "neg", "reduce_sum")
_PRODUCTS = ("mul", "dot_general")
_RESHAPES = ("broadcast_in_dim", "squeeze", "reshape", "transpose", "convert_element_type", "copy")
_DEEPEST = 50  # equations; two longer formulas are taken to differ


class _NoQuadraticForm(Exception):
    pass


def as_squares(
    atom: Any, moving: Set[Any], makers: Mapping[Any, JaxprEqn], read: Callable[[Any], Array], most: int
) -> Array | None:
    """Returns at most so many numbers whose squares add up to a scalar, or `None` if that is no quadratic form.

    They are NaN unless the form is positive definite, which only the data can tell. The other arguments are those of
    `norms.as_norm`.
    """
    form = _Form(moving, makers, read)
    try:
        form.visit(atom, 2, _DEEPEST)
    except _NoQuadraticForm:
        return None
    # Without its own square, as in `sqrt(x * y)`, a term makes the form indefinite, and the root has an edge.
    size = sum(value.size for value in form.terms.values())
    if math.prod(insides.shape_of(atom)) != 1 or form.squared != set(form.terms) or not 0 < size <= most:
        return None
    terms = jnp.concatenate([value.ravel() for value in form.terms.values()])
    matrix = jax.hessian(lambda terms: form.value(atom, terms).sum() / 2)(np.zeros(size, terms.dtype))
    factor, is_definite = _cholesky(matrix)
    return jnp.where(is_definite, la.matmul(factor, terms), jnp.nan).reshape(*insides.shape_of(atom), size)


class _Form:
    """Walks back from a value to the terms in which it is homogeneous. Terms with the same formula count as one."""

    def __init__(self, moving: Set[Any], makers: Mapping[Any, JaxprEqn], read: Callable[[Any], Array]) -> None:
        self._moving, self._makers, self._read = moving, makers, read
        self.terms: dict[Hashable, Array] = {}  # by their formulas
        self.squared: set[Hashable] = set()  # those that meet themselves in a product
        self._formulas: dict[Any, Hashable] = {}
        self._numbers: dict[Hashable, int] = {}
        self._inner: dict[Any, tuple[int, set[Hashable]]] = {}  # the values between the terms and the form, in order

    def visit(self, atom: Any, degree: int, depth: int) -> set[Hashable]:
        """Returns the terms in which the atom is homogeneous of that degree."""
        if not self._varies(atom) or insides.dtype_of(atom).kind != "f":
            raise _NoQuadraticForm
        if atom in self._inner and self._inner[atom][0] == degree:
            return self._inner[atom][1]
        eqn = self._makers.get(atom) if depth else None
        name, operands = (eqn.primitive.name, eqn.invars) if eqn else ("", [])
        varying = list(filter(self._varies, operands))
        is_scaled = (name in _PRODUCTS and len(varying) == 1) or (name == "div" and not self._varies(operands[1]))
        is_sum = name in _SUMS and all(self._varies(a) or is_literal(a, 0) for a in operands)  # Python's starts at 0
        is_square = eqn is not None and literal_exponent(eqn) == 2
        if is_scaled or is_sum or (name in _RESHAPES and degree == 2):
            found = set().union(*(self.visit(operand, degree, depth - 1) for operand in varying))
        elif degree == 2 and (name in _PRODUCTS or is_square):
            left, right = (self.visit(operand, 1, depth - 1) for operand in (varying[0], varying[-1]))
            self.squared |= left & right
            found = left | right
        elif degree == 1:
            self.terms[self._formula(atom, _DEEPEST)] = self._read(atom)
            return {self._formula(atom, _DEEPEST)}
        else:
            raise _NoQuadraticForm
        if atom in self._inner:
            raise _NoQuadraticForm
        self._inner[atom] = degree, found
        return found

    def value(self, atom: Any, terms: Array) -> Array:
        """Computes the form again from other values of its terms."""
        parts = jnp.split(terms, np.cumsum([value.size for value in self.terms.values()])[:-1])
        given = {key: part.reshape(old.shape).astype(old.dtype) for (key, old), part in zip(self.terms.items(), parts)}
        values: dict[Any, Array] = {}

        def read(atom: Any) -> Array:
            if not self._varies(atom):
                return self._read(atom)
            return values[atom] if atom in values else given[self._formulas[atom]]

        for inner in self._inner:
            eqn = self._makers[inner]
            values[inner] = insides.bind(eqn, list(map(read, eqn.invars)))[0]
        return read(atom)

    def _varies(self, atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in self._moving

    def _formula(self, atom: Any, depth: int) -> Hashable:
        """Returns a key that two atoms share only if the same equations make them, as when `x - a` is written twice."""
        if isinstance(atom, Literal):
            return str(insides.dtype_of(atom)), np.asarray(atom.val).tobytes()
        if atom not in self._formulas:
            eqn, key = self._makers.get(atom), atom
            if eqn is not None and depth and len(eqn.outvars) == 1:
                key = eqn.primitive, tuple(eqn.params.items()), *(self._formula(a, depth - 1) for a in eqn.invars)
            self._formulas[atom] = self._numbers.setdefault(key, len(self._numbers))
        return self._formulas[atom]


def is_literal(atom: Any, number: float) -> bool:
    return isinstance(atom, Literal) and bool(np.all(atom.val == number))


def literal_exponent(eqn: JaxprEqn) -> float:
    """Returns the exponent of a power, and 0 for any other equation."""
    name = eqn.primitive.name
    if name == "pow" and isinstance(exponent := eqn.invars[1], Literal) and not insides.shape_of(exponent):
        return float(np.real(exponent.val))
    return eqn.params["y"] if name == "integer_pow" else 2 * (name == "square")


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """Returns the upper factor, and whether the matrix is definite. If it is not, the derivatives are still finite."""
    least = 64 * epsilon(matrix) * jnp.abs(jnp.diagonal(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        is_positive = rest[k, k] > least[k]
        row = jnp.where(is_positive & (jnp.arange(len(rest)) >= k), rest[k], 0)
        row *= lax.rsqrt(jnp.where(is_positive, rest[k, k], 1))
        return rest - row[:, None] * row, (row, is_positive)

    factor, is_positive = lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1]
    return factor, is_positive.all()
