"""Compiles a stage of a solve in the background, unless it is found in memory or on disk without tracing anything."""

import contextlib
import functools
import math
import pickle
import re
import uuid
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_global.backend.meshless import meshless
from jaxopt_global.backend.waiting import in_background
from jaxopt_global.jaxpr.insides import (
    QUICK_COMPILATION,
    beside_the_text,
    deserialize,
    serialize,
    with_setting,
)
from jaxopt_global.solve import store
from jaxopt_global.solve.arguments import Signature, Tables, over_instances, signature
from jaxopt_global.solve.keys import key_of, surroundings

# Another process would not have the Python function, or the library, that such a program calls.
_CALLS_OUT = re.compile(r"custom_call @(?!lapack_|cu|hip|Sharding|xla\.sdy|mhlo\.|stablehlo\.)|host_transfer")


class Stage(NamedTuple):
    """Says what to compile, and how."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]  # its keywords
    devices: tuple[Any, ...]  # with several, every array but a table has one more leading axis, with an entry for each
    mesh: Hashable  # that the caller has set, on all of whose devices JAX then runs it
    is_of_one: bool = False  # the function takes one instance, and not the whole batch
    instances: int | None = None  # to map it over then
    brief: bool = False  # it runs too briefly to repay optimising
    in_place: bool = False  # it overwrites its first argument


class Executable(NamedTuple):
    compiled: Future[Any]  # from leaves to leaves
    results: Signature


class Unloadable(Exception):
    """XLA refused an entry that was whole."""


def spread_over(devices: Sequence[Any]) -> NamedSharding:
    """Returns the sharding that gives each device one entry of the leading axis."""
    return NamedSharding(Mesh(np.array(devices), "devices"), PartitionSpec("devices"))


def executable(stage: Stage, given: Signature, may_load: bool = True) -> Executable:
    """Returns a stage whose results are known in shape, and whose code is on its way."""
    name, around = stage.function.__name__, surroundings(stage.devices)

    def place(*identity: Any) -> Path | None:
        return None if stage.mesh else store.entry(name, key_of(around, *identity))

    if (path := place(stage._replace(devices=()), given)) and may_load and (content := store.load(path)):
        return _loaded(content, stage.devices)

    # An executable that came from JAX's cache is broken once it is stored again, so this name is in no entry there.
    mark = f"_{uuid.uuid4().hex[:12]}" if store.folder() else ""
    lowered, results = _lowered(stage, given, name + mark)
    header: Signature | None = results
    if mark and not (path and survives_pickling(results)):
        text, header = lowered.as_text().replace(mark, ""), None
        program = text, beside_the_text(lowered), given.types, results.types, stage.brief
        path = None if _CALLS_OUT.search(text) else place(*program)
        if path and may_load and (content := store.load(path)):
            return _loaded(content, stage.devices)._replace(results=results)
    return Executable(in_background(lambda: _compiled(lowered, stage.brief, path, header)), results)


def survives_pickling(results: Signature) -> bool:
    """Says whether another process would get the same tree back. One that holds a program or a user's class may not."""
    with contextlib.suppress(Exception):
        return key_of(results) is not None and pickle.loads(pickle.dumps(results)) == results
    return False


def _loaded(content: bytes, devices: Sequence[Any]) -> Executable:
    results, (code, given, found) = pickle.loads(content)
    if b"lapack_" in content:  # JAX finds those routines only when it lowers a call to one, and would crash without
        jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), np.float32))

    def load() -> Any:
        try:
            return deserialize(code, given, found, devices)
        except Exception as error:
            raise Unloadable from error

    return Executable(in_background(load), results)


def _compiled(lowered: Any, is_brief: bool, path: Path | None, results: Signature | None) -> Any:
    options = QUICK_COMPILATION if is_brief else None
    if path is None:
        return lowered.compile(options)
    with with_setting("jax_persistent_cache_min_compile_time_secs", math.inf):
        compiled = lowered.compile(options)
    with contextlib.suppress(Exception):  # not every backend can write its programs
        store.save(path, pickle.dumps((results, serialize(compiled))))
    return compiled


def _lowered(stage: Stage, given: Signature, name: str) -> tuple[Any, Signature]:
    function, trees = functools.partial(stage.function, **dict(stage.static)), []

    def flat(*leaves: Any) -> list[Any]:
        args = given.tree.unflatten(leaves)
        found = over_instances(function, args, stage.instances) if stage.is_of_one else function(*args)
        results, tree = jax.tree.flatten(found)
        trees.append(tree)
        return results

    program, blanks, sharding = flat, given.blanks(), None
    if len(stage.devices) > 1:
        sharding, args = spread_over(stage.devices), given.tree.unflatten(blanks)
        is_table = [isinstance(arg, Tables) for arg in args for _ in jax.tree.leaves(arg)]
        specs = tuple(PartitionSpec() if whole else sharding.spec for whole in is_table)
        program = _on_each_device(flat, sharding, specs)
        blanks = [blank.update(sharding=sharding.update(spec=spec)) for blank, spec in zip(blanks, specs)]
    program.__name__ = name
    donated = range(given.tree.children()[0].num_leaves if stage.in_place else 0)
    # Python's stacks in the locations would make it a third slower to lower and compile.
    with with_setting("jax_traceback_in_locations_limit", 0):
        lowered = jax.jit(program, out_shardings=sharding, donate_argnums=donated).lower(*blanks)
    return lowered, signature(lowered.out_info, trees[0])


def _on_each_device(function: Callable[..., list[Any]], sharding: NamedSharding, specs: tuple[Any, ...]) -> Any:
    """Unlike a sharded `jit`, this lets each device's loops end on their own."""

    def own_share(*leaves: Any) -> list[Any]:
        results = function(*(leaf[0] if spec else leaf for leaf, spec in zip(leaves, specs)))
        return [jnp.asarray(result)[None] for result in results]

    mesh, spread = sharding.mesh, sharding.spec
    each = jax.shard_map(meshless(own_share), mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False)
    return lambda *leaves: each(*leaves)
