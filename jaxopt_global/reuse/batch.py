"""Hands the known values under a `vmap` to a function on the host, which can then choose what to compile."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import batching, mlir

from jaxopt_global.kernels import compat
from jaxopt_global.kernels.lanes import merged_axes

_call = compat.call_primitive("on_host")


class Batch(NamedTuple):
    """Nested maps count as one."""

    size: int | None  # None outside `vmap`
    axes: tuple[int | None, ...]  # of each leaf

    def map(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For a function of those leaves' tree, and of more arguments that all have the axis."""

        def mapped(first: Any, *rest: Any) -> Any:
            leaves, tree = jax.tree.flatten(first)
            one = jax.vmap(lambda own, rest: function(jax.tree.unflatten(tree, own), *rest), (list(self.axes), 0))
            return one(leaves, rest)

        return function if self.size is None else mapped


def on_host(function: Callable[[Any, Batch], Any], argument: Any) -> Any:
    """`None` if the values are not known. They must carry no derivatives.

    Under `vmap`, each result of `function` must have the leading axis.
    """
    (leaves, tree), trees = jax.tree.flatten(argument), []

    def flat(leaves: Sequence[Any], batch: Batch) -> list[Array]:
        results, structure = jax.tree.flatten(function(jax.tree.unflatten(tree, leaves), batch))
        trees.append(structure)
        return results

    results = _call.bind(*leaves, function=flat, batch=Batch(None, (None,) * len(leaves)))
    return jax.tree.unflatten(trees[0], results) if trees else None


def _batch(leaves: Sequence[Any], dims: Sequence[int | None], function: Any, batch: Batch) -> tuple[Any, Any]:
    leaves = [jnp.moveaxis(leaf, dim, 0) if dim else leaf for leaf, dim in zip(leaves, dims)]
    size = next(len(leaf) for leaf, dim in zip(leaves, dims) if dim is not None)
    axes = tuple(None if dim is axis is None else 0 for dim, axis in zip(dims, batch.axes))
    if batch.size is None:
        results = _call.bind(*leaves, function=function, batch=Batch(size, axes))
        return results, [0] * len(results)
    merged = [
        leaf if dim is axis is None else merged_axes(leaf, dim is not None, axis is not None, size, batch.size)
        for leaf, dim, axis in zip(leaves, dims, batch.axes)
    ]
    results = _call.bind(*merged, function=function, batch=Batch(size * batch.size, axes))
    return [result.reshape(size, batch.size, *result.shape[1:]) for result in results], [0] * len(results)


_call.def_impl(lambda *leaves, function, batch: function(leaves, batch))
_call.def_abstract_eval(lambda *leaves, **_: [])
mlir.register_lowering(_call, lambda *_, **__: [])
batching.primitive_batchers[_call] = _batch
