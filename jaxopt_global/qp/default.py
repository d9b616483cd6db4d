"""The default for LP and QP: the fastest method first, then a sturdier one for the instances that it did not prove."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import choose
from jaxopt_global.core.status import Status
from jaxopt_global.numerics.loops import either, long_loop
from jaxopt_global.qp.adaptive import AdaptiveMethod
from jaxopt_global.qp.curvature import proved_firmness
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.dual_simplex import DualSimplex
from jaxopt_global.qp.method import is_small
from jaxopt_global.qp.problem import QP, QPState, reported, symmetrised
from jaxopt_global.qp.verdict import verified


def default_steps(size: int) -> int:
    """For that many variables and rows together."""
    return 100 + 60 * size


def solve_by_default(problem: QP, bounds: bool = True) -> QPState:
    return second_look(problem, first_try(problem, bounds))


def first_try(problem: QP, bounds: bool) -> QPState:
    """Runs the fast method, and checks its claim in the quickest way. Most instances are then decided."""
    fast = DualSimplex() if problem.P is None else DualActiveSet(bounds=bounds)
    # The fast methods have no rule against cycling, so they get only a share of a generous limit.
    share = dataclasses.replace(problem.tol, max_steps=problem.tol.max_steps.clip(max=20 + 10 * len(problem.low)))
    return fast.first_try(dataclasses.replace(problem, tol=share))


def second_look(problem: QP, first: QPState) -> QPState:
    """Returns the final state, which is the first one for an instance that is decided."""
    fuse, left = is_small(problem), problem.tol.max_steps - first.steps

    def look(carry: tuple[QPState, Array, Array]) -> tuple[QPState, Array, Array]:
        earlier, sturdy, going = carry
        claim = kernel(_sturdy_claim, fuse=fuse)(going & sturdy, problem, first)
        found = kernel(_checked, fuse=fuse)(going, problem, claim)
        return _best_of(earlier, found), jnp.bool(True), ~sturdy & ~is_decided(problem, found) & (left > 0)

    # The first claim is checked with all care, and then that of the sturdy method. As a loop, this compiles the
    # checks just once, and costs nothing in a batch whose instances are all decided.
    claims = (first.status == Status.OPTIMAL) | (first.status == Status.INFEASIBLE)
    return long_loop(lambda carry: carry[2], look, (first, ~claims & (left > 0), ~is_decided(problem, first)))[0]


def is_decided(problem: QP, state: QPState) -> Array:
    closed = (state.value - state.bound <= problem.tol.allowed_gap(state.value)) & (state.status == Status.OPTIMAL)
    return closed | (state.bound == jnp.inf) | (state.status == Status.INVALID)


def _symmetric(problem: QP) -> QP:
    return dataclasses.replace(problem, P=None if problem.P is None else stored(symmetrised(problem.P)))


def _sturdy_claim(wanted: Array, problem: QP, first: QPState) -> QPState:
    def solve() -> QPState:
        # An accelerator runs both sides of the condition, so there the step limit does the skipping.
        tol = dataclasses.replace(problem.tol, max_steps=jnp.where(wanted, problem.tol.max_steps - first.steps, 0))
        rest = dataclasses.replace(_symmetric(problem), tol=tol)
        second = AdaptiveMethod().claim(rest, AdaptiveMethod().init(rest))
        return reported(second, steps=first.steps + second.steps)

    return either(wanted, solve, lambda: first)


def _checked(wanted: Array, problem: QP, claim: QPState) -> QPState:
    def check() -> QPState:
        whole = _symmetric(problem)
        return verified(whole, claim, None if whole.P is None else proved_firmness(whole.P), rays=True)

    return either(wanted, check, lambda: claim)


def _best_of(earlier: QPState, later: QPState) -> QPState:
    """The later verdict with the better bound, and with the better point if it is no verdict at all."""
    undecided = (later.status == Status.PRECISION) | (later.status == Status.MAX_STEPS)
    point = choose(undecided & (earlier.value < later.value), earlier, later)
    return reported(point, bound=jnp.maximum(earlier.bound, later.bound), status=later.status, steps=later.steps)
