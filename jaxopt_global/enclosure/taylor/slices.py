"""Takes elementwise work on long arrays through the cache one slice at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.device import model_slice
from jaxopt_global.backend.replay import traced_once
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, filled, moved
from jaxopt_global.numerics import linalg as la

_FEWEST_SLICES = 16


def in_slices(
    basis: Basis, compute: Callable[[dict[Any, Model]], Model], operands: dict[Any, Model], shape: tuple[int, ...]
) -> Model:
    """`compute(operands)`, which works entry by entry and has that shape."""
    columns = max((model.columns for model in operands.values()), default=1)
    length = model_slice(math.prod(shape[1:]) * columns * (basis.count(basis.degree) + 4))
    if not (length and shape and shape[0] >= _FEWEST_SLICES * length):
        return compute(operands)
    axis = -len(shape) - 1

    def part(start: Array, a: Array) -> Array:
        is_long = a.ndim >= -axis and a.shape[axis] > 1
        return lax.dynamic_slice_in_dim(a, start, length, a.ndim + axis, allow_negative_indices=False) if is_long else a

    @traced_once
    def one(start: Array) -> Model:
        found = compute({key: moved(lambda a: part(start, a), model) for key, model in operands.items()})
        return filled(basis, found, (length, *shape[1:]), found.columns)

    def write(k: Array, whole: Model) -> Model:
        start = jnp.minimum(k * length, shape[0] - length)
        return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, a.ndim + axis), whole, one(start))

    blank = jax.tree.map(
        lambda a: jnp.zeros((*a.shape[:axis], *shape, a.shape[-1]), a.dtype), jax.eval_shape(one, jnp.int32(0))
    )
    return la.repeat(-(-shape[0] // length), write, blank)
