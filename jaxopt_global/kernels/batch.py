"""What a plain `jax.vmap` does to a solve.

Left alone, it would run every lane until the slowest ends, and with no limit on memory. These wrappers take the batch
axis over instead. Their functions must get all traced values as arguments, and are not differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxopt_global.kernels.device import parts_to_fit
from jaxopt_global.kernels.form import by_platform, on_cpu
from jaxopt_global.kernels.fusing import stored
from jaxopt_global.kernels.lanes import OverLanes, all_batched, merged_axes
from jaxopt_global.kernels.linalg import at, repeat
from jaxopt_global.kernels.memory import POOLED, footprint
from jaxopt_global.kernels.partition import across_devices
from jaxopt_global.kernels.records import choose
from jaxopt_global.kernels.replay import traced_once
from jaxopt_global.kernels.scatter import positions

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def folded(function: Callable[[Any, Any], T]) -> Callable[[Any, Any], T]:
    """For a function of lanes and tables that already maps over a leading axis: `vmap` lengthens that axis.

    A table's axis keeps the length 1 for as long as all lanes share it. A CPU reads tables only that way, so there the
    instances that have any take turns.
    """

    def run(lanes: Any, tables: Any) -> T:
        leaves, tree = jax.tree.flatten((lanes, tables))
        split = [True] * len(jax.tree.leaves(lanes)) + [len(table) > 1 for table in jax.tree.leaves(tables)]
        return across_devices(lambda *own: function(*jax.tree.unflatten(tree, own)), split)(*leaves)

    run.__name__ = run.__qualname__ = POOLED
    wrapped = custom_vmap(run)

    @wrapped.def_vmap
    def fold(size: int, batched: Any, lanes: Any, tables: Any) -> tuple[T, Any]:
        one = jax.tree.map(lambda a, has: jax.ShapeDtypeStruct(a.shape[has:], a.dtype), [lanes, tables], batched)
        inner = jax.tree.leaves(one)[0].shape[0]

        def merged(array: jax.Array, has: bool, is_table: bool) -> jax.Array:
            return array if is_table and not has and len(array) == 1 else merged_axes(array, has, True, size, inner)

        if size == 0:
            results = jax.tree.map(lambda s: jnp.zeros((0, *s.shape[1:]), s.dtype), jax.eval_shape(function, *one))
        else:
            results = wrapped(
                jax.tree.map(functools.partial(merged, is_table=False), lanes, batched[0]),
                jax.tree.map(functools.partial(merged, is_table=True), tables, batched[1]),
            )
        return all_batched(jax.tree.map(lambda r: r.reshape(size, inner, *r.shape[1:]), results))

    return lambda lanes, tables: (in_turn(function) if on_cpu() and jax.tree.leaves(tables) else wrapped)(lanes, tables)


def chunked(function: Callable[..., T], width: int) -> Callable[..., T]:
    """For a function of one instance: a CPU runs it on `width` lanes at a time, so a slow lane delays only those."""
    return _of_one_instance(function, lambda one, lanes: map_chunks(jax.vmap(one), lanes, width))


def kernel(
    function: Callable[..., T], prepare: Callable[[Any], Any] | None = None, fuse: bool = True
) -> Callable[..., T]:
    """For a small loop over one instance: on a CPU, `vmap` runs the lanes in turn inside one native routine.

    Each lane then takes only its own steps, in cache. `function` is under the rules of `fused`. Its first argument
    passes through `prepare`, just once if all lanes share it.
    """
    return _of_one_instance(function, jax.lax.map, prepare, fuse)


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of one instance that holds `fused` routines: a CPU runs the lanes one after another."""
    return _of_one_instance(function, jax.lax.map)


def _of_one_instance(
    function: Callable[..., T], map_on_cpu: Callable[..., Any], prepare: Any = None, fuse: bool = False
) -> Callable[..., T]:
    """An accelerator runs all the lanes side by side."""

    def call(first: Any, *rest: Any) -> T:
        if on_cpu():
            return _mapped_by(map_on_cpu, function, prepare, fuse)(first, *rest)
        return function(prepare(first) if prepare else first, *rest)

    return call


def _mapped_by(map_: Callable[..., Any], function: Callable[..., T], *options: Any) -> Callable[..., T]:
    def call(*args: Any) -> T:
        replayed = traced_once(function)
        return OverLanes(replayed, lambda lane, lanes: map_(lambda own: replayed(*lane(own)), lanes), *options)(*args)

    return call


def on_any_device(function: F) -> F:
    """For a whole stage of a solve, under the rules of `by_platform`.

    An accelerator takes its batch in parts that fit its memory.
    """

    def in_parts(one: Callable[[Any], T], lanes: Any) -> T:
        side_by_side, size = traced_once(jax.vmap(one)), len(lanes[0])
        parts = parts_to_fit(footprint(side_by_side, lanes))
        return map_chunks(side_by_side, lanes, -(-size // parts))

    @by_platform
    @functools.wraps(function)
    def stage(*args: Any, **static: Any) -> Any:
        whole = functools.partial(function, **static)
        return whole(*args) if on_cpu() else _mapped_by(in_parts, whole)(*args)

    return cast(F, stage)


def each_column(function: Callable[..., T], wanted: jax.Array, args: tuple[Any, ...], otherwise: T) -> T:
    """`function` on each slice of the last axis that is `wanted`, inside `fused`. A CPU skips the others."""
    if not on_cpu():
        return choose(wanted, jax.vmap(function, -1, -1)(*args), otherwise)

    def visit(k: jax.Array, results: T) -> T:
        column = at(order, k)
        found = function(*stored(jax.tree.map(lambda a: at(a, column, a.ndim - 1), args)))
        return jax.tree.map(
            lambda whole, one: jax.lax.dynamic_update_index_in_dim(whole, one, column, whole.ndim - 1), results, found
        )

    order, count = positions(wanted)
    return repeat(count, visit, otherwise)


def in_blocks(function: Callable[[Any], T], width: int) -> Callable[[Any], T]:
    """For a function that already maps over a leading axis: a CPU gives it `width` lanes of a `vmap` at a time."""
    if not on_cpu():
        return function
    return lambda lanes: folded(lambda own, _: map_chunks(function, own, width))(lanes, ())


def map_chunks(function: Callable[[Any], T], lanes: Any, width: int) -> T:
    """Applies a batched function to equal slices of the leading axis, repeating the last lane to fill up."""
    size = jax.tree.leaves(lanes)[0].shape[0]
    if size <= width:
        return function(lanes)
    count = -(-size // width)

    def split(array: jax.Array) -> jax.Array:
        filler = jnp.broadcast_to(array[-1], (count * width - size, *array.shape[1:]))
        return jnp.concatenate([array, filler]).reshape(count, width, *array.shape[1:])

    results = jax.lax.map(function, jax.tree.map(split, lanes))
    return jax.tree.map(lambda r: r.reshape(count * width, *r.shape[2:])[:size], results)
