"""Pins down what a traced function computes, whatever the device and whatever its author does later.

By default a GPU rounds the float32 operands of a matrix product to TF32 and a TPU to bfloat16, an error of 1e-3 or
more. A proof takes products of data as JAX computes them, so it would then be a proof about another function.
A jaxpr also shares the memory of the NumPy arrays that it was traced with, so it changes when they do.
"""

import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn, Literal, linear_util
from jaxopt_global.jaxpr.rewrite import rewrite

_HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


class _Pinned(NamedTuple):
    program: Any
    copies: list[tuple[np.ndarray, np.ndarray]]  # each of the author's arrays, with the copy that the program reads
    inner: list["_Pinned"]

    def is_current(self) -> bool:
        unchanged = all(array.tobytes() == copy.tobytes() for array, copy in self.copies)
        return unchanged and all(part.is_current() for part in self.inner)


# JAX reuses the jaxpr of a jitted function and caches by its identity, so each is rewritten only when it has changed.
_known: weakref.WeakKeyDictionary[Any, _Pinned] = weakref.WeakKeyDictionary()


def pinned(closed: Any) -> Any:
    """Returns the program with its own copies of arrays, and with every product at the highest precision.

    That includes its loops, calls and derivative rules. A product that names an algorithm keeps it, since that
    conversion is a part of the function.
    """
    return _rewritten(closed).program


def is_level(precision: Any) -> bool:
    """Says whether a product's `precision` is a mere level, and not an algorithm with a type of its own."""
    levels = precision if isinstance(precision, tuple) else (precision,)
    return all(level is None or isinstance(level, lax.Precision) for level in levels)


def _rewritten(closed: Any) -> _Pinned:
    copies: list[tuple[np.ndarray, np.ndarray]] = []
    inner: list[_Pinned] = []

    def setting(value: Any) -> Any:
        if insides.is_jaxpr(value):
            if value not in _known or not _known[value].is_current():
                _known[value] = _rewritten(value)
            inner.append(_known[value])
            return inner[-1].program
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(setting, value)) if any(map(_holds_a_program, value)) else value
        if not isinstance(value, linear_util.WrappedFun):
            return value

        def rule(*args: Any) -> Any:
            # JAX calls a rule only when it is needed. It gives a program, or it computes a cotangent there and then.
            with jax.default_matmul_precision("highest"):
                return setting(value.call_wrapped(*args))

        return linear_util.wrap_init(rule, debug_info=value.debug_info)

    def copied(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        copies.append((value, value.copy()))
        return copies[-1][1]

    def atom(given: Any) -> Any:
        return Literal(copied(given.val), given.aval) if isinstance(given, Literal) else given

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        kept = ["jvp_jaxpr_fun"] if insides.has_rule_of_relu(eqn) else []  # it has nothing to pin, and stays known
        params = {name: value if name in kept else setting(value) for name, value in eqn.params.items()}
        if "precision" in params and is_level(params["precision"]):
            params["precision"] = _HIGHEST
        return eqn.replace(params=params)

    return _Pinned(rewrite(closed, equation, atom, copied), copies, inner)


def _holds_a_program(value: Any) -> bool:
    return insides.is_jaxpr(value) or (isinstance(value, tuple) and any(map(_holds_a_program, value)))
