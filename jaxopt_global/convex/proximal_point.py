"""The proximal point method (Martinet, 1970; Rockafellar, 1976)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.cutting import CuttingMethod, CuttingState
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.kernels.records import choose
from jaxopt_global.local.first_order import descend


@dataclasses.dataclass(frozen=True)
class ProximalPoint(CuttingMethod):
    """For convex problems: `x` moves to the minimiser of `f(y) + |y - x|^2 / (2 t)`, again and again.

    Attributes:
        step_size: the first t.
        growth: t is multiplied by this at each move.
        optimizer: an optax optimiser for the subproblems, which then may have no constraints but the box.
            Cutting planes solve them otherwise, and also finish any that the optimiser cannot improve.
        inner_steps: of that optimiser, for each subproblem.
    """

    step_size: float = 1.0
    growth: float = 1.5
    optimizer: Any = None
    inner_steps: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.step_size > 0 and self.growth >= 1, "step_size must be positive, and growth at least 1")

    def accepts(self, problem: Problem, state: CuttingState, decrease: Array) -> Array:
        # The model is nearly exact at the trial point, which is thus the proximal point of the function too.
        return jnp.where(state.probing, decrease > 0, decrease >= 0.9 * state.promised)

    def metric(self, problem: Problem, state: CuttingState, decrease: Array, moved: Array) -> tuple[Array, Array, Any]:
        size = self.step_size * jnp.minimum(self.growth ** state.moves.astype(decrease.dtype), 1e3)
        # A trial point outside the function's domain gives no cut, so the step has to shrink.
        stiffness = jnp.where(decrease == -jnp.inf, 4 * state.stiffness, jnp.where(moved, 0, state.stiffness))
        stiffness = jnp.maximum(stiffness, 1 / size)
        return stiffness, stiffness * jnp.eye(problem.size, dtype=decrease.dtype), False

    def propose(self, problem: Problem, state: CuttingState, metric: Array) -> CuttingState:
        modelled = super().propose(problem, state, metric)
        if self.optimizer is None:
            return modelled
        require(not problem.constrained, "ProximalPoint takes an optimizer only for a problem without ineq and eq")

        def regularised(x: Array) -> Array:
            return problem.objective(x) + state.stiffness * jnp.sum((x - state.centre) ** 2) / 2

        trial = descend(
            self.optimizer,
            regularised,
            state.centre,
            lambda x: jnp.clip(x, problem.lower, problem.upper),
            self.inner_steps,
        )
        promised = state.level - problem.objective(trial)
        return choose(
            promised > problem.tol.allowed_gap(state.level) / 10,
            dataclasses.replace(modelled, trial=trial, promised=promised),
            modelled,
        )
