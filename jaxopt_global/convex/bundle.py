"""The proximal bundle method (Kiwiel, 1990; Correa and Lemarechal, 1993)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.convex.cutting import CuttingMethod
from jaxopt_global.convex.cutting_state import CuttingState, units
from jaxopt_global.convex.oracle import Oracle
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision

_FIRST = 3  # the first step is a typical length over this
_GOOD_MODEL = 0.45  # of the promised decrease; an exact Newton step on a quadratic achieves a half
_LOOSEN, _TIGHTEN, _RETREAT = (
    0.1,
    1.3,
    8,
)  # factors on the stiffness; null steps mostly need cuts, and not a shorter step


@dataclasses.dataclass(frozen=True)
class Bundle(CuttingMethod):
    """For convex problems, smooth or not. Each step minimises the cuts' maximum plus a proximal term.

    Attributes:
        descent: the share of the predicted decrease that a step must achieve to move the centre.
        newton: whether the proximal term includes the autodiff Hessian, which makes smooth pieces converge fast.
    """

    descent: float = 0.05
    newton: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.descent < 1, f"descent must be between 0 and 1, got {self.descent}")

    def accepts(self, problem: Problem, state: CuttingState, decrease: Array) -> Array:
        return decrease >= self.descent * jnp.maximum(state.promised, 0)

    def metric(self, problem: Problem, state: CuttingState, decrease: Array, moved: Array) -> tuple[Array, Array, Any]:
        stiffness = _proximity_control(problem, state, decrease, moved)
        hessian, bent = _lagrangian_hessian(self.oracle(problem), state) if self.newton else (0, False)
        return stiffness, hessian + jnp.diag(stiffness / units(problem) ** 2), bent


def _proximity_control(problem: Problem, state: CuttingState, decrease: Array, moved: Array) -> Array:
    """The stiffness falls while the model proves good, and rises when a step goes uphill or out of the domain."""
    unit, cuts = units(problem), state.cuts
    pull = la.largest(jnp.where(cuts.capping & state.recently_used, jnp.linalg.norm(cuts.slopes * unit, axis=1), 0))
    pull = jnp.maximum(pull, problem.tol.allowed_gap(state.level)) + jnp.finfo(unit.dtype).tiny ** 0.25
    trusted = moved & state.restrained & (decrease > _GOOD_MODEL * state.promised)
    overshot = ~(decrease > -state.promised)
    factor = jnp.select([state.probing, trusted, decrease == -jnp.inf, overshot], [1, _LOOSEN, _RETREAT, _TIGHTEN], 1)
    stiffness = jnp.where((state.moves == 0) & moved, _FIRST * pull, state.stiffness * factor.astype(pull.dtype))
    # Any lower, and the master's steps would be lost in rounding.
    return jnp.maximum(stiffness, by_precision(unit, 1e-6, 1e-2) * pull / (1 + la.magnitude(state.centre / unit)))


def _lagrangian_hessian(oracle: Oracle, state: CuttingState) -> tuple[Array, Array]:
    """The Hessian at the centre, weighted as the last subproblem was, and whether it shows negative curvature."""
    cuts = state.cuts
    weights = jnp.where(cuts.live & (cuts.tags.number >= 0), state.weights, 0)
    top = la.one_hot(jnp.argmax(cuts.model(state.centre)), len(weights))
    weights = jnp.where((weights * cuts.capping).sum() > 0, weights, top)
    hessian = jax.hessian(lambda x: jnp.sum(weights * jnp.where(weights > 0, oracle.values(x, cuts.tags), 0)))(
        state.centre
    )
    hessian, unit = jnp.where(jnp.isfinite(hessian).all(), hessian, 0), units(oracle.problem)
    slack = by_precision(hessian, 1e-7, 1e-3) * la.magnitude(hessian * unit * unit[:, None])
    pull = by_precision(hessian, 1e-5, 1e-2) * la.magnitude(weights[:, None] * cuts.slopes * unit)
    convex = kernel(la.is_semidefinite)(hessian + jnp.diag((slack + pull) / unit**2))
    return hessian + jnp.diag(slack / unit**2 * 1e-2), ~convex
