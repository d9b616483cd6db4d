"""Stops a method that has ceased to make progress, whether it cycles or chases rounding noise."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.status import RUNNING, Status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import long_loop
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.qp.problem import QP

# Steps without a new best: this many, and this many more for each variable and row. Degenerate vertices need them.
_PATIENCE, _PATIENCE_EACH = 20, 3
_NOTICEABLE = 4  # in eps of the merit: a smaller gain is rounding
_RETURNS = 16  # to one working set. Refining a point takes up to a dozen steps there.


class Landmark(NamedTuple):
    """Finds cycles as Brent does, for a method that can creep downhill for ever between a few working sets."""

    pattern: Array  # the working set when `age` was last a power of two
    age: Array
    returns: Array  # to it since then

    def after(self, pattern: Array) -> "Landmark":
        moves = (self.age & (self.age - 1)) == 0
        returns = jnp.where(moves, 0, self.returns + la.every(pattern == self.pattern))
        return Landmark(jnp.where(moves, pattern, self.pattern), self.age + 1, returns)

    @property
    def circling(self) -> Array:
        return self.returns >= _RETURNS


def until_stalled(step: Callable[[QP, Any], Any], merit: Callable[[QP, Any], Array], problem: QP, state: Any) -> Any:
    """Steps to a verdict or the step limit, or to `PRECISION` once no entry of `merit` has long set a new low."""
    patience = _PATIENCE + _PATIENCE_EACH * len(problem.low)

    def advance(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, best, idle = carry
        following = step(problem, state)
        reached = merit(problem, following)
        gained = reached + _NOTICEABLE * epsilon(reached) * jnp.abs(reached) < best
        idle = jnp.where(la.some(gained), 0, idle + 1)
        status = jnp.where((following.status == RUNNING) & (idle > patience), Status.PRECISION.value, following.status)
        return (
            dataclasses.replace(following, status=status, steps=state.steps + 1),
            jnp.where(gained, reached, best),
            idle,
        )

    def unfinished(carry: tuple[Any, Array, Array]) -> Array:
        return (carry[0].status == RUNNING) & (carry[0].steps < problem.tol.max_steps)

    return long_loop(unfinished, advance, (state, jnp.full_like(merit(problem, state), jnp.inf), jnp.int32(0)))[0]
