"""A second opinion on a point. Extended precision can round a violation to zero, or underflow into a domain."""

import math
from types import SimpleNamespace
from typing import Any

import mpmath as mp
import numpy as np

from experiments.searches.random_problems import Expression

_BITS = 2000


def _real(value: Any) -> Any:
    return value if isinstance(value, mp.mpf | int | float) else mp.nan


def _of_reals(function: Any) -> Any:
    return lambda *operands: _real(function(*operands)) if all(_real(a) == a for a in operands) else mp.nan


_FUNCTIONS = {name: getattr(mp, name) for name in "sin cos tan tanh exp log sqrt floor".split()}
_FUNCTIONS |= {"arcsin": mp.asin, "arctan": mp.atan, "arcsinh": mp.asinh, "abs": abs, "minimum": min, "maximum": max}
_FUNCTIONS["logaddexp"] = lambda a, b: mp.log(mp.exp(a) + mp.exp(b))
_LIBRARY = SimpleNamespace(
    where=lambda test, a, b: a if test else b, **{name: _of_reals(f) for name, f in _FUNCTIONS.items()}
)


def is_feasible_exactly(
    objective: Expression, violation: Expression, x: np.ndarray, p: np.ndarray, in_doubt: bool = True
) -> bool:
    """Where mpmath cannot tell, the point by default counts as feasible, and so as a fault."""
    with mp.workprec(_BITS):
        point, data = (np.array(list(map(_exact, array)), object) for array in (x, p))
        try:
            value, excess = (_real(function(point, data, _LIBRARY)) for function in (objective, violation))
        except (ZeroDivisionError, TypeError, OverflowError):  # on a pole, or comparing complex numbers
            return in_doubt
        return bool(excess <= 0 and value == value)


def _exact(number: Any) -> Any:
    return mp.fdiv(*number.as_integer_ratio()) if math.isfinite(number) else mp.mpf(float(number))
