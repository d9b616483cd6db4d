"""The dual algorithm of Barros, Frenk, Schaible and Zhang (1996)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.fractional.dinkelbach import Dinkelbach, FractionalState, absorb, require_convexity
from jaxopt_global.fractional.subproblem import Request
from jaxopt_global.numerics import linalg as la


@record
class _State(FractionalState):
    point: Array  # the best so far for the weighted ratio
    blending: Array  # whether that single ratio is being minimised; if not, its minimum gives the next weights
    idle: Array


@dataclasses.dataclass(frozen=True)
class DualDinkelbach(Dinkelbach):
    """For convex fractional programmes, on your word. It raises `c(y) = min y @ numerators / y @ denominators`.

    Each `c(y)` is a lower bound, found by Dinkelbach's method. The subproblem at that level gives the next `y`.
    """

    convex: bool = True

    def __post_init__(self) -> None:
        require_convexity(self)

    def init(self, problem: Problem) -> _State:
        first = super().init(problem)
        return _State(**vars(first), point=first.x, blending=jnp.bool(True), idle=jnp.int32(0))

    def step(self, problem: Problem, state: _State) -> _State:  # type: ignore[override]
        (top, bottom), y = problem.parts["ratios"], state.weights
        sizes = bottom(state.point)
        sizes = jnp.where(sizes > 0, sizes, 1)
        blend = la.finite_or(la.total(y * top(state.point)) / la.total(y * sizes), 0)
        gap = problem.tol.allowed_gap(blend)
        scales = 1 / sizes if self.normalised else jnp.ones_like(sizes)
        mix = jnp.where(state.blending, y / la.total(y * sizes), jnp.diag(scales))
        level = jnp.where(state.blending, blend - gap / 8, state.bound)
        request = Request(
            level, mix, state.point, gap / 16 * la.smallest(la.matvec(mix, sizes)), self.unfinished(problem, state)
        )
        answer = self.solve(problem, state, request)
        following = absorb(problem, state, request, answer, la.smallest(la.matvec(mix, state.floors)))
        weights = answer.weights * scales
        reweighted = ~state.blending & (weights.sum() > 0)
        idle = jnp.where(
            (following.bound > state.bound + gap / 100) | (following.value < state.value), 0, state.idle + 1
        )
        return dataclasses.replace(
            following,
            status=first_status(
                ((following.status == RUNNING) & (idle > 10), Status.PRECISION), default=following.status
            ),
            weights=jnp.where(reweighted, weights / weights.sum(), y),
            point=answer.x,
            blending=~(state.blending & (following.bound >= level - gap / 8)),
            idle=idle,
        )
