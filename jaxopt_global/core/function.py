"""A user's function as a pytree: a hashable program, and the arrays that it reads.

Two closures with the same code and different data get equal programs, so `jit` compiles them once.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import get_abstract_mesh

from jaxopt_global.core.program import Program
from jaxopt_global.kernels.compat import open_jaxpr
from jaxopt_global.kernels.meshless import has_mesh, meshless, varying
from jaxopt_global.kernels.plain_program import without_mesh
from jaxopt_global.kernels.records import static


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
    return jax.core.eval_jaxpr(function.program.jaxpr, [], *function.constants(), *inputs)


def trace(function: Callable[..., Array], *inputs: Any, args: Sequence[Any] = ()) -> Function:
    """Traces `function(*inputs, *args)`. Arrays and floats in `args` become data; ints, strings and so on stay put."""
    leaves, tree = jax.tree.flatten(tuple(args))
    moving = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, Array | np.ndarray | np.number | float)}

    def flat(data: list[Any], *values: Array) -> Array:
        filled = dict(enumerate(leaves)) | dict(zip(moving, data))
        # In a `shard_map`, the variables meet data that vary between devices, as in the state of a loop.
        values = tuple(varying(value, get_abstract_mesh().manual_axes) for value in values)
        return function(*values, *jax.tree.unflatten(tree, filled.values()))

    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs]
    closed = jax.make_jaxpr(flat)(list(moving.values()), *shapes)
    jaxpr, constants = open_jaxpr(closed)
    fixed = {
        k: np.array(value)  # a copy, since the user may change theirs
        for k, value in enumerate(constants)
        if not isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.integer) | (value.dtype == bool)
    }
    # Rebuilt without its constants, so that a cached program keeps no data and no tracer alive.
    bare = type(jaxpr)(
        [], [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, jaxpr.effects, _anonymous(jaxpr)
    )
    given = [value for k, value in enumerate(constants) if k not in fixed] + list(moving.values())
    data = tuple(jnp.asarray(a.copy() if isinstance(a, np.ndarray) else a) for a in given)
    return Function(data, Program(without_mesh(bare) if has_mesh(data) else bare, fixed))


def _anonymous(jaxpr: Any) -> Any:
    return jaxpr.debug_info._replace(arg_names=None)
