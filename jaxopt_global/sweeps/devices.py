"""Solves a chunk on the local devices. Here every array has one more leading axis, with an entry for each device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_global.core.function import Function
from jaxopt_global.kernels import compat
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.waiting import Pace, compiled
from jaxopt_global.sweeps.stages import Stage, cut_at_loops

_FIRST_STEPS = 16


class ChunkSolver:
    """Every call is filled up to `width` rows, so that there is one compilation. `check` may raise, to stop it."""

    def __init__(self, function: Function, leaves: list[Any], width: int, check: Callable[[], None]) -> None:
        self._function, self._leaves, self._check = function, leaves, check
        self._mesh = Mesh(np.array(jax.local_devices()), "rows")
        self._shape = self._mesh.size, -(-width // self._mesh.size)
        self._paces: dict[int, Pace] = {}

    def __call__(self, rows: np.ndarray) -> list[np.ndarray]:
        # The filler repeats the rows in turn, so that one hard instance is not multiplied.
        index = np.resize(rows, self._shape)
        with compat.under_no_mesh():
            results = self._run([self._spread(leaf[index]) for leaf in self._leaves])
        return [np.asarray(result).reshape(index.size, *result.shape[2:])[: len(rows)] for result in results]

    def _spread(self, array: Any) -> Array:
        return jax.device_put(array, NamedSharding(self._mesh, PartitionSpec("rows")))

    @functools.cached_property
    def _data(self) -> list[Array]:
        return [self._spread(jnp.broadcast_to(a, (self._mesh.size, *a.shape))) for a in self._function.data]

    def _run(self, leaves: list[Array]) -> list[Array]:
        own = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves]
        arguments, stages = _stages(_solve_all.trace(self._function, own).jaxpr, self._mesh)
        values = dict(zip(arguments, [*self._data, *leaves], strict=True))
        for k, (stage, straight, advance) in enumerate(stages):
            operands = [values[var] for var in stage.inputs]
            results = compiled(straight, operands, check=self._check)(operands)
            values.update(zip(stage.kept, results))
            results = results[len(stage.kept) :]
            if stage.loop is not None:
                pace, fixed = self._paces.setdefault(k, Pace(_FIRST_STEPS)), stage.loop.fixed
                values.update(zip(stage.loop.eqn.outvars, self._loop(advance, pace, results[:fixed], results[fixed:])))
        return results

    def _loop(self, jitted: Any, pace: Pace, fixed: list[Array], state: list[Array]) -> list[Array]:
        def on_each(steps: np.int32) -> Array:
            return self._spread(np.full(self._mesh.size, steps))

        advance, going = compiled(jitted, fixed, state, on_each(pace.steps), check=self._check), True
        while np.asarray(going).any():
            self._check()
            state, going = pace.timed(lambda steps, state=state: advance(fixed, state, on_each(steps)))  # type: ignore[misc]
        return state


@jax.jit
def _solve_all(function: Function, leaves: list[Array]) -> list[Array]:
    return jax.vmap(function.outputs)(*leaves)


@functools.lru_cache(maxsize=32)
def _stages(closed: Any, mesh: Mesh) -> tuple[list[Any], list[tuple[Stage, Any, Any]]]:
    """Each stage with its straight code and its loop, as functions for all the devices."""

    def on_devices(function: Callable[..., Any], **options: Any) -> Any:
        def own_part(*args: Any) -> Any:
            return jax.tree.map(lambda a: jnp.asarray(a)[None], function(*jax.tree.map(lambda a: a[0], args)))

        # Unlike a sharded `jit`, this lets each device's loops end on their own.
        rows = PartitionSpec("rows")
        each = jax.shard_map(meshless(own_part), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
        return jax.jit(each, out_shardings=NamedSharding(mesh, rows), **options)

    arguments, stages = cut_at_loops(closed)
    return arguments, [(s, on_devices(s.run), s.loop and on_devices(s.loop.advance, donate_argnums=1)) for s in stages]
