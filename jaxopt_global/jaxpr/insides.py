"""Names all that the package uses of JAX's insides, and hides what differs between its versions."""

import contextlib
import copyreg
import functools
import itertools
import os
import re
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src.interpreters import partial_eval as _partial_eval
from jax.core import ShapedArray as ShapedArray
from jax.core import Tracer as Tracer
from jax.core import eval_jaxpr as eval_jaxpr
from jax.experimental import multihost_utils as multihost_utils
from jax.experimental.serialize_executable import deserialize_and_load
from jax.experimental.serialize_executable import serialize as serialize
from jax.experimental.xla_metadata import set_xla_metadata as set_xla_metadata
from jax.extend import linear_util as linear_util
from jax.extend.core import ClosedJaxpr as ClosedJaxpr
from jax.extend.core import Jaxpr, Primitive, jaxpr_as_fun
from jax.extend.core import JaxprEqn as JaxprEqn
from jax.extend.core import Literal as Literal
from jax.extend.core import Var as Var
from jax.extend.core.primitives import closed_call_p as closed_call_p
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr as dce_jaxpr
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

Zero, is_undefined_primal = ad.Zero, ad.is_undefined_primal

_NO_MESH = AbstractMesh((), ())
_nothing = jax.jit(lambda: ())
_anything = jax.jit(lambda: False)
_settings_lock = threading.Lock()
_overridden: dict[str, list[Any]] = {}  # an option's own value, then one entry for each thread that has changed it

# XLA's options for a program that runs too briefly to repay optimising. Later versions abort on the second.
QUICK_COMPILATION: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK_COMPILATION["xla_cpu_use_fusion_emitters"] = False

# JAX 0.12 compares this mark by identity, so the results of a loaded executable would match no other array's type.
if type(_layout := getattr(ShapedArray((), np.float32), "layout", None)).__name__ == "AutoLayoutSingleton":
    copyreg.pickle(type(_layout), lambda _: "AutoLayout")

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
}
WITH_OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call")
# These come with a rule. Any other function of JAX's that has one got it from the user.
_RULES_OF_JAX = (
    *("relu", "relu6", "logaddexp", "logaddexp2", "log1mexp", "logit", "xlogy", "xlog1py"),
    *("_xlogx", "_sinc_maclaurin", "_logsumexp_impl", "_softmax", "log_ndtr", "ndtr", "_det", "_slogdet_lu"),
)
_SAID_BY_REPR = ("UnspecifiedValue", "Mesh", "AbstractMesh", "PartitionSpec", "KeyTy", "JaxprEqnContext")
_OWN_PRIMITIVES: set[Primitive] = set()
_JAX = os.path.dirname(jax.__file__) + os.sep
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = (os.sep + "site-packages" + os.sep, os.sep + "dist-packages" + os.sep, os.path.dirname(os.__file__))


class Place(NamedTuple):
    file: str
    line: int
    call: str | None  # the name of the function that is called there


def is_concrete_under_vmap(value: Any) -> bool:
    """Says whether a value is an array, or one that only `vmap` has wrapped. No derivative can then depend on it."""
    while isinstance(value, Tracer) and type(value).__name__ == "BatchTracer":
        value = value.val  # type: ignore[attr-defined]
    return not isinstance(value, Tracer)


def known_numbers(value: Any) -> np.ndarray:
    """Returns a known array on the host, and for random keys their bits. `key_data` would be traced inside `jit`."""
    return np.asarray(getattr(value, "_base_array", value))


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def forget_traces() -> None:
    """Empties JAX's one cache without a bound, which has a trace of each `jnp` function for every shape that it saw.

    Unlike `jax.clear_caches`, this leaves the user's compiled functions alone.
    """
    _partial_eval.trace_to_jaxpr.cache_clear()  # type: ignore[attr-defined]


