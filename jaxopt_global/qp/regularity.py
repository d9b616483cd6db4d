"""Decides whether the solution of an LP or a QP has a derivative that can be trusted.

Factorising the KKT system anew costs as much as the solve. So that is done only where there is doubt: a constraint is
tight without a multiplier, or the method's own tableau does not show the system to be well conditioned.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import either, long_loop
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.qp.method import is_small
from jaxopt_global.qp.problem import QP, QPState
from jaxopt_global.sensitivity import kkt


def is_regular(problem: QP, state: QPState, has_equalities: bool) -> Array:
    """Says whether the constraints that have multipliers, and the equalities, fix how the solution moves."""
    is_determined = kernel(functools.partial(_is_determined, has_equalities), fuse=is_small(problem))

    def decide(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.bool(False), is_determined(carry[0], problem, state)

    # As a loop of at most one trip, this costs nothing in a batch that leaves no doubt.
    return long_loop(lambda carry: carry[0], decide, (is_in_doubt(problem, state), state.stationary))[1]


def is_in_doubt(problem: QP, state: QPState) -> Array:
    """Says whether being stationary is not enough to make the solution regular."""
    return state.stationary & ~kernel(_is_clear, fuse=is_small(problem))(problem, state)


def _conditions(problem: QP, state: QPState) -> tuple[kkt.System, kkt.Point]:
    n, x = problem.size, state.x
    hessian = jnp.zeros((n, n), x.dtype) if problem.P is None else stored((problem.P + problem.P.T) / 2)
    is_held = (state.y != 0) | (problem.low == problem.high)
    residuals, blur = la.matvec(problem.rows, x) - problem.high[n:], 32 * epsilon(x) * la.magnitude(x)
    point = kkt.Point(x, problem.low[:n], problem.high[:n], residuals, jnp.full_like(x, blur))
    return kkt.System(hessian, problem.rows, ~is_held[:n], is_held[n:]), point


def _is_clear(problem: QP, state: QPState) -> Array:
    system, point = _conditions(problem, state)
    is_weak = la.some(point.weak_rows(system)) | la.some(point.weak_bounds(system.free) != 0)
    is_weak |= la.some((state.y == 0) & (problem.low == problem.high))
    return ~is_weak & (state.condition * epsilon(state.x) <= kkt.accuracy(state.x))


def _is_determined(has_equalities: bool, wanted: Array, problem: QP, state: QPState) -> Array:
    def check() -> Array:
        system, point = _conditions(problem, state)
        may_repeat = (problem.low == problem.high)[problem.size :] if has_equalities else None
        return kkt.is_determined(system, kkt.factorised(system, state.y[problem.size :]), point, may_repeat)

    return either(wanted, check, lambda: jnp.bool(False))
