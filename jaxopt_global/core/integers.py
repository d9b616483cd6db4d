"""Rounding for integer variables. `integers` marks them, and is `None` if the problem has none."""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

Box = TypeVar("Box", bound=tuple[Array, Array])


def inward(box: Box, integers: Array | None) -> Box:
    """The least box with the same whole points. Its ends cross if there are none."""
    if integers is None:
        return box
    ends = jnp.where(integers, jnp.ceil(box[0]), box[0]), jnp.where(integers, jnp.floor(box[1]), box[1])
    return getattr(box, "_make", tuple)(ends)  # type: ignore[return-value]


def nearest(x: Array, box: Any, integers: Array | None) -> Array:
    """The closest whole point of the box, if it has one."""
    if integers is None:
        return x
    whole = jnp.clip(jnp.round(x), *inward(box, integers))
    return jnp.where(integers, jnp.where(whole == 0, 0, whole), x)  # never minus zero


def pinned(box: Box, x: Array, integers: Array | None) -> Box:
    """The part of the box in which the integer variables stay as they are in `x`."""
    if integers is None:
        return box
    return getattr(box, "_make", tuple)(jnp.where(integers, x, end) for end in box)  # type: ignore[return-value]


def fraction(x: Array, integers: Array) -> Array:
    """How far each integer variable is from whole."""
    return jnp.where(integers, jnp.abs(x - jnp.round(x)), 0)


def between_whole(x: Array, box: Any) -> Array:
    """The cut that parts the two whole numbers around `x`, on a side with whole ends."""
    return jnp.minimum(jnp.floor(x), box[1] - 1) + 0.5
