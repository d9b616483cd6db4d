"""What a plain `jax.vmap` does to a solve.

Left alone, it would run every instance until the slowest ends, and with no limit on memory. These wrappers take the
batch axis over instead. Their functions must get all traced values as arguments, and are not differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxopt_global.backend.device import MAPPED_TOGETHER, chunks_to_fit, takes_turns
from jaxopt_global.backend.form import on_cpu
from jaxopt_global.backend.mapping import OverInstances, all_batched, merged_axes
from jaxopt_global.backend.memory import POOLED, footprint
from jaxopt_global.backend.replay import traced_once

T = TypeVar("T")


class Batch(NamedTuple):
    """Describes the instances of a solve. Nested maps count as one."""

    size: int | None  # None outside `vmap`
    axes: tuple[int | None, ...]  # of each leaf of the argument

    def map(self, function: Callable[..., T]) -> Callable[..., T]:
        """Maps a function of those leaves over the instances, as many at a time as suit the device."""
        if self.size is None:
            return function
        if on_cpu() and self.size <= MAPPED_TOGETHER:
            return jax.vmap(function, self.axes)

        def in_chunks(*leaves: jax.Array) -> T:
            own = {k: leaf for k, leaf in enumerate(leaves) if self.axes[k] == 0}
            side_by_side = traced_once(jax.vmap(lambda own: function(*(dict(enumerate(leaves)) | own).values())))
            size = len(next(iter(own.values())))  # of one device's share
            count = -(-size // MAPPED_TOGETHER) if on_cpu() else chunks_to_fit(footprint(side_by_side, own))
            return map_chunks(side_by_side, own, -(-size // count))

        return in_chunks


def folded(function: Callable[[Any, Any], T]) -> Callable[[Any, Any], T]:
    """Lets `vmap` lengthen the leading axis of a function that already maps over one. It takes rows and tables.

    A table's axis keeps the length 1 for as long as all instances share it. A CPU reads tables only that way, so there
    the instances that have any take turns.
    """

    def run(rows: Any, tables: Any) -> T:
        return function(rows, tables)

    run.__name__ = run.__qualname__ = POOLED
    wrapped = custom_vmap(run)

    @wrapped.def_vmap
    def fold(size: int, batched: Any, rows: Any, tables: Any) -> tuple[T, Any]:
        one = jax.tree.map(lambda a, has: jax.ShapeDtypeStruct(a.shape[has:], a.dtype), [rows, tables], batched)
        inner = jax.tree.leaves(one)[0].shape[0]

        def merged(array: jax.Array, has: bool, is_table: bool) -> jax.Array:
            return array if is_table and not has and len(array) == 1 else merged_axes(array, has, True, size, inner)

        if size == 0:
            results = jax.tree.map(lambda s: jnp.zeros((0, *s.shape[1:]), s.dtype), jax.eval_shape(function, *one))
        else:
            results = wrapped(
                jax.tree.map(functools.partial(merged, is_table=False), rows, batched[0]),
                jax.tree.map(functools.partial(merged, is_table=True), tables, batched[1]),
            )
        return all_batched(jax.tree.map(lambda r: r.reshape(size, inner, *r.shape[1:]), results))

    return lambda rows, tables: (in_turn(function) if takes_turns(bool(jax.tree.leaves(tables))) else wrapped)(
        rows, tables
    )


def chunked(function: Callable[..., T], width: int) -> Callable[..., T]:
    """Has a CPU run a function of one instance on `width` of them at a time, so that a slow one delays only those."""
    return _of_one_instance(function, lambda one, instances: map_chunks(jax.vmap(one), instances, width))


def kernel(
    function: Callable[..., T], prepare: Callable[[Any], Any] | None = None, fuse: bool = True
) -> Callable[..., T]:
    """Has a CPU run a small loop for one instance after another, inside one native routine.

    Each instance then takes only its own steps, in cache. `function` is under the rules of `fused`. Its first argument
    passes through `prepare`, just once if all instances share it.
    """
    return _of_one_instance(function, jax.lax.map, prepare, fuse)


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """Has a CPU run a function that holds `fused` routines for one instance after another."""
    return _of_one_instance(function, jax.lax.map)


def _of_one_instance(
    function: Callable[..., T], map_on_cpu: Callable[..., Any], prepare: Any = None, fuse: bool = False
) -> Callable[..., T]:
    """An accelerator runs all the instances side by side."""

    def call(first: Any, *rest: Any) -> T:
        if on_cpu():
            return _mapped_by(map_on_cpu, function, prepare, fuse)(first, *rest)
        return function(prepare(first) if prepare else first, *rest)

    return call


def _mapped_by(map_: Callable[..., Any], function: Callable[..., T], *options: Any) -> Callable[..., T]:
    def call(*args: Any) -> T:
        replayed = traced_once(function)

        def many(arguments: Callable[[Any], Any], rows: Any) -> T:
            return map_(lambda own: replayed(*arguments(own)), rows)

        return OverInstances(replayed, many, *options)(*args)

    return call


def in_blocks(function: Callable[[Any], T], width: int) -> Callable[[Any], T]:
    """Has a CPU give `width` rows of a `vmap` at a time to a function that already maps over a leading axis."""
    if not on_cpu():
        return function
    return lambda rows: folded(lambda own, _: map_chunks(function, own, width))(rows, ())


def map_chunks(function: Callable[[Any], T], rows: Any, width: int) -> T:
    """Applies a batched function to equal slices of the leading axis, repeating the last row to fill up."""
    size = jax.tree.leaves(rows)[0].shape[0]
    if size <= width:
        return function(rows)
    count = -(-size // width)

    def split(array: jax.Array) -> jax.Array:
        filler = jnp.broadcast_to(array[-1], (count * width - size, *array.shape[1:]))
        return jnp.concatenate([array, filler]).reshape(count, width, *array.shape[1:])

    results = jax.lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda r: r.reshape(count * width, *r.shape[2:])[:size], results)
