"""Everything that depends on the version of JAX, or on what XLA does with a program."""

import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")
_inside_routine = contextvars.ContextVar("inside_routine", default=False)
_NO_MESH = AbstractMesh((), ())

CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "meshless": "program",
    "by_lanes": "program",
}
WITH_OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call")
# These come with a rule. Any other function of JAX's that has one got it from the user.
_RULES_OF_JAX = (
    *("relu", "relu6", "logaddexp", "logaddexp2", "log1mexp", "logit", "xlogy", "xlog1py"),
    *("_xlogx", "_sinc_maclaurin", "_logsumexp_impl", "_softmax"),
)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def open_jaxpr(jaxpr: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr and its constants. JAX 0.12 merged the closed and open classes."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def sub_programs(eqn: JaxprEqn) -> list[Any]:
    settings = (item for value in eqn.params.values() for item in (value if type(value) is tuple else [value]))
    return list(filter(is_jaxpr, settings))


def equations(closed: Any) -> Iterator[JaxprEqn]:
    """Those of a program and of all its sub-programs."""
    for eqn in open_jaxpr(closed)[0].eqns:
        yield eqn
        for body in sub_programs(eqn):
            yield from equations(body)


def name_in_jax(call: JaxprEqn) -> str | None:
    """For a call with its own derivative rule: its name, if it is one of JAX's functions and wraps no other rule."""
    body = call.params["call_jaxpr"]
    source = open_jaxpr(body)[0].debug_info
    from_jax = (source.func_filename or "").startswith(os.path.dirname(jax.__file__) + os.sep)
    wraps_another = any(inner.primitive.name in WITH_OWN_DERIVATIVE for inner in equations(body))
    return source.func_name if from_jax and not wraps_another and source.func_name in _RULES_OF_JAX else None


def source_name(closed: Any) -> str:
    """Of the Python function that a program was traced from."""
    return open_jaxpr(closed)[0].debug_info.func_name


def dtype_of(atom: Any) -> Any:
    return atom.aval.dtype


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


def plain_type(aval: Any) -> Any:
    """The type without its sharding."""
    nowhere = NamedSharding(_NO_MESH, PartitionSpec())
    return jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type, sharding=nowhere)


def typed(aval: Any, sharding: NamedSharding, varying: frozenset[Any]) -> Any:
    return aval.update(sharding=sharding, manual_axis_type=jax.sharding.ManualAxisType(varying=varying))


def varying_axes(aval: Any) -> frozenset[Any]:
    """Those of a `shard_map` along which a value may differ between devices."""
    return aval.manual_axis_type.varying


def under_no_mesh() -> Any:
    return jax.sharding.use_abstract_mesh(_NO_MESH)


def lower_plainly(function: Callable[..., Any], context: Any, values: Sequence[Any]) -> Any:
    """The lowering of a primitive that stands for `function`, whatever the shardings of its operands."""
    with under_no_mesh():
        plain = {side: list(map(plain_type, getattr(context, side))) for side in ("avals_in", "avals_out")}
        return mlir.lower_fun(function, multiple_results=True)(context.replace(**plain), *values)


def is_routine(eqn: JaxprEqn) -> bool:
    """Whether it is a call that `fused` made."""
    return eqn.params.get("name") == "routine"


def is_inside_routine() -> bool:
    return _inside_routine.get()


def on_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def fusing_is_on() -> bool:
    setting = os.environ.get("JAXOPT_GLOBAL_FUSE", "").strip().lower()
    if setting not in ("", "1", "true", "on", "0", "false", "off"):
        raise ValueError(f"JAXOPT_GLOBAL_FUSE must be 0 or 1, got {setting!r}")
    return setting not in ("0", "false", "off")


def fused(function: Callable[..., T], updates_first: bool = False) -> Callable[..., T]:
    """Asks XLA's CPU backend to compile `function`, loops included, into one native routine.

    Otherwise each array operation is dispatched apart, which on small arrays costs more than the arithmetic.
    Results are the same. XLA cannot compile its library calls there, so `function` must avoid sorts, scatters,
    matrix-matrix products, and `jnp` reductions of 4,096 elements or more: `core.linalg` has safe forms.
    `updates_first` promises that it reads all of its first argument, which it may then overwrite without a copy.
    """
    if not on_cpu() or not fusing_is_on():
        return function

    def call(*args: Any) -> T:
        if _inside_routine.get():
            return staged(function, *args)
        leaves, tree = jax.tree.flatten(args)
        certain = len(jax.tree.leaves(args[0])) if updates_first else 0

        def routine(inputs: dict[int, Any]) -> Any:
            filled = [inputs[k] if k in inputs else np.zeros(a.shape, a.dtype) for k, a in enumerate(leaves)]
            # XLA aborts on a routine with an argument that it never reads, so this one reads them all.
            firsts = [lax.slice(a.ravel(), (0,), (1,)).astype(bool) for k, a in inputs.items() if k >= certain]
            witness = lax.concatenate(firsts, 0) if firsts else None
            context = contextvars.copy_context()
            context.run(_inside_routine.set, True)
            results = context.run(function, *jax.tree.unflatten(tree, filled))
            # The barrier keeps an argument from being returned as it is, which would put the mark on its producer.
            return lax.optimization_barrier((results, witness))

        # This barrier keeps XLA from moving a constant argument inside, which would leave it unread.
        outputs = jax.jit(routine)(lax.optimization_barrier({k: a for k, a in enumerate(leaves) if jnp.size(a)}))
        return lax.optimization_barrier(set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false"))[0]

    return call


def staged(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`. Inside a `fused` routine its results are computed once and stored.

    Otherwise XLA repeats cheap work in every consumer, and copies an array that is read late and updated in place.
    """
    if not _inside_routine.get():
        return function(*args)
    results = jax.jit(lambda *inner: lax.optimization_barrier(function(*inner)))(*args)
    return set_xla_metadata(results, inlineable="false")


def stored(values: T) -> T:
    """`values`, which a `fused` routine computes at this point and no later."""
    return staged(lambda same: same, values)
