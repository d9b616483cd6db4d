"""Prox-regularised Dinkelbach with bundle approximations (Strodiot, Crouzeix, Ferland and Nguyen, 2008)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.cutting import CuttingMethod
from jaxopt_global.convex.cutting_state import CuttingState
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.fractional import subproblem
from jaxopt_global.fractional.dinkelbach import Dinkelbach, FractionalState, require_convexity
from jaxopt_global.fractional.subproblem import Answer, Request
from jaxopt_global.numerics.precision import by_precision


@dataclasses.dataclass(frozen=True)
class ProximalDinkelbach(Dinkelbach):
    """For convex fractional programmes, on your word. Each level gets one proximal step, from a good enough model.

    Attributes:
        step_size: the first alpha in the proximal term `|y - x|^2 / (2 alpha)`.
        c: how good the model must be, in (0, 1).
        strong: whether to demand `F - model <= (1 - c) |y - x|^2 / alpha` at the step, and not only
            that `F` falls by `c` times what the model predicts.
        growth: alpha is multiplied by this at each level. The default is 2 if `strong`, and otherwise 1.
            Strong approximations converge superlinearly if alpha grows and c is above a half.
    """

    default_steps: ClassVar[int] = 1000
    convex: bool = True
    step_size: float = 50.0
    c: float = 0.9
    strong: bool = False
    growth: float | None = None

    def __post_init__(self) -> None:
        require(0 < self.c < 1 and self.step_size > 0, "c must be between 0 and 1, and step_size positive")
        require(self.growth is None or self.growth >= 1, f"growth must be at least 1, got {self.growth}")
        require_convexity(self)

    def solve(self, problem: Problem, state: FractionalState, request: Request) -> Answer:
        growth, levels = self.growth or (2.0 if self.strong else 1.0), state.steps.astype(state.x.dtype)
        # Beyond this, the master's steps would be lost in rounding.
        alpha = jnp.minimum(self.step_size * growth**levels, max(self.step_size, by_precision(levels, 1e5, 1e2)))
        return subproblem.by_cuts(problem, request, _Approximation(None, self), alpha=alpha)


@dataclasses.dataclass(frozen=True)
class _Approximation(CuttingMethod):
    """Adds cuts until the model passes the test, or until it proves that the centre cannot be improved."""

    outer: ProximalDinkelbach = ProximalDinkelbach()

    def accepts(self, problem: Problem, state: CuttingState, decrease: Array) -> Array:
        allowed_error = (
            state.stiffness * jnp.sum((state.trial - state.centre) ** 2) if self.outer.strong else state.promised
        )
        return (state.promised - decrease <= (1 - self.outer.c) * allowed_error) & (decrease > 0)

    def metric(self, problem: Problem, state: CuttingState, decrease: Array, moved: Array) -> tuple[Array, Array, Any]:
        stiffness = jnp.maximum(jnp.where(decrease == -jnp.inf, 4, 1) * state.stiffness, 1 / problem.parts["alpha"])
        return stiffness, stiffness * jnp.eye(problem.size, dtype=decrease.dtype), False

    def done(self, problem: Problem, state: CuttingState) -> Array:
        # A step that does not get below zero leaves the level as good as it was, so the bound is what is left to do.
        return super().done(problem, state) | ((state.moves > 0) & (state.value < 0))
