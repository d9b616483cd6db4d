"""Operations on complex numbers as real JAX programs. Each takes and gives `Parts`, where the number is complex."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Parts(NamedTuple):
    real: Any
    imag: Any


def _multiply(a: Parts, b: Parts) -> Parts:
    return Parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _norm(a: Parts) -> Array:
    return a.real**2 + a.imag**2


def _divide(a: Parts, b: Parts) -> Parts:
    top = _multiply(a, Parts(b.real, -b.imag))
    return Parts(top.real / _norm(b), top.imag / _norm(b))


def _whole_power(a: Parts, y: int) -> Parts:
    one = Parts(jnp.ones_like(a.real), jnp.zeros_like(a.real))
    if y < 2:
        return a if y == 1 else _divide(one, _whole_power(a, -y)) if y else one
    half = _whole_power(a, y // 2)
    even = Parts(half.real**2 - half.imag**2, 2 * half.real * half.imag)
    return _multiply(even, a) if y % 2 else even


def _polar(length: Array, angle: Array) -> Parts:
    return Parts(length * jnp.cos(angle), length * jnp.sin(angle))


def _angle(a: Parts) -> Array:
    return jnp.arctan2(a.imag * 1, a.real * 1)  # the product allows for a zero of either sign


def _sinh(a: Parts) -> Parts:
    return Parts(jnp.sinh(a.real) * jnp.cos(a.imag), jnp.cosh(a.real) * jnp.sin(a.imag))


def _cosh(a: Parts) -> Parts:
    return Parts(jnp.cosh(a.real) * jnp.cos(a.imag), jnp.sinh(a.real) * jnp.sin(a.imag))


def _sin(a: Parts) -> Parts:
    return Parts(jnp.sin(a.real) * jnp.cosh(a.imag), jnp.cos(a.real) * jnp.sinh(a.imag))


def _cos(a: Parts) -> Parts:
    return Parts(jnp.cos(a.real) * jnp.cosh(a.imag), -jnp.sin(a.real) * jnp.sinh(a.imag))


def _dot(a: Parts, b: Parts, dimension_numbers: Any) -> Parts:
    """As one real product, with `b` in blocks of two by two."""
    (left, right), batch = dimension_numbers
    blocks = jnp.stack([jnp.stack([b.real, -b.imag], -1), jnp.stack([b.imag, b.real], -1)], -1)
    both = lax.dot_general(jnp.stack(a, -1), blocks, (((*left, a.real.ndim), (*right, b.real.ndim)), batch))
    return Parts(both[..., 0], both[..., 1])


SETTINGS = ("y", "dimension_numbers")  # the parameters of a primitive that its rule takes
RULES: dict[str, Callable[..., Any]] = {
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "complex": lambda real, imag: Parts(*jnp.broadcast_arrays(real, imag)),
    "conj": lambda a: Parts(a.real, -a.imag),
    "mul": _multiply,
    "div": _divide,
    "square": lambda a: _whole_power(a, 2),
    "integer_pow": _whole_power,
    "abs": lambda a: jnp.sqrt(_norm(a)),
    "exp": lambda a: _polar(jnp.exp(a.real), a.imag),
    "log": lambda a: Parts(jnp.log(_norm(a)) / 2, _angle(a)),
    "sqrt": lambda a: _polar(_norm(a) ** 0.25, _angle(a) / 2),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda a: _divide(_sin(a), _cos(a)),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": lambda a: _divide(_sinh(a), _cosh(a)),
    "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    "dot_general": _dot,
}
# These act on each part alone, as every move of entries does.
PART_BY_PART = ("add", "add_any", "sub", "neg", "select_n", "reduce_sum", "cumsum", "scatter-add", "stop_gradient")
