"""Compiled stages of a solve, found by the shapes of their arguments without tracing anything."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jaxopt_global.kernels.form import CPU, in_form
from jaxopt_global.kernels.fusing import compilation_target
from jaxopt_global.kernels.partition import on_one_device
from jaxopt_global.kernels.waiting import interruptibly
from jaxopt_global.reuse import store
from jaxopt_global.reuse.store import Executable

_MOST_KEPT = 256


class Signature(NamedTuple):
    """All that a traced stage depends on, besides its code."""

    tree: Any
    types: tuple[Any, ...]
    target: tuple[Any, ...]


def signature(leaves: list[Any], tree: Any) -> Signature:
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return Signature(tree, types, (*compilation_target(), jax.config.jax_enable_x64))  # type: ignore[attr-defined]


class Shared:
    """A stage that serves any function, since it gets all its tables as arguments. Keywords are static.

    It is kept in JAX's persistent cache, if that is on. With `in_place` it overwrites its first argument.
    """

    def __init__(self, stage: Callable[..., Any], in_place: bool = False) -> None:
        self._stage, self._in_place = stage, in_place

    def __call__(self, *args: Any, **static: Hashable) -> Any:
        return self.ready_for(*args, **static)(*args)

    def ready_for(self, *args: Any, **static: Hashable) -> Executable:
        return _shared(self._stage, self._in_place, tuple(static.items()), signature(*jax.tree.flatten(args)))


@functools.lru_cache(_MOST_KEPT)
def _shared(stage: Callable[..., Any], in_place: bool, static: Any, given: Signature) -> Executable:
    name, key = stage.__name__.strip("_"), repr((stage.__module__, static, given))
    if (found := store.load(name, key)) is None:
        found = compile_for(functools.partial(stage, **dict(static)), given, in_place, name=name)
        store.save(name, key, found)
    return found


def compile_for(
    stage: Callable[..., Any], given: Signature, in_place: bool = False, name: str = "stage", **options: Any
) -> Executable:
    """`options` are XLA's."""
    trees = []

    def flat(*leaves: Any) -> list[Any]:
        results, tree = jax.tree.flatten(stage(*jax.tree.unflatten(given.tree, leaves)))
        trees.append(tree)
        return results

    flat.__name__ = name
    donated = range(given.tree.children()[0].num_leaves if in_place else 0)
    with in_form(CPU), on_one_device():
        lowered = jax.jit(flat, donate_argnums=donated).lower(*(jax.ShapeDtypeStruct(*t) for t in given.types))
    return Executable(interruptibly(lambda: lowered.compile(options or None)), trees[0])
