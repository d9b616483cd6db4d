"""The proximal point method (Martinet, 1970; Rockafellar, 1976)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.convex.cutting import CuttingMethod
from jaxopt_global.convex.cutting_state import CuttingState
from jaxopt_global.convex.sets.subproblems import by_bundle
from jaxopt_global.core.function import Function, trace
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.local.first_order import descend

_MOST_GROWTH = 1e3  # of t; beyond it a subproblem is as hard as the problem
_INNER_ACCURACY = 100  # a subproblem is solved to the gap over this
_WORTHWHILE = 10  # a proximal step that gains less than the gap over this has reached the fixed point
_NEARLY_EXACT = 0.9  # of the promised decrease, for the model's own steps from there on
_RETREAT = 4  # on the stiffness, after a trial point outside the domain, which gives no cut


@record
class _State(CuttingState):
    exact: Array  # the trial point is the proximal point of the centre
    asked_at: Array  # the count of moves when that point was last computed
    proximal_steps: Array

    def details(self) -> dict[str, Array]:
        return {"serious_steps": self.moves, "proximal_steps": self.proximal_steps}


@dataclasses.dataclass(frozen=True)
class ProximalPoint(CuttingMethod):
    """For convex problems: `x` moves to `prox(x)`, the minimiser of `f(y) + |y - x|^2 / (2 t)`, again and again.

    Once that gains no more, cutting planes prove the bound, and finish the descent if `prox` was inexact.
    `stats["proximal_steps"]` counts the moves by `prox`.

    Attributes:
        step_size: the first t.
        growth: t is multiplied by this at each move.
        optimizer: an optax optimiser for the subproblems, which then may have no constraints but the box.
        inner_steps: of that optimiser, for each subproblem.
        prox: your own `prox(x, t, *args)`, over the feasible set. The bound does not rest on it.
            With neither this nor an optimiser, `Bundle` solves the subproblems.
    """

    step_size: float = 1.0
    growth: float = 1.5
    optimizer: Any = None
    inner_steps: int = 100
    prox: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.step_size > 0 and self.growth >= 1, "step_size must be positive, and growth at least 1")
        require(self.prox is None or callable(self.prox), f"prox must be a function of (x, t), got {self.prox!r}")
        require(self.prox is None or self.optimizer is None, "ProximalPoint takes a prox or an optimizer, not both")
        is_idle = self.optimizer is None and self.inner_steps != type(self).inner_steps
        require(not is_idle, "inner_steps counts the steps of an optimizer, so give one or leave inner_steps out")

    def init(self, problem: Problem) -> _State:
        first = super().init(problem)
        return _State(**vars(first), exact=jnp.bool(False), asked_at=jnp.int32(-1), proximal_steps=jnp.int32(0))

    def accepts(self, problem: Problem, state: _State, decrease: Array) -> Array:
        return state.exact | jnp.where(state.probing, decrease > 0, decrease >= _NEARLY_EXACT * state.promised)

    def metric(self, problem: Problem, state: _State, decrease: Array, moved: Array) -> tuple[Array, Array, Any]:
        t = self.step_size * jnp.minimum(self.growth ** state.moves.astype(decrease.dtype), _MOST_GROWTH)
        stiffness = jnp.where(decrease == -jnp.inf, _RETREAT * state.stiffness, jnp.where(moved, 0, state.stiffness))
        stiffness = jnp.maximum(stiffness, 1 / t)
        return stiffness, stiffness * jnp.eye(problem.size, dtype=decrease.dtype), False

    def propose(self, problem: Problem, state: _State, metric: Array) -> _State:
        modelled, tol = super().propose(problem, state, metric), problem.tol
        wanted = self.unfinished(problem, state) & ~state.is_lost & (state.moves > state.asked_at)
        y = self._proximal_point(dataclasses.replace(problem, tol=tol.only_if(wanted)), state)
        y = jnp.clip(y, problem.lower, problem.upper)
        gain, least = state.level - problem.feasible_value(y, 0.5), tol.allowed_gap(state.level) / _WORTHWHILE
        # From an infeasible centre, the first step may well go uphill.
        exact = wanted & ((gain > least) | ((state.excess > tol.feas_tol) & (gain > -jnp.inf)))
        return dataclasses.replace(
            modelled,
            trial=jnp.where(exact, y, modelled.trial),
            promised=jnp.where(exact, jnp.maximum(gain, least), modelled.promised),
            exact=exact,
            asked_at=jnp.where(wanted, state.moves, state.asked_at),
            proximal_steps=state.proximal_steps + exact,
        )

    def _proximal_point(self, problem: Problem, state: _State) -> Array:
        x, t = state.centre, 1 / state.stiffness
        if "prox" in problem.parts:
            return problem.parts["prox"](x, t)
        if self.prox is not None:  # when stepped by hand
            return trace_prox(self.prox, problem, ())(x, t)

        def regularised(y: Array) -> Array:
            return problem.objective(y) + jnp.sum((y - x) ** 2) / (2 * t)

        if self.optimizer is None:
            return by_bundle(problem, regularised, x, problem.tol.allowed_gap(state.level) / _INNER_ACCURACY)[0]
        require(not problem.constrained, "ProximalPoint takes an optimizer only for a problem without ineq and eq")
        return descend(
            self.optimizer, regularised, x, lambda y: jnp.clip(y, problem.lower, problem.upper), self.inner_steps
        )


def trace_prox(prox: Callable[..., Any], problem: Problem, args: Sequence[Any]) -> Function:
    def flat(x: Array, t: Array, *args: Any) -> Array:
        return problem.layout.flatten("the result of prox", prox(problem.layout.unflatten(x), t, *args))

    return trace(flat, problem.lower, jax.ShapeDtypeStruct((), problem.lower.dtype), args=args)
