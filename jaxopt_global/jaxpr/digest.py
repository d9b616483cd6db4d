"""A jaxpr that is compared by what it computes, derivatives included, so that `jit` can reuse a compiled solve."""

import dataclasses
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn, Literal, Tracer

_ORDERS = 3  # a second derivative of a solution takes third derivatives of its functions
_structures: weakref.WeakKeyDictionary[Any, dict[Any, Hashable]] = weakref.WeakKeyDictionary()


class Program:
    """`fixed` holds the jaxpr's index constants, by operand position. Derivatives count only if they will be taken."""

    def __init__(self, jaxpr: Any, fixed: dict[int, np.ndarray], is_differentiated: bool = True) -> None:
        self.jaxpr, self.fixed = jaxpr, fixed
        self.identity = (_structure(jaxpr, _ORDERS * is_differentiated), _fingerprint(tuple(fixed.items()), 0))
        self._hash = hash(self.identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.identity == other.identity)


def structure(closed: Any) -> Hashable:
    """Returns a value that two jaxprs share only if they compute the same. Their derivatives may still differ."""
    return _structure(closed, 0)


@dataclasses.dataclass(frozen=True)
class _ThisProcess:
    """Stands for something by a mark that means nothing to another process, which is why it has no key on disk."""

    mark: Hashable
    identity = object()


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _structure(closed: Any, orders: int) -> Hashable:
    """It tells apart programs that differ in their values, or in their derivatives up to that order."""
    known = _structures.setdefault(closed, {})  # JAX reuses the jaxprs of jitted functions, such as its own
    if orders in known:
        return known[orders]
    jaxpr, constants = insides.open_jaxpr(closed)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return _fingerprint(np.asarray(atom.val), 0), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    # An equation keeps some of the options that it was traced under, and one of them changes its random numbers.
    equations = tuple(
        (eqn.primitive, tuple(map(name, [*eqn.invars, *eqn.outvars])), _settings(eqn, orders), eqn.ctx)
        for eqn in jaxpr.eqns
    )
    known[orders] = inputs, equations, tuple(map(name, jaxpr.outvars)), _fingerprint(tuple(constants), 0)
    return known[orders]


def _settings(eqn: JaxprEqn, orders: int) -> Hashable:
    if eqn.primitive.name not in insides.WITH_OWN_DERIVATIVE:
        # A reduction names its Python function beside the jaxpr that was traced from it.
        return _fingerprint(tuple(item for item in eqn.params.items() if item[0] != "computation"), orders)
    call = _structure(eqn.params["call_jaxpr"], 0), insides.name_in_jax(eqn)
    if not orders:
        return call
    if insides.has_rule_of_relu(eqn):  # tracing it for each layer would take longer than many a proof
        return call, "relu"
    rule = traced_rule(eqn)
    return call, object() if rule is None else _structure(rule, orders - 1)  # an unknown rule equals no other


def traced_rule(eqn: JaxprEqn) -> Any:
    """Returns the program of a call's own derivative, or `None` if its rule refuses.

    A rule is a Python closure, wrapped anew at each trace. Only tracing it shows what it does.
    """
    fixed = eqn.params["num_consts"]
    moving = [k for k, atom in enumerate(eqn.invars) if k >= fixed and _is_inexact(atom.aval)]

    def pull_back(operands: list[Array], weights: list[Array]) -> Any:
        def call(*values: Array) -> list[Array]:
            return list(
                filter(
                    _is_inexact, insides.bind(eqn, [*(dict(enumerate(operands)) | dict(zip(moving, values))).values()])
                )
            )

        results, backward = jax.vjp(call, *(operands[k] for k in moving))
        return results, backward(weights)

    shapes = [atom.aval for atom in eqn.invars], [var.aval for var in eqn.outvars if _is_inexact(var.aval)]
    try:
        return jax.make_jaxpr(pull_back)(*shapes)
    except Exception:
        return None


def _fingerprint(value: Any, orders: int) -> Hashable:
    if insides.is_jaxpr(value):
        return _structure(value, orders)
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item, orders) for item in value)
    if isinstance(value, Tracer):
        return object()
    if isinstance(value, np.ndarray | Array):
        return value.shape, str(value.dtype), insides.known_numbers(value).tobytes()
    if hasattr(value, "call_wrapped"):  # what remains of rules is for batching, which changes no value
        return _ThisProcess(value.debug_info.func_src_info)
    module = getattr(value, "__module__", "") if callable(value) else ""
    if module.startswith("jaxopt_global.backend."):  # a rule for `vmap`, which computes what the equation's jaxpr does
        return value.__qualname__
    if module.startswith("jax.") and "<locals>" in repr(value):
        return _ThisProcess(getattr(value, "__qualname__", value))
    return value if isinstance(value, Hashable) else _ThisProcess(id(value))
