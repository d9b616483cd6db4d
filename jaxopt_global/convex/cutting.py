"""The loop that the proximal methods share: cut at the trial point, take a serious or a null step, solve the master."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import choose
from jaxopt_global.convex.compression import add_cuts
from jaxopt_global.convex.cuts import Cuts, closing_status, model_floor, no_cuts, opening_status, tangents
from jaxopt_global.convex.cutting_state import CuttingState, units
from jaxopt_global.convex.master import bound_and_probe, proximal_step
from jaxopt_global.convex.oracle import Oracle, off_kinks
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, check_capacity, fresh, improve
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope.linear_part import linear_part

_FIRST_PROBE = 0.1  # in gaps
_PROBE_SHRINKS, _PROBE_GROWS = 0.2, 2  # after a probe whose cut was too far below the centre to help, and after another
_NOTICEABLE = 100  # a decrease below the gap over this is no progress
_PATIENCE, _PATIENCE_EACH = 40, 6  # steps without progress, and more for each variable, which needs its own probes


class _Trial(NamedTuple):
    """What the oracle says at a trial point."""

    x: Array
    cuts: Cuts
    value: Array
    excess: Array  # the worst violation of a curved constraint

    @property
    def is_defined(self) -> Array:
        return jnp.isfinite(self.value + self.excess)


@dataclasses.dataclass(frozen=True)
class CuttingMethod(Solver):
    """
    Attributes:
        capacity: how many cuts are kept. The default is enough never to lose one that is in use.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_convex",)
    default_steps: ClassVar[int] = 3000
    capacity: int | None = None

    def __post_init__(self) -> None:
        check_capacity(self.capacity, 2)

    @abc.abstractmethod
    def accepts(self, problem: Problem, state: Any, decrease: Array) -> Array:
        """Whether the step is serious: the trial point lowers the penalised objective enough to become the centre."""

    @abc.abstractmethod
    def metric(self, problem: Problem, state: Any, decrease: Array, moved: Array) -> tuple[Array, Array, Any]:
        """The new stiffness, the matrix of the proximal term, and whether negative curvature was seen."""

    def oracle(self, problem: Problem) -> Oracle:
        return Oracle(problem)

    def propose(self, problem: Problem, state: Any, metric: Array) -> Any:
        """The next trial point."""
        return proximal_step(problem, state, metric, self.unfinished(problem, state))

    def init(self, problem: Problem) -> CuttingState:
        oracle, x, region = self.oracle(problem), problem.start(), linear_part(problem)
        # Each of the two masters has at most n + 2 cuts in use, and one slot is for the aggregate.
        capacity = self.capacity or 2 * (problem.size + 2) + len(jax.eval_shape(oracle.worst, x).number) + 1
        x, zero = region.nearest(x) if problem.constrained else x, jnp.zeros((), x.dtype)
        return CuttingState(
            **fresh(x, status=opening_status(oracle)),
            region=region,
            cuts=no_cuts(oracle, capacity),
            weights=jnp.zeros(capacity, x.dtype),
            idle=jnp.zeros(capacity, jnp.int32),
            centre=x,
            level=zero + jnp.inf,
            excess=zero,
            penalty=zero,
            stiffness=zero,
            trial=x,
            promised=zero,
            restrained=jnp.bool(False),
            probing=jnp.bool(False),
            probe_size=zero + _FIRST_PROBE,
            moves=jnp.int32(0),
            stalls=jnp.int32(0),
            crowded=jnp.bool(False),
        )

    def step(self, problem: Problem, state: CuttingState) -> CuttingState:
        before, oracle = state, self.oracle(problem)
        trial = _query(oracle, state.trial)
        state = _resize_probes(problem, add_cuts(_offer(problem, state, trial), trial.cuts), trial)

        decrease = _penalised_decrease(state, trial)
        serious = trial.is_defined & (state.is_lost | self.accepts(problem, state, decrease))
        state = choose(serious, _move_centre(state, trial), state)

        stiffness, metric, bent = self.metric(problem, state, jnp.where(before.is_lost, 0, decrease), serious)
        state = self.propose(problem, dataclasses.replace(state, stiffness=stiffness), metric)
        state = bound_and_probe(problem, state, metric, self.unfinished(problem, state))

        stalls = jnp.where(_made_progress(problem, before, state, trial, decrease), 0, state.stalls + 1)
        stalled = stalls > _PATIENCE + _PATIENCE_EACH * problem.size
        status = first_status(
            (before.cuts.contradicted(oracle, trial.x) | bent, Status.NOT_CONVEX),
            (state.bound == jnp.inf, Status.INFEASIBLE),
            (stalled, jnp.where(state.is_lost, Status.INVALID, Status.PRECISION)),
        )
        following = jnp.where(state.is_lost, _guess(problem, state), state.trial)
        return dataclasses.replace(state, status=status, stalls=stalls, trial=following)

    def result(self, problem: Problem, state: CuttingState) -> CuttingState:
        floor = model_floor(state.cuts, state.region, state.centre, state.origin_level)
        return dataclasses.replace(
            state,
            x=jnp.where(state.value < jnp.inf, state.x, state.centre),
            bound=jnp.maximum(state.bound, floor.bound),
            weights=floor.weights,
            status=closing_status(self.oracle(problem), state.cuts, state.centre, state.status, state.crowded),
        )


