"""Primitives that only move entries around. They run on arrays of positions, so one rule serves them all."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_global.jaxpr.insides import JaxprEqn, bind, dtype_of


def _broadcast(a: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[index]


def _reshape(a: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


# The common ones in NumPy, because JAX would compile each use of them.
IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, *, axis: [np.take(a, [k], axis).squeeze(axis) for k in range(a.shape[axis])],
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "tile": lambda a, *, reps: np.tile(a, reps),
    "real": np.real,
    **dict.fromkeys(["copy", "copy_p", "sharding_constraint", "pvary", "name"], lambda a, **_: a),
    **dict.fromkeys(["optimization_barrier", "device_put"], lambda *parts, **_: list(parts)),
}

# The others, with the operands that get moved. Their remaining operands are indices.
INDEXED = {"pad": (0, 1), "gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}


def is_indexed(eqn: JaxprEqn) -> bool:
    """A scatter only moves entries if it has no function to update them with."""
    return eqn.primitive.name in INDEXED and eqn.params.get("update_jaxpr") is None


def move_in_numpy(eqn: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = IN_NUMPY[eqn.primitive.name](*operands, **eqn.params)
    return results if eqn.primitive.multiple_results else [results]


def filler(eqn: JaxprEqn) -> float:
    """What a gather gives out of range."""
    given = eqn.params.get("fill_value")
    return math.nan if given is None else float(np.asarray(given).astype(dtype_of(eqn.outvars[0])))


def sources(eqn: JaxprEqn, operands: Sequence[Any], moved: Sequence[int]) -> Any:
    """For each entry of the result, its position among the `moved` operands laid end to end; -1 for a filler."""
    numbered, start = list(operands), 0
    for k in moved:
        numbered[k] = start + np.arange(operands[k].size, dtype=np.int32).reshape(operands[k].shape)
        start += operands[k].size
    if eqn.primitive.name == "gather":
        eqn = eqn.replace(params=eqn.params | {"fill_value": -1})
    with jax.ensure_compile_time_eval():
        if eqn.primitive.name == "scatter":
            options = {key: eqn.params[key] for key in ("dimension_numbers", "mode")}
            return jax.lax.scatter(*numbered, **options)
        return bind(eqn, numbered)[0]


def destinations(eqn: JaxprEqn, shape: tuple[int, ...], indices: Any, update_shape: tuple[int, ...]) -> Any:
    """For each update of a scatter, the flat position that it lands on; -1 if it is dropped."""
    options = {key: eqn.params[key] for key in ("dimension_numbers", "mode")}
    with jax.ensure_compile_time_eval():
        spread = jax.linear_transpose(
            lambda updates: jax.lax.scatter_add(np.zeros(shape, np.float32), indices, updates, **options),
            jax.ShapeDtypeStruct(update_shape, np.float32),
        )
        positions = 1 + np.arange(np.prod(shape, dtype=int), dtype=np.float32).reshape(shape)
        return spread(positions)[0].astype(np.int32) - 1
