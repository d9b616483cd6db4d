"""What the proximal methods share: cuts at trial points, steps from the model, and the proof at the end.

A proximal step finds the minimiser but seldom proves it, since the cuts need not surround it. So once the model
promises no more decrease, trial points go a little way towards the model's own minimum until they do.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.cuts import Cuts, Oracle, model_floor, no_cuts, off_kinks, tangents
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, improve, require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import kernel
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.kernels.records import choose, record
from jaxopt_global.kernels.selection import highest
from jaxopt_global.polytope.polyhedron import Polyhedron, linear_part
from jaxopt_global.qp.subproblems import solve_roughly


@record
class CuttingState(State):
    region: Polyhedron
    cuts: Cuts
    weights: Array  # of the cuts, in the last step's subproblem
    idle: Array  # for each cut, the steps since it last had weight
    centre: Array
    level: Array  # the objective at the centre,
    excess: Array  # and its violation
    penalty: Array
    stiffness: Array  # of the proximal term
    trial: Array
    promised: Array  # the decrease that the model predicts there
    restrained: Array  # the proximal term, and not the cuts alone, limited that step
    probing: Array  # the trial point is there to raise the bound
    probe_size: Array
    moves: Array  # of the centre
    stalls: Array
    crowded: Array  # a cut in use had to go

    def details(self) -> dict[str, Array]:
        return {"serious_steps": self.moves}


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
        require(self.capacity is None or self.capacity >= 2, f"capacity must be at least 2, got {self.capacity}")

    @abc.abstractmethod
    def accepts(self, problem: Problem, state: CuttingState, decrease: Array) -> Array:
        """Whether the trial point, which lowers the penalised objective by `decrease`, becomes the centre."""

    @abc.abstractmethod
    def metric(self, problem: Problem, state: CuttingState, decrease: Array, moved: Array) -> tuple[Array, Array, Any]:
        """The new stiffness, the matrix of the proximal term, and whether negative curvature was seen."""

    def oracle(self, problem: Problem) -> Oracle:
        return Oracle(problem)

    def init(self, problem: Problem) -> CuttingState:
        oracle, x = self.oracle(problem), problem.start()
        fresh_cuts = len(jax.eval_shape(oracle.worst, x).number)
        capacity = self.capacity or 2 * (problem.size + 2) + fresh_cuts + 1
        zero, region = jnp.zeros((), x.dtype), linear_part(problem)
        if problem.constrained:
            x = jnp.clip(
                solve_roughly(region.program(-x, jnp.eye(len(x), dtype=x.dtype))).x, problem.lower, problem.upper
            )
        return CuttingState(
            **fresh(
                x,
                status=first_status(
                    (problem.is_invalid(), Status.INVALID), (oracle.looks_nonconvex(), Status.NOT_CONVEX)
                ),
            ),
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
            probe_size=zero + 0.1,
            moves=jnp.int32(0),
            stalls=jnp.int32(0),
            crowded=jnp.bool(False),
        )

    def step(self, problem: Problem, state: CuttingState) -> CuttingState:
        before, oracle, tol = state, self.oracle(problem), problem.tol
        x = off_kinks(problem, state.trial)
        new, values = tangents(oracle, x, oracle.worst(x))
        value, excess = (
            la.largest(jnp.where(new.capping, values, -jnp.inf)),
            la.magnitude(jnp.where(new.capping | (values < 0), 0, values)),
        )
        refuted = state.cuts.contradicted(oracle, x)
        # A violation must also be too small to matter to the value, or a missing Slater point would go unnoticed.
        feasible = (problem.violation(x) <= tol.feas_tol / 2) & (excess <= tol.feas_tol / 4)
        state = improve(
            state, x, jnp.where(feasible & (state.penalty * excess <= tol.allowed_gap(value) / 2), value, jnp.inf)
        )
        state = _with_cuts(state, new)

        defined, lost = jnp.isfinite(value + excess), state.level == jnp.inf
        decrease = jnp.where(defined, state.level - value + state.penalty * (state.excess - excess), -jnp.inf)
        moved = defined & (lost | self.accepts(problem, state, decrease))
        shortfall = state.level - la.largest(jnp.where(new.capping, new.at(state.centre), -jnp.inf))
        shortfall += state.penalty * jnp.maximum(excess - state.excess, 0)
        probe_size = state.probe_size * jnp.where(
            state.probing, jnp.where(shortfall > tol.allowed_gap(value) / 4, 0.2, 2), 1
        )
        state = choose(
            moved, dataclasses.replace(state, centre=x, level=value, excess=excess, moves=state.moves + ~lost), state
        )
        stiffness, metric, bent = self.metric(problem, state, jnp.where(lost, 0, decrease), moved)
        state = dataclasses.replace(state, stiffness=stiffness, probe_size=probe_size)
        state = self._surround(problem, self.propose(problem, state, metric), metric)

        progress = (
            (state.bound > before.bound)
            | (decrease > tol.allowed_gap(value) / 100)
            | (defined & ~state.probing & (state.trial != before.trial).any())
        )
        stalls = jnp.where(progress, 0, state.stalls + 1)
        status = first_status(
            (refuted | bent, Status.NOT_CONVEX),
            (state.bound == jnp.inf, Status.INFEASIBLE),
            (stalls > 40 + 6 * problem.size, jnp.where(state.level == jnp.inf, Status.INVALID, Status.PRECISION)),
        )
        # Until a point of the domain is found, trial points are spread over the box.
        spread = jnp.abs(jnp.cos(state.steps.astype(x.dtype) * jnp.arange(1, len(x) + 1, dtype=x.dtype) ** 1.5))
        guess = jnp.clip(state.centre + (2 * spread - 1) * units(problem) / 2, problem.lower, problem.upper)
        return dataclasses.replace(
            state, status=status, stalls=stalls, trial=jnp.where(state.level == jnp.inf, guess, state.trial)
        )

    def propose(self, problem: Problem, state: CuttingState, metric: Array) -> CuttingState:
        """The proximal point of the model."""
        n, cuts, level = problem.size, state.cuts, la.finite_or(state.level, 0)
        # The objective's own variable gets a curvature too slight to matter, since the kernel needs some.
        reach = la.largest(
            jnp.where(cuts.capping, la.total(cuts.slopes**2 / la.diagonal(metric), 1), 0) * (state.idle <= 1)
        )
        give = 1 / (100 * jnp.maximum(reach, problem.tol.allowed_gap(level)) + jnp.finfo(level.dtype).tiny ** 0.5)
        hessian = jnp.pad(metric, (0, 1)) + jnp.diag(jnp.pad(give[None], (n, 0)))
        model, cost = cuts.epigraph(state.region, state.centre, level), la.one_hot(n, n + 1).astype(level.dtype)
        found = solve_roughly(model.program(cost, hessian, self._budget(problem, state, model)))
        solved = found.status == Status.OPTIMAL
        weights = jnp.where(solved, jnp.maximum(found.y[n + 1 : n + 1 + len(state.weights)], 0), 0)
        needed = 2 * jnp.where(cuts.capping, 0, weights).sum()
        penalty = jnp.where(solved, jnp.maximum(needed, (state.penalty + needed) / 2), state.penalty)
        # Where the objective puts no price on a violation, the length of the step that removes it does.
        effort = la.total(found.x[:n] * la.matvec(metric, found.x[:n]))
        penalty = jnp.maximum(
            penalty, la.ratio(effort, state.excess, solved & (state.excess > problem.tol.feas_tol / 8), 0)
        )
        promised = jnp.where(solved, penalty * state.excess - found.x[n], 0)
        trial = jnp.clip(state.centre + jnp.where(solved, found.x[:n], 0), problem.lower, problem.upper)
        return dataclasses.replace(
            state, trial=trial, promised=promised, restrained=effort > promised / 100, weights=weights, penalty=penalty
        )

    def _budget(self, problem: Problem, state: CuttingState, model: Polyhedron) -> Array:
        """A lane that has ended is still stepped with its chunk, but need not pivot."""
        return jnp.where(self.unfinished(problem, state), 20 + 5 * sum(model.rows.shape), 0)

    def _surround(self, problem: Problem, state: CuttingState, metric: Array) -> CuttingState:
        gap = problem.tol.allowed_gap(state.level)
        floor = model_floor(
            state.cuts,
            state.region,
            state.centre,
            la.finite_or(state.level, 0),
            (state.promised <= 10 * gap) & self.unfinished(problem, state),
        )
        settled = (state.excess <= problem.tol.feas_tol / 4) | (state.promised == 0)
        probing = (state.promised <= gap / 30) & settled & (state.level < jnp.inf)
        length = jnp.minimum(jnp.sqrt(state.probe_size * gap / la.total(floor.step * la.matvec(metric, floor.step))), 1)
        probe = jnp.clip(state.centre + la.finite_or(length * floor.step, 0), problem.lower, problem.upper)
        probing &= floor.bound < problem.tol.cutoff(jnp.minimum(state.level, state.value))
        used = (state.weights > 0) | (floor.weights > 0)
        return dataclasses.replace(
            state,
            bound=jnp.maximum(state.bound, floor.bound),
            trial=jnp.where(probing, probe, state.trial),
            probing=probing,
            idle=jnp.where(used, 0, state.idle + 1),
        )

    def result(self, problem: Problem, state: CuttingState) -> CuttingState:
        floor = model_floor(state.cuts, state.region, state.centre, la.finite_or(state.level, 0))
        state = dataclasses.replace(state, bound=jnp.maximum(state.bound, floor.bound), weights=floor.weights)
        refuted = state.cuts.contradicted_anywhere(self.oracle(problem), state.centre) & (
            state.status != Status.INVALID
        )
        limited = (state.status == RUNNING) | (state.status == Status.PRECISION)
        status = first_status(
            (refuted, Status.NOT_CONVEX), (limited & state.crowded, Status.CAPACITY), default=state.status
        )
        return dataclasses.replace(state, status=status, x=jnp.where(state.value < jnp.inf, state.x, state.centre))


def units(problem: Problem) -> Array:
    """A typical length for each variable."""
    width = problem.upper - problem.lower
    return jnp.where(width > 0, jnp.minimum(width, 10 * (1 + jnp.abs(problem.start()))), 1)


def lagrangian_hessian(oracle: Oracle, state: CuttingState) -> tuple[Array, Array]:
    """The Hessian at the centre, weighted as the last subproblem was, and whether it shows negative curvature."""
    cuts = state.cuts
    weights = jnp.where(cuts.live & (cuts.tags.number >= 0), state.weights, 0)
    top = la.one_hot(jnp.argmax(jnp.where(cuts.capping, cuts.at(state.centre), -jnp.inf)), len(weights))
    weights = jnp.where((weights * cuts.capping).sum() > 0, weights, top)
    hessian = jax.hessian(lambda x: jnp.sum(weights * jnp.where(weights > 0, oracle.values(x, cuts.tags), 0)))(
        state.centre
    )
    hessian, unit = jnp.where(jnp.isfinite(hessian).all(), hessian, 0), units(oracle.problem)
    slack = by_precision(hessian, 1e-7, 1e-3) * la.magnitude(hessian * unit * unit[:, None])
    pull = by_precision(hessian, 1e-5, 1e-2) * la.magnitude(weights[:, None] * cuts.slopes * unit)
    convex = kernel(la.is_semidefinite)(hessian + jnp.diag((slack + pull) / unit**2))
    return hessian + jnp.diag(slack / unit**2 * 1e-2), ~convex


def _with_cuts(state: CuttingState, new: Cuts) -> CuttingState:
    """New cuts replace those idle longest. If that takes one in use, the aggregate of all in use is kept instead."""
    cuts, weights, capacity = state.cuts, state.weights, len(state.weights)
    count = min(len(new.offsets), capacity - 1)
    if count < len(new.offsets):
        urgency = new.at(state.trial) - jnp.where(new.capping, la.finite_or(state.level - state.promised, -jnp.inf), 0)
        new = jax.tree.map(lambda rows: rows[jnp.argsort(-jnp.nan_to_num(urgency, nan=-jnp.inf))[:count]], new)
    staleness = jnp.where(cuts.live, state.idle - weights / (1 + weights.max()), jnp.inf)
    slots = highest(staleness, count + 1)
    crowded = (weights[slots[:count]] > 0).any()
    share = weights / jnp.maximum((weights * cuts.capping).sum(), jnp.finfo(weights.dtype).tiny ** 0.25)
    aggregate = jax.tree.map(lambda rows: rows[:1], cuts)._replace(
        slopes=la.vecmat(share, cuts.slopes)[None],
        offsets=la.total(la.times(share, cuts.offsets))[None],
        capping=((weights * cuts.capping).sum() > 0)[None],
    )
    aggregate = aggregate._replace(tags=aggregate.tags._replace(number=jnp.full(1, -1, jnp.int32)))
    slots = jnp.where(jnp.append(new.live, crowded), slots, capacity)
    return dataclasses.replace(
        state,
        cuts=cuts.overwritten(slots, jax.tree.map(lambda *rows: jnp.concatenate(rows), new, aggregate)),
        weights=weights.at[slots].set(0, mode="drop"),
        idle=state.idle.at[slots].set(0, mode="drop"),
        crowded=state.crowded | (cuts.live[slots[:count]] & (state.idle[slots[:count]] == 0) & new.live).any(),
    )
