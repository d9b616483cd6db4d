"""The spectral projected gradient method (Birgin, Martinez and Raydan, 2000), for large convex subproblems."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon

_MEMORY = 8


class _Iterate(NamedTuple):
    x: Array
    slope: Array
    recent: Array  # values; a step need only beat the worst
    length: Array
    promised: Array  # the decrease that a full step predicts
    steps: Array


def spectral_descent(
    function: Callable[[Array], Array],
    x: Array,
    project: Callable[[Array], Array],
    accuracy: Any,
    most_steps: Any,
    sparse: bool = False,
) -> tuple[Array, Array]:
    """A minimiser from the feasible point `x`, and whether a step promises less than `accuracy` there.

    With `sparse`, kinks where a variable is zero are handled exactly, orthant by orthant (Andrew and Gao, 2007).
    """
    tiny = float(jnp.finfo(x.dtype).tiny) ** 0.25

    def evaluate(x: Array) -> tuple[Array, Array]:
        """The value and the least subgradient."""
        if not sparse:
            value, slope = jax.value_and_grad(function)(x)
            return value, la.finite_or(slope, 0)
        left, right = (la.finite_or(jax.grad(function)(jnp.where(x == 0, side, x)), 0) for side in (-tiny, tiny))
        return function(x), jnp.clip(0, jnp.minimum(left, right), jnp.maximum(left, right))

    def advance(now: _Iterate) -> _Iterate:
        target = now.x - now.length * now.slope
        trial = project(jnp.where(sparse & (target * now.x < 0), 0, target))
        value, slope = evaluate(trial)
        move = trial - now.x
        promised, bend = -la.total(now.slope * move), la.total(move * (slope - now.slope))
        good = value <= now.recent.max() - 1e-4 * promised + 8 * epsilon(x) * jnp.abs(value)
        length = jnp.where(good, la.ratio(la.total(move * move), bend, bend > 0, 10 * now.length), now.length / 4)
        recent = jnp.where(good, jnp.append(now.recent[1:], value), now.recent)
        # Only an accepted step shows that little is left: a rejected one may just have been made short.
        promised = jnp.where(good, promised * jnp.maximum(length / now.length, 1), jnp.inf)
        return _Iterate(
            jnp.where(good, trial, now.x), jnp.where(good, slope, now.slope), recent, length, promised, now.steps + 1
        )

    value, slope = evaluate(x)
    length = (1 + la.magnitude(x)) / jnp.maximum(la.magnitude(slope), tiny)
    first = _Iterate(x, slope, jnp.full(_MEMORY, value), length, jnp.full_like(value, jnp.inf), jnp.int32(0))
    last = lax.while_loop(lambda now: (now.promised > accuracy) & (now.steps < most_steps), advance, first)
    # At any other kind of kink the steps shrink to nothing while the slope stays, and that is no convergence.
    stuck = last.length < 1e-9 * length
    return jnp.where(last.recent[-1] <= value + 8 * epsilon(x) * jnp.abs(value), last.x, x), (
        last.promised <= accuracy
    ) & ~stuck