def _query(oracle: Oracle, x: Array) -> _Trial:
    x = off_kinks(oracle.problem, x)
    cuts, values = tangents(oracle, x, oracle.worst(x))
    value = la.largest(jnp.where(cuts.capping, values, -jnp.inf))
    return _Trial(x, cuts, value, la.magnitude(jnp.where(cuts.capping | (values < 0), 0, values)))


def _offer(problem: Problem, state: CuttingState, trial: _Trial) -> CuttingState:
    """A violation must also be too small to matter to the value, or a missing Slater point would go unnoticed."""
    tol = problem.tol
    feasible = (problem.violation(trial.x) <= tol.feas_tol / 2) & (trial.excess <= tol.feas_tol / 4)
    harmless = state.penalty * trial.excess <= tol.allowed_gap(trial.value) / 2
    return improve(state, trial.x, jnp.where(feasible & harmless, trial.value, jnp.inf))


def _resize_probes(problem: Problem, state: CuttingState, trial: _Trial) -> CuttingState:
    linearisation_error = state.level - la.largest(trial.cuts.model(state.centre))
    linearisation_error += state.penalty * jnp.maximum(trial.excess - state.excess, 0)
    too_far = linearisation_error > problem.tol.allowed_gap(trial.value) / 4
    factor = jnp.where(state.probing, jnp.where(too_far, _PROBE_SHRINKS, _PROBE_GROWS), 1)
    return dataclasses.replace(state, probe_size=state.probe_size * factor)


def _penalised_decrease(state: CuttingState, trial: _Trial) -> Array:
    decrease = state.level - trial.value + state.penalty * (state.excess - trial.excess)
    return jnp.where(trial.is_defined, decrease, -jnp.inf)


def _move_centre(state: CuttingState, trial: _Trial) -> CuttingState:
    moves = state.moves + ~state.is_lost
    return dataclasses.replace(state, centre=trial.x, level=trial.value, excess=trial.excess, moves=moves)


def _made_progress(
    problem: Problem, before: CuttingState, state: CuttingState, trial: _Trial, decrease: Array
) -> Array:
    descended = decrease > problem.tol.allowed_gap(trial.value) / _NOTICEABLE
    model_changed = trial.is_defined & ~state.probing & (state.trial != before.trial).any()
    return (state.bound > before.bound) | descended | model_changed


def _guess(problem: Problem, state: CuttingState) -> Array:
    """Until a point of the domain is found, trial points are spread over the box."""
    dtype = state.centre.dtype
    spread = jnp.abs(jnp.cos(state.steps.astype(dtype) * jnp.arange(1, problem.size + 1, dtype=dtype) ** 1.5))
    return jnp.clip(state.centre + (2 * spread - 1) * units(problem) / 2, problem.lower, problem.upper)
