"""What a plain `jax.vmap` does to a solve.

Left alone, it would run every lane until the slowest ends. These wrappers take the batch axis over instead.
Their functions must get all traced values as arguments, and are not differentiated.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxopt_global.core.compat import fused, on_cpu

T = TypeVar("T")


def folded(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that already maps over a leading axis: `vmap` lengthens that axis."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def fold(size: int, batched: Any, *args: Any) -> tuple[T, Any]:
        args = jax.tree.map(lambda a, has: a if has else jnp.broadcast_to(a, (size, *a.shape)), list(args), batched)
        inner = jax.tree.leaves(args)[0].shape[1]
        if size == 0:
            return _no_lanes(function, args)
        results = wrapped(*jax.tree.map(lambda a: a.reshape(size * inner, *a.shape[2:]), args))
        return _all_batched(jax.tree.map(lambda r: r.reshape(size, inner, *r.shape[1:]), results))

    return wrapped


def chunked(function: Callable[..., T], width: int) -> Callable[..., T]:
    """For a function of one instance: `vmap` runs it on `width` lanes at a time, so a slow lane delays only those."""
    return _mapped(function, function, lambda one, lanes: map_chunks(jax.vmap(one), lanes, width))


def kernel(function: Callable[..., T], fuse: bool = True) -> Callable[..., T]:
    """For a small loop over one instance: on a CPU, `vmap` runs the lanes in turn inside one native routine.

    Each lane then takes only its own steps, in cache. `function` is under the rules of `fused`.
    """
    if not on_cpu():
        return function
    wrap = fused if fuse else lambda f: f
    return _mapped(function, wrap(function), lambda one, lanes: wrap(lambda xs: jax.lax.map(one, xs))(lanes))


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


def _mapped(function: Callable[..., T], single: Callable[..., T], over_lanes: Callable[..., T]) -> Callable[..., T]:
    wrapped = custom_vmap(single)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[T, Any]:
        leaves, tree = jax.tree.flatten(args)
        return _all_batched(_over_axis(function, over_lanes, tree, jax.tree.leaves(batched))(*leaves))

    return wrapped


def _over_axis(function: Callable[..., T], over_lanes: Callable[..., T], tree: Any, batched: list[bool]) -> Any:
    """`function` over the leading axis of the `batched` leaves. The others stay shared; outer `vmap`s fold in."""

    @custom_vmap
    def run(*leaves: Any) -> T:
        def one(lane: list[Any]) -> T:
            own = iter(lane)
            return function(*tree.unflatten([next(own) if has else leaf for leaf, has in zip(leaves, batched)]))

        return over_lanes(one, [leaf for leaf, has in zip(leaves, batched) if has])

    @run.def_vmap
    def fold(size: int, outer: list[bool], *leaves: Any) -> tuple[T, Any]:
        inner = next(leaf.shape[int(out)] for leaf, has, out in zip(leaves, batched, outer) if has)

        def merge(leaf: jax.Array, has: bool, out: bool) -> jax.Array:
            if not (has or out):
                return leaf
            leaf = leaf if out else leaf[None]
            leaf = leaf if has else leaf[:, None]
            return jnp.broadcast_to(leaf, (size, inner, *leaf.shape[2:])).reshape(size * inner, *leaf.shape[2:])

        either = [has or out for has, out in zip(batched, outer)]
        results = _over_axis(function, over_lanes, tree, either)(*map(merge, leaves, batched, outer))
        return _all_batched(jax.tree.map(lambda r: r.reshape(size, inner, *r.shape[1:]), results))

    return run


def _all_batched(results: T) -> tuple[T, Any]:
    return results, jax.tree.map(lambda _: True, results)


def _no_lanes(function: Callable[..., T], args: Any) -> tuple[T, Any]:
    shapes = jax.eval_shape(function, *jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), args))
    return _all_batched(jax.tree.map(lambda s: jnp.zeros((0, *s.shape), s.dtype), shapes))
