"""Dinkelbach's (1967) method for several ratios (Crouzeix, Ferland and Schaible, 1985), after Simons (2006)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, improve, require
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.fractional import subproblem
from jaxopt_global.fractional.ratios import denominator_floors, is_known_convex, is_linear
from jaxopt_global.fractional.subproblem import Answer, Request
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon


@record
class FractionalState(State):
    floors: Array  # of the denominators
    weights: Array  # on the ratios

    def details(self) -> dict[str, Array]:
        return {"weights": self.weights, "denominator_floor": self.floors.min()}


@dataclasses.dataclass(frozen=True)
class Dinkelbach(Solver):
    """Each step minimises `max((numerators - level * denominators) / w)`, and the worst ratio there is the next level.

    The level is kept half a tolerance below the best ratio. A subproblem that stays above zero then proves the
    bound outright, however small the denominators get.

    Attributes:
        normalised: whether w is the denominators at the last point, which converges superlinearly, or 1.
        convex: your word that the subproblems are convex. Without it they are solved globally,
            unless they are linear or composition rules show them convex.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_fractional",)
    default_steps: ClassVar[int] = 200
    normalised: bool = True
    convex: bool = False

    def init(self, problem: Problem) -> FractionalState:
        x, (floors, status) = problem.start(), denominator_floors(problem)
        bound = jnp.where(status == Status.INFEASIBLE, jnp.inf, -jnp.inf).astype(x.dtype)
        first = fresh(x, value=problem.feasible_value(x, 0.01), status=status, bound=bound)
        return FractionalState(**first, floors=floors, weights=jnp.full_like(floors, 1 / len(floors)))

    def solve(self, problem: Problem, state: FractionalState, request: Request) -> Answer:
        if is_linear(problem):
            return subproblem.by_lp(problem, request)
        return (subproblem.by_cuts if self.convex or is_known_convex(problem) else subproblem.by_branching)(
            problem, request
        )

    def step(self, problem: Problem, state: FractionalState) -> FractionalState:
        ratios = problem.parts["ratios"]
        theta, sizes = (
            jnp.where(state.value < jnp.inf, state.value, la.finite_or(ratios.worst(state.x), 0)),
            ratios.denominators(state.x),
        )
        sizes, gap = jnp.where(sizes > 0, sizes, 1), problem.tol.allowed_gap(theta)
        mix = 1 / sizes if self.normalised else jnp.ones_like(sizes)
        request = Request(
            theta - gap / 2, mix, state.x, gap / 4 * la.smallest(mix * sizes), self.unfinished(problem, state)
        )
        answer = self.solve(problem, state, request)
        following = absorb(problem, state, request, answer, la.smallest(mix * state.floors))
        weights = answer.weights * mix
        stalled = ~(following.value < state.value) & (following.status == Status.MAX_STEPS)
        status = jnp.where(answer.status == Status.CAPACITY, Status.CAPACITY, Status.PRECISION)
        return dataclasses.replace(
            following, weights=weights / weights.sum(), status=first_status((stalled, status), default=following.status)
        )


def require_convexity(solver: Dinkelbach) -> None:
    require(solver.convex, f"{type(solver).__name__} takes convexity on your word; for convex=False use Dinkelbach")


def absorb(problem: Problem, state: Any, request: Request, answer: Answer, least_slope: Array) -> Any:
    """Takes a subproblem's point and bound. Each piece rises by at least `least_slope` as the level falls by 1."""
    bound = request.level + la.ratio(answer.floor, least_slope, answer.floor < 0, 0) * (1 + 8 * epsilon(least_slope))
    bound = jnp.where((state.floors > 0).all(), bound - 8 * epsilon(bound) * jnp.abs(request.level), -jnp.inf)
    value = problem.feasible_value(answer.x, 0.5)
    status = first_status(
        (answer.status == Status.NOT_CONVEX, Status.NOT_CONVEX),
        ((value < jnp.inf) & (problem.parts["ratios"].denominators(answer.x) <= 0).any(), Status.INVALID),
        (answer.floor == jnp.inf, Status.INFEASIBLE),
    )
    return improve(dataclasses.replace(state, bound=jnp.fmax(state.bound, bound), status=status), answer.x, value)
