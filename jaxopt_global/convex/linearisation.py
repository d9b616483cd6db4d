"""The base of the local methods for `g - h`: linearise h, solve a convex subproblem, repeat (Benacer, 1986)."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.records import record
from jaxopt_global.convex import evidence
from jaxopt_global.convex.sets.subproblems import cheapest, nearest
from jaxopt_global.convex.sides import Attempt, Tangent, any_tangent, best_over_sides
from jaxopt_global.core import limits
from jaxopt_global.core.function import Function, trace
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, require
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.polytope.linear_part import linear_part
from jaxopt_global.polytope.polyhedron import Polyhedron

_RESTING = 1000  # a start rests once a step gains less than the gap over this
_OFF_CENTRE = 16  # the default start goes one over this of the way to a random point
_ESCAPED = 1e15  # a point this far out was following a ray


@record
class _State(State):
    region: Polyhedron
    points: Array  # one for each start
    values: Array
    resting: Array
    converged: Array
    all_sides: Array | None  # in the complete form: the last step tried every combination of sides

    def details(self) -> dict[str, Array]:
        return {} if self.all_sides is None else {"all_sides": self.all_sides[jnp.argmin(self.values)]}


def halves(problem: Problem) -> tuple[Callable[[Array], Array], Function]:
    """The convex functions g and h. A concave objective is all h."""
    if "halves" in problem.parts:
        return problem.parts["halves"]
    return lambda x: jnp.zeros((), x.dtype), trace(lambda x: -problem.objective(x), problem.lower)


def linearised_step(problem: Problem, region: Polyhedron, x: Array, y: Array, accuracy: Array) -> Array:
    """For maximising a convex function with the subgradient `y` at `x`: the maximiser of its tangent."""
    return cheapest(problem, region, -y, x, accuracy)


def climb(problem: Problem, region: Polyhedron, h: Callable[[Array], Array], x: Array, most_steps: Any) -> Array:
    """Takes such steps on `h` while they gain. The first is always taken, so `x` need not be feasible."""

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, steps, _ = carry
        following = linearised_step(problem, region, x, any_tangent(problem, h, x).slopes[0], problem.tol.atol)
        gains = (h(following) > h(x)) | (steps == 0)
        return jnp.where(gains, following, x), steps + 1, gains

    return lax.while_loop(lambda carry: carry[2] & (carry[1] < most_steps), advance, (x, jnp.int32(0), jnp.bool(True)))[
        0
    ]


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

    def check_size(self, variables: int, constraints: int) -> None:
        """On a box no matrix is kept, and memory grows only as the function's does."""
        if constraints:
            limits.LP_ENTRIES.check(variables * (variables + constraints))

    @abc.abstractmethod
    def follow(self, problem: Problem, region: Polyhedron, x: Array, y: Array, accuracy: Array) -> tuple[Array, Array]:
        """The next point, given a subgradient `y` of h, and whether its subproblem was solved."""

    def init(self, problem: Problem) -> _State:
        x, region = problem.start(), linear_part(problem)
        starts = evidence.scattered(problem.lower, problem.upper, x, self.starts)
        # The very middle of a symmetric problem is a critical point, and often the worst.
        starts = starts.at[0].set(x + (starts[0] - x) / _OFF_CENTRE if problem.x0 is None else x)
        points = jax.vmap(lambda start: nearest(problem, region, start))(starts)
        values, nothing = jax.vmap(problem.feasible_value)(points), jnp.zeros(self.starts, bool)
        refuted = evidence.bulges(
            lambda x: jnp.stack([half(x) for half in halves(problem)]), problem.lower, problem.upper, x
        )
        status = first_status((problem.is_invalid(), Status.INVALID), (refuted, Status.NOT_CONVEX))
        first = fresh(points[jnp.argmin(values)], value=values.min(), status=status)
        flags: dict[str, Any] = {
            "resting": nothing,
            "converged": nothing,
            "all_sides": nothing if self.complete else None,
        }
        return _State(**first, region=region, points=points, values=values, **flags)

    def step(self, problem: Problem, state: _State) -> _State:
        problem = dataclasses.replace(problem, tol=problem.tol.only_if(self.unfinished(problem, state)))
        rounding = 10 * epsilon(state.x) * la.finite_or(jnp.abs(state.values), 0)
        accuracy = jnp.maximum(problem.tol.allowed_gap(state.values) / _RESTING, rounding)
        found, all_sides = jax.vmap(functools.partial(self._advance, problem, state.region))(state.points, accuracy)
        points = jnp.where((found.value < state.values)[:, None], found.x, state.points)
        values = jnp.minimum(found.value, state.values)
        resting = state.resting | ~(found.value < state.values - accuracy)
        converged, best = jnp.where(state.resting, state.converged, found.solved), jnp.argmin(values)
        sound = converged[best] & (la.magnitude(points[best]) < _ESCAPED)
        return dataclasses.replace(
            state,
            x=points[best],
            value=values[best],
            status=first_status((resting.all(), jnp.where(sound, Status.LOCAL, Status.PRECISION))),
            points=points,
            values=values,
            resting=resting,
            converged=converged,
            all_sides=all_sides,
        )

    def _advance(self, problem: Problem, region: Polyhedron, x: Array, accuracy: Array) -> tuple[Attempt, Array | None]:
        def attempt(tangent: Tangent) -> Attempt:
            following, solved = self.follow(problem, region, x, tangent.slopes[0], accuracy / 10)
            return Attempt(following, problem.feasible_value(following), solved)

        h = halves(problem)[1]
        return best_over_sides(problem, h, x, attempt) if self.complete else (attempt(any_tangent(problem, h, x)), None)
