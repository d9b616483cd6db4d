"""Gives each device its own lanes when `jit` spreads a program over several.

Left alone, XLA would split every array of a solver's loop, with a collective at each step. The number of devices
is known only when the program is lowered, so the choice is made there.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxopt_global.kernels import compat
from jaxopt_global.kernels.fusing import is_inside_routine
from jaxopt_global.kernels.meshless import meshless

_apart = contextvars.ContextVar("apart", default=False)  # an enclosing call has given each device its lanes
_alone = contextvars.ContextVar("alone", default=False)
_by_lanes = compat.call_primitive("by_lanes")
_by_lanes.def_impl(lambda *leaves, **settings: jax.jit(lambda *a: _by_lanes.bind(*a, **settings))(*leaves))
_by_lanes.def_effectful_abstract_eval(lambda *leaves, program, **_: (program.out_avals, program.effects))


def across_devices(function: Callable[..., Any], split: Sequence[bool]) -> Callable[..., Any]:
    """For a function of arrays that maps over the leading axis of those that are `split`."""
    if is_inside_routine() or jax.device_count() == 1 or _alone.get():
        return function

    def call(*leaves: Array) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*leaves)
        results = _by_lanes.bind(*leaves, program=program, function=function, split=tuple(split))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


@contextlib.contextmanager
def on_one_device() -> Iterator[None]:
    """A promise about whatever is traced inside, which may then close over traced values."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def _lower(context: Any, *values: Any, program: Any, function: Callable[..., Any], split: tuple[bool, ...]) -> Any:
    mesh = _mesh(context.module_context.axis_context)
    axes = tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)
    count = math.prod(mesh.shape[name] for name in axes)
    if count == 1 or _apart.get():
        return compat.lower_plainly(compat.as_function(program), context, values)
    lanes = next((aval.shape[0] for aval, has in zip(context.avals_in, split) if has), None)

    def filled(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, -len(leaf) % count)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    def partitioned(*leaves: Array) -> list[Array]:
        results = jax.shard_map(
            meshless(lambda *own: jax.tree.leaves(function(*own))),
            mesh=mesh,
            in_specs=tuple(PartitionSpec(axes) if has else PartitionSpec() for has in split),
            out_specs=PartitionSpec() if lanes is None else PartitionSpec(axes),
            axis_names=set(axes),
            check_vma=False,
        )(*(filled(leaf) if has else leaf for leaf, has in zip(leaves, split)))
        return results if lanes is None else [result[:lanes] for result in results]

    inside = contextvars.copy_context()
    inside.run(_apart.set, True)
    return inside.run(compat.lower_plainly, partitioned, context, values)


def _mesh(axis_context: Any) -> AbstractMesh:
    """The program's devices. Along a manual axis, a `shard_map` has already set them apart."""
    if not hasattr(axis_context, "manual_axes"):
        return AbstractMesh((axis_context.num_devices,), ("lanes",), (AxisType.Auto,))
    names, sizes = zip(*axis_context.mesh.shape.items())
    kinds = tuple(AxisType.Manual if name in axis_context.manual_axes else AxisType.Auto for name in names)
    return AbstractMesh(sizes, names, kinds)


mlir.register_lowering(_by_lanes, _lower)
