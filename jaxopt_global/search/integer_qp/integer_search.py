"""Sets up the search, and solves for the continuous variables once it has fixed the others."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import choose
from jaxopt_global.core.integers import nearest, pinned
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.qp.problem import QP, QPState, symmetrised
from jaxopt_global.search.integer_qp.expander import IntegerExpander, solve_in_box
from jaxopt_global.search.integer_qp.propagation import loosened
from jaxopt_global.search.tree_search import Setup, TreeSearch


class IntegerQP(NamedTuple):
    qp: QP
    integers: Array

    @property
    def tol(self) -> Tolerances:
        return self.qp.tol

    @property
    def box(self) -> Interval:
        return Interval(self.qp.low[: self.qp.size], self.qp.high[: self.qp.size])


@dataclasses.dataclass(frozen=True)
class IntegerSearch(TreeSearch):
    default_steps: ClassVar[int] = 400_000

    def set_up(self, problem: IntegerQP) -> Setup:
        qp, integers = problem
        qp = dataclasses.replace(qp, P=None if qp.P is None else symmetrised(qp.P))
        x, status = nearest(qp.start(), problem.box, integers), first_status((qp.is_invalid(), Status.INVALID))
        first = x, jnp.full((), jnp.inf, x.dtype)
        root, loose = jnp.concatenate(problem.box)[None], loosened(qp, integers, mixed_too=True)
        return self.one_part(IntegerExpander(), root, loose, *first, qp.tol, status, integers=integers)


def polished(problem: IntegerQP, found: State) -> QPState:
    """The multipliers are those of the continuous problem in which the integers are fixed.

    A ray is that of the whole relaxation.
    """
    x, is_wanted, is_endless = found.x, jnp.isfinite(found.value), found.status == Status.UNBOUNDED
    box = choose(is_endless, problem.box, pinned(problem.box, x, problem.integers))
    fixed = solve_in_box(loosened(problem.qp, problem.integers, mixed_too=False), box, is_wanted)
    is_no_worse = (fixed.value <= found.value) | (fixed.value - found.bound <= problem.tol.allowed_gap(fixed.value))
    is_taken = is_wanted & ~is_endless & is_no_worse & (fixed.status == Status.OPTIMAL)
    return QPState(
        x=jnp.where(is_taken & ~problem.integers, fixed.x, x),
        value=jnp.where(is_taken, fixed.value, found.value),
        bound=jnp.where(is_endless, -jnp.inf, found.bound),
        status=first_status((is_endless & (fixed.status != Status.UNBOUNDED), Status.PRECISION), default=found.status),
        steps=found.steps,
        y=jnp.where(is_taken, fixed.y, 0),
        ray=jnp.where(is_endless, fixed.ray, 0),
        stationary=is_taken & fixed.stationary,
        condition=fixed.condition,
    )
