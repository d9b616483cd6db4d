"""A user's function as a pytree: a hashable program, and the arrays that it reads.

Two closures with the same code and different data get equal programs, so `jit` compiles them once.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import get_abstract_mesh

from jaxopt_global.backend.meshless import has_mesh, meshless, varying
from jaxopt_global.backend.records import static
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.digest import Program
from jaxopt_global.jaxpr.insides import Tracer, eval_jaxpr
from jaxopt_global.jaxpr.pinning import pinned
from jaxopt_global.jaxpr.plain_program import without_mesh


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A traced function of arrays. Most have one result."""

    data: tuple[Array, ...]
    program: Program = static()

    def __call__(self, *inputs: Array) -> Array:
        return self.outputs(*inputs)[0]

    def outputs(self, *inputs: Array) -> list[Array]:
        return _evaluate(self, *inputs)

    def constants(self) -> list[Any]:
        data, fixed = iter(self.data), self.program.fixed
        return [fixed[k] if k in fixed else next(data) for k in range(len(self.data) + len(fixed))]

    @property
    def size(self) -> int:
        """The number of outputs."""
        return self.program.jaxpr.outvars[0].aval.size


@meshless
def _evaluate(function: Function, *inputs: Array) -> list[Array]:
    return eval_jaxpr(function.program.jaxpr, [], *function.constants(), *inputs)


def trace(
    function: Callable[..., Array], *inputs: Any, args: Sequence[Any] = (), is_differentiated: bool = True
) -> Function:
    """Traces `function(*inputs, *args)`, with copies of its arrays and its matrix products at full precision.

    Arrays and floats in `args` become data; ints, strings and so on stay put.
    """
    leaves, tree = jax.tree.flatten(tuple(args))
    moving = {k: leaf for k, leaf in enumerate(leaves) if _is_data(leaf)}

    def flat(data: list[Any], *values: Array) -> Array:
        filled = dict(enumerate(leaves)) | dict(zip(moving, data))
        # In a `shard_map`, the variables meet data that vary between devices, as in the state of a loop.
        values = tuple(varying(value, get_abstract_mesh().manual_axes) for value in values)
        return function(*values, *jax.tree.unflatten(tree, filled.values()))

    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs]
    closed = jax.make_jaxpr(flat)(list(moving.values()), *shapes)
    jaxpr, constants = insides.open_jaxpr(pinned(closed))
    fixed = {
        k: np.array(value)
        for k, value in enumerate(constants)
        if not isinstance(value, Tracer) and jnp.issubdtype(value.dtype, jnp.integer) | (value.dtype == bool)
    }
    # Rebuilt without its constants, so that a cached program keeps no data and no tracer alive.
    bare = type(jaxpr)(
        [], [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, jaxpr.effects, _anonymous(jaxpr)
    )
    given = [value for k, value in enumerate(constants) if k not in fixed] + list(moving.values())
    data = tuple(map(_copied, given))
    return Function(data, Program(without_mesh(bare) if has_mesh(data) else bare, fixed, is_differentiated))


def no_outputs(*inputs: Array, args: Sequence[Any] = ()) -> Function:
    """The function whose result is an empty vector. Most solves have two, so their program is traced just once."""
    data = tuple(map(_copied, filter(_is_data, jax.tree.leaves(tuple(args)))))
    return Function(data, _empty_program(*(insides.plain_type(jax.typeof(array)) for array in (*data, *inputs))))


@functools.lru_cache(64)
def _empty_program(*types: Any) -> Program:
    with insides.under_no_mesh():
        return trace(lambda *operands: jnp.zeros(0, types[-1].dtype), *types).program


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | float | complex)


def _copied(value: Any) -> Array:
    return value if isinstance(value, Array) else jnp.asarray(value.copy() if isinstance(value, np.ndarray) else value)


def _anonymous(jaxpr: Any) -> Any:
    return jaxpr.debug_info._replace(arg_names=None)
