"""Gives each device its own instances when `jit` spreads a program over several.

Left alone, XLA would split every array of a solver's loop, with a collective at each step. The number of devices
is known only when the program is lowered, so the choice is made there.
"""

import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from jaxopt_global.backend.batch import Batch
from jaxopt_global.backend.meshless import meshless
from jaxopt_global.jaxpr import insides

_apart = contextvars.ContextVar("apart", default=False)  # an enclosing solve has given each device its instances


def lower_across_devices(function: Callable[..., Any], batch: Batch, context: Any, values: Sequence[Any]) -> Any:
    """Lowers a function of arrays that maps over the leading axis of those which the batch marks."""
    mesh = insides.mesh_of_lowering(context)
    names = tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)
    count = math.prod(mesh.shape[name] for name in names)
    if count == 1 or _apart.get() or batch.size == 0:
        return insides.lower_plainly(function, context, values)

    def filled(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, -len(leaf) % count)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    def partitioned(*leaves: Array) -> list[Array]:
        results = jax.shard_map(
            meshless(function),
            mesh=mesh,
            in_specs=tuple(PartitionSpec() if axis is None else PartitionSpec(names) for axis in batch.axes),
            out_specs=PartitionSpec() if batch.size is None else PartitionSpec(names),
            axis_names=set(names),
            check_vma=False,
        )(*(leaf if axis is None else filled(leaf) for leaf, axis in zip(leaves, batch.axes)))
        return results if batch.size is None else [result[: batch.size] for result in results]

    inside = contextvars.copy_context()
    inside.run(_apart.set, True)
    return inside.run(insides.lower_plainly, partitioned, context, values)
