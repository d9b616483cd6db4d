"""Compiled stages of a solve, found by the shapes of their arguments without tracing anything."""

import functools
import math
import uuid
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_global.backend.fusing import compilation_target
from jaxopt_global.backend.meshless import meshless
from jaxopt_global.backend.waiting import interruptibly
from jaxopt_global.jaxpr.insides import QUICK_COMPILATION, trace_context, with_setting
from jaxopt_global.solve import store
from jaxopt_global.solve.arguments import over_instances
from jaxopt_global.solve.store import Executable

_MOST_KEPT = 512

_caches: weakref.WeakKeyDictionary[Any, Callable[..., Any]] = weakref.WeakKeyDictionary()


class Signature(NamedTuple):
    """Describes the arguments of a stage."""

    tree: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]

    def blanks(self, **options: Any) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, dtype, **options) for shape, dtype in self.types]


def signature(leaves: Sequence[Any], tree: Any) -> Signature:
    arrays = (leaf if hasattr(leaf, "shape") else jax.typeof(leaf) for leaf in leaves)
    return Signature(tree, tuple((array.shape, array.dtype) for array in arrays))


class Stage(NamedTuple):
    """Says what to compile, and how."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]  # its keywords
    devices: tuple[Any, ...]  # with several, every array has one more leading axis, with an entry for each
    mesh: Hashable  # that the caller has set, on all of whose devices JAX then runs it
    is_of_one: bool = False  # the function takes one instance, and not the whole batch
    instances: int | None = None  # to map it over then
    shared: bool = False  # it gets all its tables as arguments, so it serves any function and is kept on disk
    brief: bool = False  # it runs too briefly to repay optimising
    in_place: bool = False  # it overwrites its first argument


def spread_over(devices: Sequence[Any]) -> NamedSharding:
    """Returns the sharding that gives each device one entry of the leading axis."""
    return NamedSharding(Mesh(np.array(devices), "devices"), PartitionSpec("devices"))


def cached_like_jit() -> Callable[..., Any]:
    """Returns a function that calls `function(*key)` once for each key, under JAX's present settings.

    Like the caches of `jit`, it forgets everything on `jax.clear_caches`.
    """
    if (context := trace_context()) not in _caches:
        _caches[context] = functools.lru_cache(_MOST_KEPT)(lambda target, function, *key: function(*key))
    return functools.partial(_caches[context], tuple(compilation_target()))


def executable(stage: Stage, given: Signature) -> Executable:
    """Returns the compiled stage. A shared one may already be in memory from other settings, or on disk."""
    if not stage.shared:
        return _compiled(stage, given, stage.function.__name__)
    return _shared(stage, given, (*compilation_target(), jax.config.jax_enable_x64))  # type: ignore[attr-defined]


@functools.lru_cache(_MOST_KEPT)
def _shared(stage: Stage, given: Signature, target: Hashable) -> Executable:
    name = stage.function.__name__
    key = repr((stage._replace(function=stage.function.__module__, devices=()), given, target))  # type: ignore[arg-type]
    if (found := store.load(name, key)) is None:
        # An executable that came from JAX's cache is broken once it is stored again, so this name is in no entry there.
        with with_setting("jax_persistent_cache_min_compile_time_secs", math.inf):
            found = _compiled(stage, given, f"{name}_{uuid.uuid4().hex[:12]}")
        store.save(name, key, found)
    return found


def _compiled(stage: Stage, given: Signature, name: str) -> Executable:
    function, trees = functools.partial(stage.function, **dict(stage.static)), []

    def flat(*leaves: Any) -> list[Any]:
        args = given.tree.unflatten(leaves)
        found = over_instances(function, args, stage.instances) if stage.is_of_one else function(*args)
        results, tree = jax.tree.flatten(found)
        trees.append(tree)
        return results

    sharding = spread_over(stage.devices) if len(stage.devices) > 1 else None
    program = flat if sharding is None else _on_each_device(flat, sharding)
    program.__name__ = name
    donated = range(given.tree.children()[0].num_leaves if stage.in_place else 0)
    # Python's stacks in the locations would make it a third slower to lower and compile.
    with with_setting("jax_traceback_in_locations_limit", 0):
        lowered = jax.jit(program, out_shardings=sharding, donate_argnums=donated).lower(
            *given.blanks(sharding=sharding)
        )
    return Executable(interruptibly(lambda: lowered.compile(QUICK_COMPILATION if stage.brief else None)), trees[0])


def _on_each_device(function: Callable[..., list[Any]], sharding: NamedSharding) -> Callable[..., list[Any]]:
    """Unlike a sharded `jit`, this lets each device's loops end on their own."""

    def own_share(*leaves: Any) -> list[Any]:
        return [jnp.asarray(result)[None] for result in function(*(leaf[0] for leaf in leaves))]

    specs = sharding.spec
    each = jax.shard_map(meshless(own_share), mesh=sharding.mesh, in_specs=specs, out_specs=specs, check_vma=False)
    return lambda *leaves: each(*leaves)
