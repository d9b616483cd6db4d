"""Everything that depends on the version of JAX, or on what XLA does with a program."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

T = TypeVar("T")

CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def open_jaxpr(jaxpr: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr and its constants. JAX 0.12 merged the closed and open classes."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def scan_layout(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def bind(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Applies an equation's primitive to new operands."""
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def on_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def fused(function: Callable[..., T]) -> Callable[..., T]:
    """Asks XLA's CPU backend to compile `function`, loops included, into one native routine.

    Otherwise each array operation is dispatched apart, which on small arrays costs more than the arithmetic.
    Results are the same. XLA cannot compile its library calls there, so `function` must avoid sorts, scatters,
    matrix-matrix products, and `jnp` reductions of 4,096 elements or more: `core.linalg` has safe forms.
    """
    if not on_cpu():
        return function

    def call(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args)

        def routine(inputs: dict[int, Any]) -> Any:
            filled = [inputs[k] if k in inputs else np.zeros(a.shape, a.dtype) for k, a in enumerate(leaves)]
            # XLA aborts on a routine with an argument that it never reads, so this one reads them all.
            witness = [jnp.ravel(a)[0] != 0 for a in inputs.values()]
            # The barrier keeps an argument from being returned as it is, which would put the mark on its producer.
            return jax.lax.optimization_barrier((function(*tree.unflatten(filled)), witness))

        outputs = jax.jit(routine)({k: a for k, a in enumerate(leaves) if jnp.size(a)})
        return jax.lax.optimization_barrier(set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false"))[0]

    return call
