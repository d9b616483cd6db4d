"""The proximal bundle method (Kiwiel, 1990; Correa and Lemarechal, 1993)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.cutting import CuttingMethod, CuttingState, lagrangian_hessian, units
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.precision import by_precision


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
        unit, cuts = units(problem), state.cuts
        pull = la.largest(jnp.where(cuts.capping & (state.idle <= 1), jnp.linalg.norm(cuts.slopes * unit, axis=1), 0))
        pull = jnp.maximum(pull, problem.tol.allowed_gap(state.level)) + jnp.finfo(unit.dtype).tiny ** 0.25
        trusted, overshot = moved & state.restrained & (decrease > 0.45 * state.promised), ~(decrease > -state.promised)
        factor = jnp.where(
            state.probing, 1, jnp.where(trusted, 0.1, jnp.where(decrease == -jnp.inf, 8, jnp.where(overshot, 1.3, 1)))
        )
        stiffness = jnp.where((state.moves == 0) & moved, 3 * pull, state.stiffness * factor)
        stiffness = jnp.maximum(
            stiffness, by_precision(unit, 1e-6, 1e-2) * pull / (1 + la.magnitude(state.centre / unit))
        )
        hessian, bent = lagrangian_hessian(self.oracle(problem), state) if self.newton else (0, False)
        return stiffness, hessian + jnp.diag(stiffness / unit**2), bent
