"""A call outside `jit` that stays one compiled stage under `vmap` and under transposition.

JAX would trace and compile the mapped or the transposed program anew in each process. Here each transformation only
wraps the call in a record, so the result has a key, and is found on disk like any other stage.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.form import default_device
from jaxopt_global.backend.records import is_inexact
from jaxopt_global.jaxpr import insides
from jaxopt_global.solve.runners import Host, hosting
from jaxopt_global.solve.watch import Watch, Watcher

Call = Callable[..., Sequence[Array]]  # a hashable record, from arrays to arrays
Types = tuple[tuple[tuple[int, ...], Any], ...]


def kept_call(call: Call, operands: Sequence[Any], types: Types) -> list[Array]:
    """Returns `call(*operands)`, whose results have those shapes and types."""
    return _kept.bind(*operands, call=call, types=types)


def types_of(values: Sequence[Any]) -> Types:
    return tuple((value.shape, value.dtype) for value in values)


def replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    return list((dict(enumerate(values)) | dict(zip(places, new))).values())


def _evaluate(*operands: Any, call: Call, types: Types) -> Sequence[Array]:
    devices = {device for a in operands if isinstance(a, jax.Array) and a.committed for device in a.devices()}
    if len(devices) > 1:
        return _across_devices(*operands, call=call)
    device = next(iter(devices)) if devices else default_device()
    with hosting([device]):
        results = Host([device], Watcher(Watch(progress=None))).for_all(derivative)(*operands, call=call)
    return jax.device_put(results, device) if devices else results


def derivative(*operands: Array, call: Call) -> list[Array]:
    return list(call(*operands))


_across_devices = jax.jit(derivative, static_argnames="call")


@dataclasses.dataclass(frozen=True)
class _Mapped:
    call: Call
    axes: tuple[int | None, ...]

    def __call__(self, *operands: Array) -> Sequence[Array]:
        return jax.vmap(self.call, self.axes)(*operands)


def _batch(operands: Sequence[Array], dims: Sequence[int | None], call: Call, types: Types) -> list[Array]:
    size = next(operand.shape[dim] for operand, dim in zip(operands, dims) if dim is not None)
    return kept_call(_Mapped(call, tuple(dims)), operands, tuple(((size, *shape), dtype) for shape, dtype in types))


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """Takes the operands that are not `linear`, and then the cotangents of the `given` results."""

    call: Call
    linear: tuple[int, ...]
    types: Types  # of those operands
    given: tuple[int, ...]

    def __call__(self, *operands: Array) -> Sequence[Array]:
        known, cotangents = operands[: -len(self.given)], operands[-len(self.given) :]

        def forward(*dots: Array) -> list[Array]:
            sources = iter(known), iter(dots)
            results = self.call(*(next(sources[k in self.linear]) for k in range(len(known) + len(dots))))
            return [results[k] for k in self.given]

        return jax.linear_transpose(forward, *(jax.ShapeDtypeStruct(*kind) for kind in self.types))(list(cotangents))


def _transpose(cotangents: Sequence[Any], *operands: Any, call: Call, types: Types) -> list[Any]:
    linear = tuple(k for k, operand in enumerate(operands) if insides.is_undefined_primal(operand))
    given = {k: cotangent for k, cotangent in enumerate(cotangents) if type(cotangent) is not insides.Zero}
    known, wanted = [a for k, a in enumerate(operands) if k not in linear], types_of([operands[k].aval for k in linear])
    found = given and kept_call(_Transposed(call, linear, wanted, tuple(given)), [*known, *given.values()], wanted)
    return replaced([None] * len(operands), linear, list(found))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], call: Call, types: Types) -> tuple[Any, Any]:
    """Higher derivatives are left to JAX."""
    moving = [k for k, dot in enumerate(tangents) if type(dot) is not insides.Zero and is_inexact(jax.typeof(dot))]

    def moved(*values: Array) -> list[Array]:
        return list(call(*replaced(primals, moving, values)))

    return jax.jvp(moved, [jnp.asarray(primals[k]) for k in moving], [tangents[k] for k in moving])


_kept = insides.define_primitive(
    "kept_call",
    evaluate=_evaluate,
    abstract=lambda *operands, call, types: ([insides.ShapedArray(*kind) for kind in types], set()),
    batch=_batch,
    lowerings={
        None: lambda context, *values, call, types: insides.lower_plainly(
            functools.partial(derivative, call=call), context, values
        )
    },
    derivatives=(_jvp, _transpose),
)
