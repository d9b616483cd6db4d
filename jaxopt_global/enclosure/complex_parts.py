"""Complex numbers that depend on the variables are held as two real parts, and their operations as real programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure.graph import moves
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.understood import check
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn

Run = Callable[[Any, list[Any]], list[Any]]  # an engine's walk through a jaxpr


class Parts(NamedTuple):
    real: Any
    imag: Any


def as_parts(value: Any) -> Parts:
    if isinstance(value, Parts):
        return value
    if value.dtype.kind == "c":
        return Parts(value.real, value.imag)
    return Parts(value, np.broadcast_to(np.zeros((), value.dtype), value.shape))


def _is_complex(atom: Any) -> bool:
    return jnp.issubdtype(insides.dtype_of(atom), jnp.complexfloating)


def has_complex(eqn: JaxprEqn) -> bool:
    return any(map(_is_complex, (*eqn.invars, *eqn.outvars)))


def on_parts(eqn: JaxprEqn, operands: list[Any], run: Run, enclosed: Callable[[Any], Any]) -> list[Any]:
    """The results of an equation that has complex ones or complex operands.

    `enclosed` makes the engine round outward on a part that is data, where JAX would not take the same steps.
    """
    check(eqn, complex_too=True)
    types: list[Any] = []
    parts: list[Any] = []
    for atom, value in zip(eqn.invars, operands):
        shape, dtype = insides.shape_of(atom), insides.dtype_of(atom)
        real = jax.ShapeDtypeStruct(shape, np.finfo(dtype).dtype if _is_complex(atom) else dtype)
        types.append(Parts(real, real) if _is_complex(atom) else real)
        parts += as_parts(value) if _is_complex(atom) else [value]
    if eqn.primitive.name in _RULES.keys() - _EXACT_ON_DATA:
        parts = list(map(enclosed, parts))
    closed, shapes = jax.make_jaxpr(lambda *values: _in_reals(eqn, *values), return_shape=True)(*types)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(closed, parts))


def _in_reals(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    name, params, target = eqn.primitive.name, eqn.params, insides.dtype_of(eqn.outvars[0])
    if name in ("convert_element_type", "mul", "dot_general") and target.kind in "cf":
        real = np.finfo(target).dtype
        operands = tuple(Parts(*(part.astype(real) for part in as_parts(value))) for value in operands)
        if name == "convert_element_type":
            return [operands[0] if target.kind == "c" else operands[0].real]
    if name in _RULES:
        return [_RULES[name](*operands, **{key: params[key] for key in params.keys() & {"y", "dimension_numbers"}})]
    if not (name in (*_PART_BY_PART, *moves.IN_NUMPY) or moves.is_indexed(eqn)):
        raise UnsupportedOperation(name, " of complex numbers")

    def on_part(part: str) -> list[Array]:
        values = [getattr(value, part) if isinstance(value, Parts) else value for value in operands]
        if name == "scatter-add":  # its own function is typed
            return [lax.scatter_add(*values, **{key: params[key] for key in ("dimension_numbers", "mode")})]
        filler = (
            {} if params.get("fill_value") is None else {"fill_value": getattr(complex(params["fill_value"]), part)}
        )
        return insides.bind(eqn.replace(params=params | filler), values)

    return list(map(Parts, on_part("real"), on_part("imag")))


def _multiply(a: Parts, b: Parts) -> Parts:
    return Parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _norm(a: Parts) -> Array:
    return a.real**2 + a.imag**2


def _divide(a: Parts, b: Parts) -> Parts:
    top = _multiply(a, Parts(b.real, -b.imag))
    # At a zero divisor `top` is zero too, which would hide the pole. These roundings give an exact 0 or 1, where `== 0`
    # would cost a test for NaN of every earlier step.
    at_zero = jnp.floor(1.5 - jnp.ceil(jnp.minimum(_norm(b), 0.377)))
    return Parts((top.real + at_zero) / _norm(b), (top.imag + at_zero) / _norm(b))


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


_RULES: dict[str, Callable[..., Any]] = {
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
_EXACT_ON_DATA = ("real", "imag", "complex", "conj", "dot_general")
# These act on each part alone, as every move of entries does.
_PART_BY_PART = ("add", "add_any", "sub", "neg", "select_n", "reduce_sum", "cumsum", "scatter-add", "stop_gradient")
