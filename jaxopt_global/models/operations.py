"""What the steps of a formula compute."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

_LARGEST_WHOLE_POWER = 1000
_DECADES = range(-15, 16)  # in which a jump on the `log10` of a variable lies exactly at the powers of ten


def _power(m: Any, base: Any, exponent: Any) -> Any:
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= _LARGEST_WHOLE_POWER
    return base ** (int(exponent) if is_whole else exponent)


def _log10(m: Any, a: Any) -> Any:
    return m.log(a) / math.log(10)


def _log10_by_decades(m: Any, a: Any) -> Any:
    """Held between the whole numbers around it by comparisons, which are exact in an enclosure too."""
    least, most = -math.inf, math.inf
    for rising, falling in zip(_DECADES, reversed(_DECADES)):
        least = m.where(a >= float(f"1e{rising}"), float(rising), least)
        most = m.where(a <= float(f"1e{falling}"), float(falling), most)
    return m.minimum(m.maximum(_log10(m, a), least), most)


def _log10_from_nearest_power(a: Any) -> Any:
    """Whole at each power of ten, which `jnp.log10` is not."""
    reach = int(-math.log10(jnp.finfo(a.dtype).tiny))
    powers = jnp.array([float(f"1e{k}") for k in range(-reach, reach + 1)], a.dtype)
    k = jnp.round(_log10(jnp, a))
    is_listed = jnp.abs(k) <= reach
    power = powers[jnp.where(is_listed, k, 0).astype(int) + reach]
    return jnp.where(
        is_listed, k + jnp.log1p(jnp.where(is_listed, a - power, 0) / power) / math.log(10), _log10(jnp, a)
    )


def _of_library(name: str) -> Callable[..., Any]:
    return lambda m, *operands: getattr(m, name)(*operands)


def _of_python(name: str) -> Callable[..., Any]:
    return lambda m, *operands: getattr(operator, name)(*operands)


def _chained(name: str) -> Callable[..., Any]:
    return lambda m, *operands: functools.reduce(getattr(m, name), operands)


def _guard(move: Callable[..., Any]) -> Callable[..., Any]:
    """Its operands are a condition, a value, and the place to which the value is moved if the condition holds."""
    return lambda m, is_off, a, place: (
        (place if is_off else a) if isinstance(is_off, bool) else move(m, is_off, a, place)
    )


_FUNCTIONS = (
    "abs floor ceil sqrt exp log sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh fmod"
)
COMPARISONS = {name: _of_python(name) for name in ("lt", "le", "eq", "ge", "gt", "ne")}
LOGIC = {"not": _of_library("logical_not"), "and": _chained("logical_and"), "or": _chained("logical_or")}
# Each takes a library with NumPy's names, then its operands.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_python(name) for name in ("sub", "mul", "truediv", "neg")},
    **{name: _of_library(name) for name in (*_FUNCTIONS.split(), "where")},
    **{name: _chained(name) for name in ("minimum", "maximum")},
    **COMPARISONS,
    **LOGIC,
    "sum": lambda m, *terms: functools.reduce(operator.add, terms),
    "pow": _power,
    "log10": _log10,
    "log10_by_decades": _log10_by_decades,
    "excess": lambda m, a, b: m.maximum(a - b, 0.0),
    "at_least_if": _guard(lambda m, is_off, a, place: m.maximum(a, m.where(is_off, place, -math.inf))),
    "at_most_if": _guard(lambda m, is_off, a, place: m.minimum(a, m.where(is_off, place, math.inf))),
    "nonzero_if": _guard(lambda m, is_off, a, place: m.where(m.logical_and(is_off, a == 0), place, a)),
}


def on_data(op: str, *operands: Any) -> Any:
    """An operation that reads no variable, rounded as Python would. A jump may follow, and turn an ulp into a unit.

    Plain numbers give a plain number, in float64 whatever the precision of the solve.
    """
    if all(isinstance(operand, float | bool) for operand in operands):
        given = [operand if isinstance(operand, bool) else np.float64(operand) for operand in operands]
        with np.errstate(all="ignore"):
            if op == "log10" and operands[0] > 0:
                return math.log10(*operands)
            return np.asarray(OPERATIONS[op](np, *given)).item()
    match op, operands:
        case "log10", [a]:
            return _rounded(_log10_from_nearest_power(a))
        case "sum", _:
            return functools.reduce(lambda a, b: _rounded(a + b), operands)
        case "truediv", [a, b]:  # XLA would multiply by the reciprocal of a divisor that all instances share
            return _rounded(a / jnp.where(a == a, b, a))
    result = OPERATIONS[op](jnp, *operands)
    return result if op in COMPARISONS or op in LOGIC else _rounded(result)


def _rounded(a: Any) -> Any:
    """XLA neither fuses nor reorders arithmetic across this, as it does across a barrier."""
    return jnp.where(a == a, a, jnp.nan)
