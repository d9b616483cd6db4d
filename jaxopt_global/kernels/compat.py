"""Everything that depends on the version of JAX."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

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


def call_primitive(name: str) -> Primitive:
    """One that holds a program, and is lowered by `lower_plainly`."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    # JAX 0.12 would ask it to expand the high-level operations in that program, which lowering does anyway.
    primitive.is_high = lambda *avals, **params: False  # type: ignore[method-assign]
    return primitive


def lower_plainly(function: Callable[..., Any], context: Any, values: Sequence[Any]) -> Any:
    """The lowering of a primitive that stands for `function`, whatever the shardings of its operands."""
    with under_no_mesh():
        plain = {side: list(map(plain_type, getattr(context, side))) for side in ("avals_in", "avals_out")}
        return mlir.lower_fun(function, multiple_results=True)(context.replace(**plain), *values)
