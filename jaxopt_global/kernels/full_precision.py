"""Makes the matrix products of a traced function ask for full precision.

By default a GPU rounds their float32 operands to TF32 and a TPU to bfloat16, an error of 1e-3 or more. A proof takes
products of data as JAX computes them, so it would then be a proof about another function.
"""

import weakref
from typing import Any

import jax
from jax import lax
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxopt_global.kernels import compat

_HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
# JAX reuses the jaxpr of a jitted function and caches by its identity, so each is rewritten once. `None` is no change.
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def at_full_precision(closed: Any) -> Any:
    """Returns the program with every product at the highest precision, also in its loops, calls and derivative rules.

    A product that names an algorithm keeps it, since that conversion is a part of the function.
    """
    if closed not in _rewritten:
        jaxpr, constants = compat.open_jaxpr(closed)
        eqns, changed = list(map(_equation, jaxpr.eqns)), None
        if not _are_same(eqns, jaxpr.eqns):
            changed = jaxpr.replace(eqns=eqns, debug_info=jaxpr.debug_info)
            changed = changed if jaxpr is closed else ClosedJaxpr(changed, constants)
        _rewritten[closed] = changed
    return _rewritten[closed] or closed


def is_level(precision: Any) -> bool:
    """Says whether a product's `precision` is a mere level, and not an algorithm with a type of its own."""
    levels = precision if isinstance(precision, tuple) else (precision,)
    return all(level is None or isinstance(level, lax.Precision) for level in levels)


def _equation(eqn: JaxprEqn) -> JaxprEqn:
    params = {name: _setting(value) for name, value in eqn.params.items()}
    if params.get("precision", _HIGHEST) != _HIGHEST and is_level(params["precision"]):
        params["precision"] = _HIGHEST
    return eqn if _are_same(params.values(), eqn.params.values()) else eqn.replace(params=params)


def _setting(value: Any) -> Any:
    if compat.is_jaxpr(value):
        return at_full_precision(value)
    if isinstance(value, tuple):
        items = list(map(_setting, value))
        return value if _are_same(items, value) else getattr(value, "_make", tuple)(items)
    if not isinstance(value, linear_util.WrappedFun):
        return value

    def rule(*args: Any) -> Any:
        # JAX calls a rule only when it is needed. It gives a program, or it computes a cotangent there and then.
        with jax.default_matmul_precision("highest"):
            return _setting(value.call_wrapped(*args))

    return linear_util.wrap_init(rule, debug_info=value.debug_info)


def _are_same(items: Any, others: Any) -> bool:
    return all(item is other for item, other in zip(items, others))