def open_jaxpr(jaxpr: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr and its constants. JAX 0.12 merged the closed and open classes."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def sub_programs(eqn: JaxprEqn) -> list[Any]:
    """Returns the programs among an equation's parameters. That of a solve is traced when it is first asked for."""
    settings = (item for value in eqn.params.values() for item in (value if isinstance(value, tuple) else [value]))
    return list(filter(is_jaxpr, (getattr(item, "traced_program", item) for item in settings)))


def equations(closed: Any, is_leaf: Callable[[JaxprEqn], bool] = lambda _: False) -> Iterator[JaxprEqn]:
    """Yields those of a program and of its sub-programs. Looking into a solve traces it, unless it is a leaf."""
    for eqn in open_jaxpr(closed)[0].eqns:
        yield eqn
        for body in () if is_leaf(eqn) else sub_programs(eqn):
            yield from equations(body, is_leaf)


def name_in_jax(call: JaxprEqn) -> str | None:
    """For a call with its own derivative rule: its name, if it is one of JAX's functions and wraps no other rule."""
    body = call.params["call_jaxpr"]
    source = open_jaxpr(body)[0].debug_info
    from_jax = is_from_jax(body)
    wraps_another = any(inner.primitive.name in WITH_OWN_DERIVATIVE for inner in equations(body))
    return source.func_name if from_jax and not wraps_another and source.func_name in _RULES_OF_JAX else None


def has_rule_of_relu(call: JaxprEqn) -> bool:
    """Says whether a call's derivative rule is the one that JAX gives to `relu`. In doubt, it says no."""

    def enclosed(function: Any, name: str) -> Any:
        return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents

    try:
        rule = enclosed(enclosed(call.params["jvp_jaxpr_fun"].f, "fn"), "jvp").f
        relu: Any = jax.nn.relu
        return rule is relu.jvp and all(part.__module__.startswith("jax.") for part in enclosed(rule, "jvps"))
    except (AttributeError, KeyError, TypeError, ValueError):
        return False


def is_from_jax(closed: Any) -> bool:
    return (open_jaxpr(closed)[0].debug_info.func_filename or "").startswith(_JAX)


def described(value: Any) -> str | None:
    """Returns a text that says all about one of JAX's own objects in a program, or `None` if there is no such text."""
    if isinstance(value, Primitive):
        is_known = value in _OWN_PRIMITIVES or value in _primitives_of_jax()
        return value.name if is_known and not re.search("callback|ffi|debug", value.name) else None
    if isinstance(value, ShapedArray):
        return f"{value!r} {value.weak_type} {value.sharding}"
    if isinstance(value, NamedSharding):
        return None if value.mesh.size > 1 else repr(value)
    if type(value).__name__ == "FTTuple":  # how JAX 0.12 groups the operands of a scan
        return repr(value) if re.fullmatch(r"([(), ]|None|Left|Right|RightsOnly)*", repr(value)) else None
    return repr(value) if type(value).__name__ in _SAID_BY_REPR else None


@functools.cache
def _primitives_of_jax() -> set[Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    return {value for module in modules for value in list(vars(module).values()) if isinstance(value, Primitive)}


def is_users(closed: Any) -> bool:
    """Whether a program was traced from a function that is neither JAX's, nor ours, nor another library's."""
    return _is_users_file(open_jaxpr(closed)[0].debug_info.func_filename or _JAX)


def _is_users_file(path: str) -> bool:
    return not (path.startswith((_JAX, _OURS, "<frozen")) or any(part in path for part in _LIBRARIES))


def _frames(eqn: JaxprEqn) -> Sequence[Any]:
    """The calls that led to an equation, innermost first."""
    return eqn.source_info.traceback.frames if eqn.source_info.traceback else ()


def is_step_of(eqn: JaxprEqn, functions: Sequence[str]) -> bool:
    """Whether one of these functions of JAX's wrote the equation."""
    within = itertools.takewhile(lambda frame: frame.file_name.startswith(_JAX), _frames(eqn))
    return any(frame.function_name in functions for frame in within)


def place_of(eqn: JaxprEqn) -> Place | None:
    """The innermost line of the user's that led to an equation, or else that of a library."""
    frames = _frames(eqn)
    own = list(itertools.takewhile(lambda frame: not frame.file_name.startswith(_OURS), frames))
    found = [k for k, frame in enumerate(own) if _is_users_file(frame.file_name)]
    found = found or [k for k, frame in enumerate(own) if not frame.file_name.startswith(_JAX)]
    if not found:
        return None
    names = (frame.function_name for frame in reversed(frames[: found[0]]))
    call = next((name for name in names if name.isidentifier() and not name.startswith("_")), None)
    if eqn.primitive.name in CALLS and not is_users(body := eqn.params[CALLS[eqn.primitive.name]]):
        call = source_name(body).strip("_")
    return Place(frames[found[0]].file_name, frames[found[0]].line_num, call)


def with_parts(jaxpr: Any, inputs: Sequence[Any], eqns: Sequence[JaxprEqn], outputs: Sequence[Any]) -> Any:
    """A jaxpr without constants."""
    anonymous = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return type(jaxpr)([], list(inputs), list(outputs), list(eqns), jaxpr.effects, anonymous)


def without_closure(function: Callable[[Any], Any], example: Any) -> tuple[Callable[[list[Any], Any], Any], list[Any]]:
    """`function` as one that first takes the traced arrays that it closes over, and those arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, constants = open_jaxpr(closed)
    plain = with_parts(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)

    traced = [k for k, value in enumerate(constants) if isinstance(value, Tracer) and value.size]
    known = {k: value if np.size(value) else np.zeros(value.shape, value.dtype) for k, value in enumerate(constants)}
    known |= dict.fromkeys(traced)

    def call(given: list[Any], argument: Any) -> Any:
        filled = known | dict(zip(traced, given))
        results = eval_jaxpr(plain, [], *filled.values(), *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call, [constants[k] for k in traced]


def source_name(closed: Any) -> str:
    """Of the Python function that a program was traced from."""
    return open_jaxpr(closed)[0].debug_info.func_name


def dtype_of(atom: Any) -> Any:
    return atom.aval.dtype


def shape_of(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def type_of(atom: Any) -> Any:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def scan_layout(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def linear_solver(eqn: JaxprEqn, operands: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The program that gives the value of a `custom_linear_solve`, and its operands. The rest serve derivatives."""
    lengths = eqn.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    return eqn.params["jaxprs"].solve, [*operands[start : start + lengths.solve], *operands[sum(lengths) :]]


def bind(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Applies an equation's primitive to new operands."""
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def plain_type(aval: Any, leading: tuple[int, ...] = ()) -> Any:
    """Returns the type without its sharding, and with those axes in front."""
    nowhere = NamedSharding(_NO_MESH, PartitionSpec())
    return ShapedArray((*leading, *aval.shape), aval.dtype, aval.weak_type, sharding=nowhere)


def typed(aval: Any, sharding: NamedSharding, varying: frozenset[Any]) -> Any:
    return aval.update(sharding=sharding, manual_axis_type=jax.sharding.ManualAxisType(varying=varying))


def varying_axes(aval: Any) -> frozenset[Any]:
    """Those of a `shard_map` along which a value may differ between devices."""
    return aval.manual_axis_type.varying


@contextlib.contextmanager
def with_setting(name: str, value: Any) -> Iterator[None]:
    """For an option of JAX's that has no public context manager. Other threads see it too."""
    with _settings_lock:
        _overridden.setdefault(name, [jax.config.values[name]]).append(value)
        jax.config.update(name, value)
    try:
        yield
    finally:
        with _settings_lock:
            _overridden[name].pop()
            if len(_overridden[name]) == 1:
                jax.config.update(name, *_overridden.pop(name))


def trace_context() -> Hashable:
    """Stands for all the settings under which `jit` would trace a function again, and changes with `clear_caches`."""
    return _nothing.trace().jaxpr


def under_no_mesh() -> Any:
    return jax.sharding.use_abstract_mesh(_NO_MESH)


def concrete_mesh() -> Hashable:
    """Returns the mesh of `jax.set_mesh`, if any. Under `vmap`, JAX lets nobody ask for it or take it away."""
    return getattr(_anything().sharding, "mesh", None)


def define_primitive(
    name: str,
    evaluate: Callable[..., Any],
    abstract: Callable[..., Any],
    batch: Callable[..., Any],
    lowerings: dict[str | None, Callable[..., Any]],
    derivatives: tuple[Callable[..., Any], Callable[..., Any]] | None = None,
) -> Primitive:
    """Defines an operation of JAX's with several results.

    Args:
        name: what programs call it.
        evaluate: computes the results from known operands.
        abstract: gives their types, and the effects.
        batch: takes the operands and their mapped axes, and gives results that are all mapped along the first.
        lowerings: the rule for each platform, and under `None` for all the others.
        derivatives: the rules for its tangents and for its transpose.

    Returns:
        The primitive to bind.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    _OWN_PRIMITIVES.add(primitive)
    # JAX 0.12 would ask it to expand the high-level operations in its program, which lowering does anyway.
    primitive.is_high = lambda *avals, **params: False  # type: ignore[method-assign]

    def batched(_: Any, operands: Sequence[Any], dims: Sequence[int | None], **params: Any) -> tuple[Any, Any]:
        is_mapped = any(dim is not None for dim in dims)
        results = batch(operands, dims, **params) if is_mapped else primitive.bind(*operands, **params)
        return results, [0 if is_mapped else None] * len(results)

    primitive.def_impl(evaluate)
    primitive.def_effectful_abstract_eval(abstract)
    batching.fancy_primitive_batchers[primitive] = batched
    for platform, rule in lowerings.items():
        mlir.register_lowering(primitive, rule, platform)
    if derivatives:
        ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = derivatives
    return primitive


def mesh_of_lowering(context: Any) -> AbstractMesh:
    """Returns the devices of the program. Along a manual axis, a `shard_map` has already set them apart."""
    axes = context.module_context.axis_context
    if not hasattr(axes, "manual_axes"):
        return AbstractMesh((axes.num_devices,), ("instances",), (AxisType.Auto,))
    names, sizes = zip(*axes.mesh.shape.items())
    return AbstractMesh(sizes, names, tuple(AxisType.Manual if n in axes.manual_axes else AxisType.Auto for n in names))


def as_function(program: ClosedJaxpr) -> Callable[..., Any]:
    """JAX would name what `jaxpr_as_fun` returns by printing the whole program, and swallow a Ctrl-C meanwhile."""
    return lambda *operands: jaxpr_as_fun(program)(*operands)


def beside_the_text(lowered: Any) -> tuple[list[int], list[Any]]:
    """Returns what a program's text leaves out: which arguments it reads, and the large constants that JAX passes."""
    return sorted(lowered._lowering.compile_args["kept_var_idx"]), list(lowered._lowering.const_args)


def deserialize(code: bytes, given: Any, found: Any, devices: Sequence[Any]) -> Any:
    """Loads an executable. JAX 0.12 would narrow its large constants wherever x64 is off, as in another thread."""
    with jax.enable_x64(True):
        compiled: Any = deserialize_and_load(code, given, found, devices[0].client, devices)
        if constants := compiled._params.const_args:
            constants[:] = jax.device_put(constants)
    return compiled


def lower_plainly(function: Callable[..., Any], context: Any, values: Sequence[Any]) -> Any:
    """Lowers a primitive that stands for `function`, whatever the shardings of its operands."""
    with under_no_mesh():
        plain = {side: list(map(plain_type, getattr(context, side))) for side in ("avals_in", "avals_out")}
        inner = context.replace(**plain)
        results = mlir.lower_fun(function, multiple_results=True)(inner, *values)
    if inner.tokens_out is not None:  # of ordered effects, such as a user's prints
        context.set_tokens_out(inner.tokens_out)
    return results
