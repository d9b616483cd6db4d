"""A user's function as a pytree: a hashable program, and the arrays that it reads.

Two closures with the same code and different data get equal programs, so `jit` compiles them once.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxpr_as_fun

from jaxopt_global.core.compat import is_jaxpr, open_jaxpr
from jaxopt_global.core.records import is_float, static

T = TypeVar("T")


class Program:
    """A jaxpr that is compared by structure. `fixed` holds its index constants, by operand position."""

    def __init__(self, jaxpr: Any, fixed: dict[int, np.ndarray]) -> None:
        self.jaxpr, self.fixed = jaxpr, fixed
        self._key = (_structure(jaxpr), _fingerprint(tuple(fixed.items())))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A traced function of arrays. Most have one result."""

    data: tuple[Array, ...]
    program: Program = static()

    def __call__(self, *inputs: Array) -> Array:
        return self.outputs(*inputs)[0]

    def outputs(self, *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants(), *inputs)

    def constants(self) -> list[Any]:
        data, fixed = iter(self.data), self.program.fixed
        return [fixed[k] if k in fixed else next(data) for k in range(len(self.data) + len(fixed))]

    @property
    def size(self) -> int:
        """The number of outputs."""
        return self.program.jaxpr.outvars[0].aval.size


def trace(function: Callable[..., Array], *inputs: Any, args: Sequence[Any] = ()) -> Function:
    """Traces `function(*inputs, *args)`. Arrays and floats in `args` become data; ints, strings and so on stay put."""
    leaves, tree = jax.tree.flatten(tuple(args))
    moving = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, Array | np.ndarray | np.number | float)}

    def flat(data: list[Any], *values: Array) -> Array:
        filled = dict(enumerate(leaves)) | dict(zip(moving, data))
        return function(*values, *jax.tree.unflatten(tree, filled.values()))

    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs]
    closed = jax.make_jaxpr(flat)(list(moving.values()), *shapes)
    jaxpr, constants = open_jaxpr(closed)
    fixed = {
        k: np.asarray(value)
        for k, value in enumerate(constants)
        if not isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.integer) | (value.dtype == bool)
    }
    # Rebuilt without its constants, so that a cached program keeps no data and no tracer alive.
    bare = type(jaxpr)(
        [], [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, jaxpr.effects, _anonymous(jaxpr)
    )
    data = [value for k, value in enumerate(constants) if k not in fixed] + list(moving.values())
    return Function(tuple(jnp.asarray(value) for value in data), Program(bare, fixed))


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """Replays `function` from its first trace with each set of shapes. `jit` would trace it again under `vmap`."""
    traces: dict[Hashable, Any] = {}

    def replay(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args)
        key = tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if key not in traces:
            traces[key] = jax.make_jaxpr(function, return_shape=True)(*args)
        closed, shapes = traces[key]
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(closed)(*leaves))

    return replay


def _anonymous(jaxpr: Any) -> Any:
    return jaxpr.debug_info._replace(arg_names=None)


def _structure(jaxpr: Any) -> Hashable:
    jaxpr, constants = open_jaxpr(jaxpr)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return _fingerprint(np.asarray(atom.val)), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (eqn.primitive, tuple(map(name, [*eqn.invars, *eqn.outvars])), _fingerprint(tuple(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars)), _fingerprint(tuple(constants))


def _fingerprint(value: Any) -> Hashable:
    if is_jaxpr(value):
        return _structure(value)
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray | Array) and not isinstance(value, jax.core.Tracer):
        return value.shape, str(value.dtype), np.asarray(value).tobytes() if _is_plain(value) else repr(value)
    if hasattr(value, "call_wrapped"):
        # A custom derivative rule is wrapped anew at each trace, so it is known by where it was written.
        return value.debug_info.func_src_info
    if callable(value) and getattr(value, "__module__", "").startswith("jax.") and "<locals>" in repr(value):
        return getattr(value, "__qualname__", value)
    return value if isinstance(value, Hashable) else id(value)


def _is_plain(array: Any) -> bool:
    return is_float(array) or not jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
