"""Where a segment leaves a convex set."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.numerics.linalg import repeat


def crossing(inside: Callable[[Array], Array], start: Array, end: Array) -> tuple[Array, Array]:
    """Shares of the way from `start` to `end`: the last one known to be `inside`, and the first known not to be.

    Both are 1 if `end` is inside. `start` is taken to be.
    """

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        holds = inside(along(start, end, middle))
        return jnp.where(holds, middle, bracket[0]), jnp.where(holds, bracket[1], middle)

    first = inside(end).astype(start.dtype), jnp.ones((), start.dtype)
    return repeat(jnp.finfo(start.dtype).nmant + 4, halve, first)


def along(start: Array, end: Array, share: Array) -> Array:
    return jnp.where(share == 1, end, start + share * (end - start))


def reaches(inside: Callable[[Array], Array], apex: Array, rays: Array, caps: Array) -> tuple[Array, Array]:
    """For each ray from `apex`, up to its cap, a length that is `inside` and one just beyond it that is not."""
    inner, outer = jax.vmap(lambda end: crossing(inside, apex, end))(apex + caps[:, None] * rays)
    return caps * inner, caps * outer
