"""Compiled stages of a solve, found by the shapes of their arguments without tracing anything."""

import functools
import math
import uuid
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jaxopt_global.kernels.compat import QUICK_COMPILATION, with_setting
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


def signature(*args: Any) -> Signature:
    leaves, tree = jax.tree.flatten(args)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return Signature(tree, types, (*compilation_target(), jax.config.jax_enable_x64))  # type: ignore[attr-defined]


class Shared:
    """A stage that serves any function, since it gets all its tables as arguments.

    It is kept in JAX's persistent cache, if that is on. With `in_place` it overwrites its first argument.
    A call's keywords are static. `brief` says that it runs too briefly to repay optimising.
    """

    def __init__(self, stage: Callable[..., Any], in_place: bool = False) -> None:
        self._stage, self._in_place = stage, in_place

    def __call__(self, *args: Any, **static: Any) -> Any:
        return self.ready_for(*args, **static)(*args)

    def ready_for(self, *args: Any, brief: bool = False, **static: Hashable) -> Executable:
        return _shared(self._stage, self._in_place, brief, tuple(static.items()), signature(*args))


@functools.lru_cache(_MOST_KEPT)
def _shared(stage: Callable[..., Any], in_place: bool, brief: bool, static: Any, given: Signature) -> Executable:
    name, key = stage.__name__, repr((brief, static, given))
    if (found := store.load(name, key)) is None:
        # An executable that came from JAX's cache is broken once it is stored again, so this name is in no entry there.
        unique, function = f"{name}_{uuid.uuid4().hex[:12]}", functools.partial(stage, **dict(static))
        with with_setting("jax_persistent_cache_min_compile_time_secs", math.inf):
            found = compile_for(function, unique, given, brief, in_place)
        store.save(name, key, found)
    return found


def compile_for(
    stage: Callable[..., Any], name: str, given: Signature, brief: bool, in_place: bool = False
) -> Executable:
    trees = []

    def flat(*leaves: Any) -> list[Any]:
        results, tree = jax.tree.flatten(stage(*jax.tree.unflatten(given.tree, leaves)))
        trees.append(tree)
        return results

    flat.__name__ = name
    donated = range(given.tree.children()[0].num_leaves if in_place else 0)
    # Python's stacks in the locations would make it a third slower to lower and compile.
    with in_form(CPU), on_one_device(), with_setting("jax_traceback_in_locations_limit", 0):
        lowered = jax.jit(flat, donate_argnums=donated).lower(*(jax.ShapeDtypeStruct(*t) for t in given.types))
    return Executable(interruptibly(lambda: lowered.compile(QUICK_COMPILATION if brief else None)), trees[0])
