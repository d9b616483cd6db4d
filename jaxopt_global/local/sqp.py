"""The local solver: sequential quadratic programming with the exact Hessian (Wilson, 1963; Powell, 1978)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.core import limits
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, improve
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.local import newton
from jaxopt_global.numerics import linalg as la

_LENGTHS = 0.4 ** np.arange(20)
_MEMORY = 4  # a step need only beat the worst of this many recent points, which lets full Newton steps through
_MOST_KICKS = 3


@record
class _State(State):
    point: Array
    last: newton.Direction
    recent: Array  # rows of (objective, total violation)
    penalty: Array
    kicks: Array


@dataclasses.dataclass(frozen=True)
class SQP(Solver):
    """A local minimum of a smooth problem, from `x0`. The status is `LOCAL` and the bound `-inf`.

    It needs derivatives only, so it also takes operations that cannot be enclosed.
    """

    default_steps: ClassVar[int] = 300
    proves: ClassVar[bool] = False

    def check_size(self, variables: int, constraints: int) -> None:
        limits.LOCAL_VARIABLES.check(variables)
        limits.QP_WORK.check(variables * (variables + constraints) ** 2)

    def init(self, problem: Problem) -> _State:
        x = problem.start()
        y = jnp.zeros(problem.ineq.size + problem.eq.size, x.dtype)
        return _State(
            **fresh(x, status=first_status((problem.is_invalid(), Status.INVALID))),
            point=x,
            last=newton.Direction(x * 0, y, jnp.zeros_like(x), jnp.bool(False), jnp.bool(False)),
            recent=jnp.tile(jnp.array([-jnp.inf, 0], x.dtype), (_MEMORY, 1)),
            penalty=jnp.zeros((), x.dtype),
            kicks=jnp.int32(0),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        x, tol = state.point, problem.tol
        equality = jnp.arange(len(state.last.y)) >= problem.ineq.size

        def terms(x: Array) -> tuple[Array, Array]:
            return problem.objective(x), problem.constraints(x)

        def measures(value: Array, residuals: Array) -> Array:
            return jnp.stack([value, jnp.sum(jnp.where(equality, jnp.abs(residuals), jnp.maximum(residuals, 0)))])

        at = newton.expand(terms, x, state.last.y, problem.lower, problem.upper)
        direction = newton.sqp_direction(at, equality, jnp.ones_like(equality), state.last, jnp.bool(False))
        here = measures(at.value, at.residuals)
        needed = 2 * la.magnitude(direction.y) + tol.atol
        penalty = jnp.maximum(needed, (state.penalty + needed) / 2)
        weights = jnp.stack([jnp.ones_like(penalty), penalty])
        recent = jnp.concatenate([here[None], state.recent[:-1]])
        change = la.total(la.finite_or(at.gradient, 0) * direction.step)

        lengths = _LENGTHS.astype(x.dtype)
        trials = jnp.clip(x + lengths[:, None] * direction.step, problem.lower, problem.upper)
        merit = la.matvec(jax.vmap(lambda x: measures(*terms(x)))(trials), weights)
        passes = merit <= la.largest(la.matvec(recent, weights)) + 1e-4 * lengths * jnp.minimum(
            change - penalty * here[1], 0
        )
        passes &= jnp.isfinite(merit)
        feasible = problem.violation(x) <= tol.feas_tol / 2
        flat = jnp.abs(change) + penalty * here[1] <= tol.allowed_gap(at.value) * jnp.where(passes.any(), 1e-2, 1)
        stationary = feasible & flat & jnp.isfinite(at.value)
        # A saddle or a maximum is stationary too, so a point with negative curvature gets a push.
        kick = stationary & direction.saddle & (state.kicks < _MOST_KICKS)
        push = (
            1e-2
            * jnp.minimum(problem.upper - problem.lower, 1 + jnp.abs(x))
            * jnp.cos(jnp.arange(1, len(x) + 1, dtype=x.dtype) * (state.kicks + 1))
        )
        following = jnp.where(kick, jnp.clip(x + push, problem.lower, problem.upper), trials[jnp.argmax(passes)])
        status = first_status(
            (stationary & ~kick, Status.LOCAL), (~kick & (~passes.any() | (following == x).all()), Status.PRECISION)
        )
        state = improve(state, x, jnp.where(feasible, at.value, jnp.inf))
        final = (status == Status.LOCAL) | (state.value == jnp.inf)
        return dataclasses.replace(
            state,
            x=jnp.where(final, x, state.x),
            value=jnp.where(status == Status.LOCAL, at.value, state.value),
            status=status,
            point=following,
            last=direction,
            recent=recent,
            penalty=penalty,
            kicks=state.kicks + kick,
        )
