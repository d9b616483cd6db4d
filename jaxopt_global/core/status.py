"""How a solve ended."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """How a solve ended. Result files store these numbers, so they never change."""

    OPTIMAL = 0
    LOCAL = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    MAX_STEPS = 4
    CAPACITY = 5
    PRECISION = 6
    NOT_CONVEX = 7
    INVALID = 8

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Takes a solution's `status` as it is, which Python 3.13 would refuse as unhashable."""
        scalar = getattr(value, "shape", None) == ()
        return cls(value.item()) if scalar else None

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "The gap is closed: no feasible point beats x by more than the tolerance.",
    Status.LOCAL: "A local method converged. Use the default solver for a proof.",
    Status.INFEASIBLE: "No point meets the constraints inside the functions' domains. Check signs and bounds.",
    Status.UNBOUNDED: "The objective improves without limit along a feasible ray. Add bounds or constraints.",
    Status.MAX_STEPS: "A limit came first. Raise max_steps or time_limit, loosen atol or rtol, or shrink the box.",
    Status.CAPACITY: "A fixed-size buffer filled up. Raise the solver's capacity, or shrink the box.",
    Status.PRECISION: (
        "The method can get no further, and more steps will not help. Use float64, loosen the tolerances, rescale, "
        "drop constraints that nearly repeat others, or give tighter finite bounds that keep clear of poles; "
        "the optimum may also be unattained, or have no strictly feasible point near it."
    ),
    Status.NOT_CONVEX: (
        "The problem lacks the convexity that this method assumes. Use jg.minimize, which bounds an indefinite "
        "quadratic by semidefinite relaxations, or solve_qp(..., solver=jg.Complementarity())."
    ),
    Status.INVALID: (
        "The data are unusable. Look for NaN, crossed bounds, a P given as one triangle, a denominator that is "
        "not positive, or a function that is undefined where this method must evaluate it."
    ),
}


class Unproved(enum.IntEnum):
    """Names the function whose convexity was not proved, as `stats["unproved"]` does. Zero stands for none."""

    OBJECTIVE = 1
    INEQUALITY = 2
    SEMI_INFINITE_CONSTRAINT = 3

    @property
    def message(self) -> str:
        part = {1: "the objective", 2: "an inequality", 3: "the semi-infinite constraint"}[self]
        return (
            f"It could not be proved that {part} is convex, so the cuts give no bound. If you know that it is, name "
            f"the solver, jg.Bundle() or for a semi-infinite problem jg.Exchange(). Otherwise use jg.minimize."
        )


# A running algorithm carries the status that it would have if it were cut off now.
RUNNING = Status.MAX_STEPS


def first_status(*cases: tuple[ArrayLike, ArrayLike], default: ArrayLike = RUNNING) -> Array:
    """The status of the first `(condition, status)` pair that holds."""
    status = jnp.asarray(default, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status
