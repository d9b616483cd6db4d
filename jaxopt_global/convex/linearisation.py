"""The base of the local methods for `g - h`: linearise h, solve a convex subproblem, repeat (Benacer, 1986)."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.convex import evidence
from jaxopt_global.convex.sets.body import slope
from jaxopt_global.convex.sets.subproblems import nearest
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, require
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.precision import by_precision, epsilon
from jaxopt_global.kernels.records import record
from jaxopt_global.polytope.polyhedron import Polyhedron, linear_part

_MOST_DIRECTIONS = 8


@record
class _State(State):
    region: Polyhedron
    points: Array  # one for each start
    values: Array
    resting: Array
    converged: Array


def halves(problem: Problem) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The convex functions g and h. A concave objective is all h."""
    return problem.parts.get("halves", (lambda x: jnp.zeros((), x.dtype), lambda x: -problem.objective(x)))


@dataclasses.dataclass(frozen=True)
class LocalMethod(Solver):
    """The status is `LOCAL` and the bound `-inf`.

    Attributes:
        starts: how many starts run side by side: `x0`, and fixed pseudo-random points. The best is returned.
        complete: whether to try the subgradients on all sides of a kink of h, and keep the best step.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_concave",)
    proves: ClassVar[bool] = False
    starts: int = 1
    complete: bool = False

    def __post_init__(self) -> None:
        require(self.starts >= 1, f"starts must be at least 1, got {self.starts}")

    @abc.abstractmethod
    def follow(self, problem: Problem, region: Polyhedron, x: Array, y: Array, accuracy: Array) -> tuple[Array, Array]:
        """The next point, given a subgradient `y` of h, and whether its subproblem was solved."""

    def init(self, problem: Problem) -> _State:
        x, region = problem.start(), linear_part(problem)
        starts = evidence.scattered(problem.lower, problem.upper, x, self.starts)
        # The very middle of a symmetric problem is a critical point, and often the worst.
        starts = starts.at[0].set(x + (starts[0] - x) / 16 if problem.x0 is None else x)
        points = jax.vmap(lambda start: nearest(problem, region, start))(starts)
        values, nothing = jax.vmap(problem.feasible_value)(points), jnp.zeros(self.starts, bool)
        refuted = evidence.bulges(
            lambda x: jnp.stack([half(x) for half in halves(problem)]), problem.lower, problem.upper, x
        )
        status = first_status((problem.is_invalid(), Status.INVALID), (refuted, Status.NOT_CONVEX))
        first = fresh(points[jnp.argmin(values)], value=values.min(), status=status)
        return _State(**first, region=region, points=points, values=values, resting=nothing, converged=nothing)

    def step(self, problem: Problem, state: _State) -> _State:
        active = dataclasses.replace(
            problem.tol, max_steps=jnp.where(self.unfinished(problem, state), problem.tol.max_steps, 0)
        )
        problem = dataclasses.replace(problem, tol=active)

        def advance(x: Array, value: Array) -> tuple[Array, Array, Array, Array]:
            accuracy = jnp.maximum(
                problem.tol.allowed_gap(value) / 1000, 10 * epsilon(x) * la.finite_or(jnp.abs(value), 0)
            )

            def attempt(offset: Array) -> tuple[Array, Array, Array]:
                y = slope(problem, halves(problem)[1], x + offset)
                following, solved = self.follow(problem, state.region, x, y, accuracy / 10)
                return following, problem.feasible_value(following), solved

            points, values, solved = jax.vmap(attempt)(self._offsets(x))
            best = jnp.argmin(values)
            better = values[best] < value
            return (
                jnp.where(better, points[best], x),
                jnp.minimum(values[best], value),
                ~(values[best] < value - accuracy),
                solved[best],
            )

        points, values, resting, solved = jax.vmap(advance)(state.points, state.values)
        converged, best = jnp.where(state.resting, state.converged, solved), jnp.argmin(values)
        resting |= state.resting
        sound = converged[best] & (la.magnitude(points[best]) < 1e15)
        status = first_status((resting.all(), jnp.where(sound, Status.LOCAL, Status.PRECISION)))
        return dataclasses.replace(
            state,
            x=points[best],
            value=values[best],
            status=status,
            points=points,
            values=values,
            resting=resting,
            converged=converged,
        )

    def _offsets(self, x: Array) -> Array:
        """Small moves, at which autodiff gives the gradients of the pieces that meet at `x`."""
        if not self.complete:
            return jnp.zeros_like(x)[None]
        directions = np.random.default_rng(0).normal(size=(_MOST_DIRECTIONS, len(x)))
        directions = np.concatenate([np.zeros((1, len(x))), directions, -directions]).astype(x.dtype)
        return (1 + jnp.abs(x)) * by_precision(x, 1e-6, 1e-3) * directions
