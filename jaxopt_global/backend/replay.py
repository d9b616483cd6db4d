"""Tracing a function just once."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxopt_global.backend.form import current_form
from jaxopt_global.jaxpr import insides

T = TypeVar("T")


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """Replays `function` from its first trace with each set of shapes. `jit` would trace it again under `vmap`."""
    traces: dict[Hashable, Any] = {}

    def replay(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args)
        key = current_form(), tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if key not in traces:
            traces[key] = jax.make_jaxpr(function, return_shape=True)(*args)
        closed, shapes = traces[key]
        return jax.tree.unflatten(jax.tree.structure(shapes), insides.as_function(closed)(*leaves))

    return replay
