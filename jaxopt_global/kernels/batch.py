"""What a plain `jax.vmap` does to a solve.

Left alone, it would run every lane until the slowest ends. These wrappers take the batch axis over instead.
Their functions must get all traced values as arguments, and are not differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxopt_global.kernels.device import on_cpu
from jaxopt_global.kernels.fusing import fused, stored
from jaxopt_global.kernels.linalg import at, repeat
from jaxopt_global.kernels.partition import across_devices
from jaxopt_global.kernels.records import choose
from jaxopt_global.kernels.replay import traced_once
from jaxopt_global.kernels.scatter import positions

T = TypeVar("T")


def folded(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that already maps over a leading axis: `vmap` lengthens that axis."""

    @custom_vmap
    def wrapped(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args)
        return across_devices(lambda *own: function(*jax.tree.unflatten(tree, own)), [True] * len(leaves))(*leaves)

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
    return _Mapped(function, None, lambda f: f, lambda one, lanes: map_chunks(jax.vmap(one), lanes, width))


def kernel(
    function: Callable[..., T], prepare: Callable[[Any], Any] | None = None, fuse: bool = True
) -> Callable[..., T]:
    """For a small loop over one instance: on a CPU, `vmap` runs the lanes in turn inside one native routine.

    Each lane then takes only its own steps, in cache. `function` is under the rules of `fused`. Its first argument
    passes through `prepare`, just once if all lanes share it.
    """
    if not on_cpu():
        return lambda first, *rest: function(prepare(first) if prepare else first, *rest)
    return _Mapped(function, prepare, fused if fuse else lambda f: f, jax.lax.map)


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of one instance that holds `fused` routines: `vmap` runs the lanes one after another."""
    return _Mapped(function, None, lambda f: f, jax.lax.map)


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


@dataclasses.dataclass(frozen=True)
class _Mapped:
    function: Callable[..., Any]
    prepare: Callable[[Any], Any] | None
    compile_: Callable[[Callable[..., Any]], Callable[..., Any]]
    over_lanes: Callable[[Callable[[Any], Any], Any], Any]

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        return dataclasses.replace(self, function=traced_once(self.function))._over(tree, [False] * len(leaves))(
            *leaves
        )

    def _over(self, tree: Any, batched: list[bool]) -> Callable[..., Any]:
        """The function over the leading axis of the `batched` leaves. The others stay shared."""
        prepare = self.prepare or (lambda first: first)
        first_is_shared = not any(batched[: tree.children()[0].num_leaves])

        def run(*leaves: Any) -> Any:
            ready = prepare(tree.unflatten(leaves)[0]) if first_is_shared else None

            def one(lane: list[Any]) -> Any:
                own = iter(lane)
                first, *rest = tree.unflatten([next(own) if has else leaf for leaf, has in zip(leaves, batched)])
                return self.function(ready if first_is_shared else prepare(first), *rest)

            lanes = [leaf for leaf, has in zip(leaves, batched) if has]
            return self.over_lanes(one, lanes) if lanes else one([])

        wrapped = custom_vmap(across_devices(self.compile_(run), batched))

        @wrapped.def_vmap
        def fold(size: int, outer: list[bool], *leaves: Any) -> Any:
            either = [has or out for has, out in zip(batched, outer)]
            if not any(batched):
                return _all_batched(self._over(tree, either)(*leaves))
            inner = next(leaf.shape[int(out)] for leaf, has, out in zip(leaves, batched, outer) if has)

            def merge(leaf: jax.Array, has: bool, out: bool) -> jax.Array:
                if not (has or out):
                    return leaf
                leaf = leaf if out else leaf[None]
                leaf = leaf if has else leaf[:, None]
                return jnp.broadcast_to(leaf, (size, inner, *leaf.shape[2:])).reshape(size * inner, *leaf.shape[2:])

            results = self._over(tree, either)(*map(merge, leaves, batched, outer))
            return _all_batched(jax.tree.map(lambda r: r.reshape(size, inner, *r.shape[1:]), results))

        return wrapped


def _all_batched(results: T) -> tuple[T, Any]:
    return results, jax.tree.map(lambda _: True, results)


def _no_lanes(function: Callable[..., T], args: Any) -> tuple[T, Any]:
    shapes = jax.eval_shape(function, *jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), args))
    return _all_batched(jax.tree.map(lambda s: jnp.zeros((0, *s.shape), s.dtype), shapes))
