"""The user's stopping tolerances, and their defaults in each precision."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_global.backend.records import record

# (atol, rtol, feas_tol) by bytes per float.
GENERAL = {8: (1e-6, 1e-6, 1e-6), 4: (1e-3, 1e-4, 1e-4)}
QUADRATIC = {8: (1e-9, 1e-9, 1e-9), 4: (1e-4, 1e-4, 1e-4)}

# Algorithms aim at this share of the allowed gap, since the final value is computed afresh and rounds differently.
GAP_SHARE = 0.9
_PATIENCE, _LONG_PATIENCE = 2**12, 2**16  # nodes
_MOST_STEPS = 2**31 - 2**20


@record
class Tolerances:
    """All four are data, so changing them compiles nothing and they can be batched."""

    atol: Array
    rtol: Array
    feas_tol: Array
    max_steps: Array

    def allowed_gap(self, value: Array) -> Array:
        return jnp.maximum(self.atol, self.rtol * jnp.abs(jnp.where(jnp.isfinite(value), value, 0)))

    def absolute(self, atol: Array, max_steps: ArrayLike) -> "Tolerances":
        """Tolerances for a subproblem."""
        return dataclasses.replace(self, atol=atol, rtol=self.rtol * 0, max_steps=jnp.asarray(max_steps, jnp.int32))

    def only_if(self, wanted: ArrayLike) -> "Tolerances":
        """Allows no steps unless they are wanted, so that an instance skips work which the others in its batch need."""
        return dataclasses.replace(self, max_steps=jnp.where(wanted, self.max_steps, 0))

    def cutoff(self, value: Array) -> Array:
        """The lower bound at which an algorithm whose best value is `value` may stop."""
        return value - GAP_SHARE * self.allowed_gap(value)

    def ceiling(self, value: Array) -> Array:
        """Returns the value above which a point is of no use to a search whose best is `value`."""
        return value

    def after(self, steps: Array, value: Array, lost: Array) -> "Tolerances":
        """Returns those of a tree search that has taken so many steps, and given up nodes with the bound `lost`."""
        return self

    def of_summands(self, count: int) -> "Tolerances":
        """Returns those of each of so many independent terms. They may cancel, so no relative tolerance will do."""
        return Tolerances(atol=self.atol / count, rtol=self.rtol * 0, feas_tol=self.feas_tol, max_steps=self.max_steps)


@record
class Level(Tolerances):
    """Turns a search for the minimum into one for any point below a level.

    A minimum that only touches the level can be neither proved nor refuted, and would keep a search going to its limit.
    So a long search gives way by `slack` if its best value is within `atol` of the level, or if rounding has cost it a
    node. A much longer one gives way further, since a whole surface of such minima takes nodes all along it.
    """

    at_least: Array
    slack: Array
    enough: Array  # a value below this ends the search

    def cutoff(self, value: Array) -> Array:
        return jnp.where(value < self.enough, -jnp.inf, self.at_least)

    def ceiling(self, value: Array) -> Array:
        return jnp.broadcast_to(self.at_least, value.shape)

    def after(self, steps: Array, value: Array, lost: Array) -> "Level":
        gives_way = (steps >= _PATIENCE) & ((lost < self.at_least) | (value <= self.at_least + self.atol))
        growth = jnp.maximum(steps.astype(value.dtype) / _LONG_PATIENCE, 1) ** 3
        return dataclasses.replace(self, at_least=self.at_least - jnp.where(gives_way, growth * self.slack, 0))


def make_tolerances(
    dtype: Any,
    atol: ArrayLike | None,
    rtol: ArrayLike | None,
    feas_tol: ArrayLike | None,
    max_steps: ArrayLike,
    defaults: dict[int, tuple[float, float, float]] = GENERAL,
) -> Tolerances:
    given = {"atol": atol, "rtol": rtol, "feas_tol": feas_tol}
    fields = {
        name: nonnegative_scalar(name, default if value is None else value, dtype)
        for (name, value), default in zip(given.items(), defaults[np.dtype(dtype).itemsize])
    }
    if isinstance(max_steps, int | float):
        max_steps = min(max_steps, _MOST_STEPS)
    return Tolerances(**fields, max_steps=nonnegative_scalar("max_steps", max_steps, np.int32))


def nonnegative_scalar(name: str, value: Any, dtype: Any) -> Any:
    if isinstance(value, int | float | np.number):
        if not value >= 0:
            raise ValueError(f"{name} must be zero or more, got {value}")
        return np.asarray(value, dtype)
    if getattr(value, "shape", None) != ():
        raise TypeError(f"{name} must be a scalar, got {value!r}")
    return value.astype(dtype)
