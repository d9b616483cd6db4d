"""Gives a function its own rule for `vmap`, which sees all the instances of nested maps along one axis."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxopt_global.backend.fusing import fused

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class OverInstances:
    """Calls `one`, which `vmap` replaces by `many(arguments, rows)`. `arguments` turns a row into those of `one`.

    The first argument passes through `prepare`, just once if all instances share it.
    """

    one: Callable[..., Any]
    many: Callable[[Callable[[Any], Any], Any], Any]
    prepare: Callable[[Any], Any] | None = None
    fuse: bool = False

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        return self._over(tree, [False] * len(leaves))(*leaves)

    def _over(self, tree: Any, batched: list[bool]) -> Callable[..., Any]:
        """The function over the leading axis of the `batched` leaves. The others stay shared."""
        prepare = self.prepare or (lambda first: first)
        first_is_shared = not any(batched[: tree.children()[0].num_leaves])

        def run(*leaves: Any) -> Any:
            ready = prepare(tree.unflatten(leaves)[0]) if first_is_shared else None

            def arguments(own: list[Any]) -> list[Any]:
                rows = iter(own)
                first, *rest = tree.unflatten([next(rows) if has else leaf for leaf, has in zip(leaves, batched)])
                return [ready if first_is_shared else prepare(first), *rest]

            instances = [leaf for leaf, has in zip(leaves, batched) if has]
            return self.many(arguments, instances) if instances else self.one(*arguments([]))

        wrapped = custom_vmap(fused(run) if self.fuse else run)

        @wrapped.def_vmap
        def fold(size: int, outer: list[bool], *leaves: Any) -> Any:
            either = [has or out for has, out in zip(batched, outer)]
            if not any(batched):
                return all_batched(self._over(tree, either)(*leaves))
            inner = next(leaf.shape[int(out)] for leaf, has, out in zip(leaves, batched, outer) if has)
            merged = (
                merged_axes(leaf, out, has, size, inner) if has or out else leaf
                for leaf, has, out in zip(leaves, batched, outer)
            )
            results = self._over(tree, either)(*merged)
            return all_batched(jax.tree.map(lambda r: r.reshape(size, inner, *r.shape[1:]), results))

        return wrapped


def merged_axes(leaf: jax.Array, has_outer: bool, has_inner: bool, outer: int, inner: int) -> jax.Array:
    """With one leading axis in place of those two, either of which it may lack."""
    leaf = leaf if has_outer else leaf[None]
    leaf = leaf if has_inner else leaf[:, None]
    return jnp.broadcast_to(leaf, (outer, inner, *leaf.shape[2:])).reshape(outer * inner, *leaf.shape[2:])


def all_batched(results: T) -> tuple[T, Any]:
    return results, jax.tree.map(lambda _: True, results)
