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
