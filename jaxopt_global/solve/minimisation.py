"""The pipeline of a nonlinear problem: plan, search, polish, confirm and certify."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.padding import Workload
from jaxopt_global.core.integers import pinned
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solution import Solution, certify
from jaxopt_global.core.solver import Solver, State, fresh
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.enclosure.graph.points import Verdict
from jaxopt_global.local.polish import MOST_STEPS, Polished, Start, blank, with_second_try
from jaxopt_global.local.true_slopes import autodiff_is_true
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.tree_search import Setup
from jaxopt_global.sensitivity import kinks, switches
from jaxopt_global.sensitivity.assemble import assemble, shaped, with_derivatives
from jaxopt_global.sensitivity.implicit import Optimum, has_slopes, may_lose_slopes
from jaxopt_global.solve.arguments import Tables
from jaxopt_global.solve.chunks import Chunking
from jaxopt_global.solve.confirm import Computed, FinalCheck, computed_at, confirmed
from jaxopt_global.solve.local_models import Instance
from jaxopt_global.solve.plan import Finish, Plan, plan, plan_chunks, plan_finish, plan_pieces
from jaxopt_global.solve.runners import Runner
from jaxopt_global.solve.task import Task, solve
from jaxopt_global.solve.watch import Watch

Review = Callable[[Problem, Any], State]


def minimum_of(problem: Problem, solver: Solver, watch: Watch, review: Review | None = None) -> Solution:
    """Solves a nonlinear problem. A `review` may correct the solver's last state, as by checking its assumptions."""
    return shaped(solve(Minimisation(solver, review), problem, watch), problem.layout.unflatten)


def minimum_on_trust(problem: Problem, solver: Solver, watch: Watch) -> Solution:
    """Does the same for a class whose classical methods take the user's word for its convexity."""
    return minimum_of(problem, solver, watch, None if solver.encloses else _unless_refuted)


def _unless_refuted(problem: Problem, state: State) -> State:
    """A feasible point well below the bound shows that the convexity was false."""
    refuted = (state.bound < jnp.inf) & (state.bound > state.value + 100 * problem.tol.allowed_gap(state.value))
    return dataclasses.replace(state, status=first_status((refuted, Status.NOT_CONVEX), default=state.status))


@dataclasses.dataclass(frozen=True)
class Minimisation(Task):
    """Its answer is a `Solution` whose variables are still one vector."""

    review: Review | None = None

    def pipeline(self, run: Runner, problem: Any) -> tuple[Solution, Polished]:
        chosen, instance, state = searched(run, plan, problem, self.solver)
        if self.review:
            state = run.stage(self.review)(problem, state)
        return finished(run, chosen.finish, problem, instance, state)

    def blank(self, problem: Problem) -> tuple[Solution, Polished]:
        if self.review or not isinstance(self.solver, BranchAndBound):
            return super().blank(problem)
        finish, _ = plan_finish(problem, self.solver, self.solver.enclosure(problem))
        found = blank(sum(finish.rows), problem.lower, finish.switches)
        return certified(found, State(**fresh(problem.lower)), problem.tol, finish.rows), found

    def chunking(self, problem: Problem, total: int) -> Chunking:
        if isinstance(self.solver, BranchAndBound):
            return plan_chunks(problem, self.solver, Workload.of(total))
        return super().chunking(problem, total)

    def differentiable(self, problem: Problem, answer: Solution, extra: Polished) -> Solution:
        return differentiable(problem, answer, extra)


def searched(run: Runner, make_plan: Callable[..., Any], problem: Any, solver: Solver) -> tuple[Plan, Instance, State]:
    """Plans a search and runs it. Returns the plan, what the later stages read of the problem, and the last state."""
    chosen, (setup, instance, has_huge_side) = run.plan(make_plan, problem, solver, run.workload)
    if chosen.linear_rows and run.may_hold(has_huge_side):
        setup = run.stage(tighten, chosen.finish.is_brief)(setup, chosen.linear_rows)
    return chosen, instance, run.search(chosen.search, problem if setup is None else setup)


def tighten(setup: Setup, rows: Tables) -> Setup:
    """Replaces the huge sides of the root box by those that the linear rows imply."""
    return setup._replace(linear_rows=rows.value).tightened()


class Candidates(NamedTuple):
    """Holds the polished point, and the search's own as a fallback."""

    found: Polished
    points: Array
    verdict: Verdict | None  # on both points
    is_stuck: Array  # the first is on or near a switch, or is not regular, so the smooth pieces may do better


def finished(run: Runner, finish: Finish, problem: Any, instance: Instance, state: State) -> tuple[Solution, Polished]:
    """Polishes and confirms the best point of a search, and returns the certified solution with that point."""

    def polished(tools: Tables, tried: Candidates | None, values: Any) -> Candidates:
        stage = run.stage(polish, tools.is_shared and finish.is_brief)
        return stage(tools, instance, state, tried, values, None if tools.is_shared else problem)

    candidates = polished(finish.first, None, instance.values) if finish.first else None
    if finish.has_pieces and (candidates is None or run.may_hold(candidates.is_stuck)):
        tools, values = run.plan(plan_pieces, problem, finish)
        candidates = polished(tools, candidates, values)
    assert candidates
    computed, piece, y = run.stage(measure, brief=finish.is_shared)(problem, candidates, finish=finish)
    stage = run.stage(confirm, brief=finish.is_shared)
    solution, found = stage(
        instance, state, candidates, computed, size=finish.size, rows=finish.rows, strictly=finish.is_strict
    )
    return solution, found._replace(piece=piece, y=y)


def polish(
    tools: Tables, instance: Instance, state: State, tried: Candidates | None, values: Any, problem: Problem | None
) -> Candidates:
    """Refines the point of the search, and judges it by enclosures.

    Args:
        tools: the local model, and the final check if the problem has enclosures.
        instance: its box, tolerances and data.
        state: the last state of the search.
        tried: what an earlier polish found. Only a point that was stuck then is polished again.
        values: the data of the local model, if it reads tapes.
        problem: the problem itself, unless the stage is shared.

    Returns:
        The two points between which `confirm` chooses.
    """
    instance = instance._replace(problem=problem and problem.widened(len(instance.lower)))
    (model, check), tol = tools.value, instance.tol
    is_pointless = jnp.isin(state.status, jnp.array([Status.INVALID, Status.INFEASIBLE, Status.UNBOUNDED]))
    budget = jnp.where(is_pointless | instance.is_invalid | (tol.max_steps == 0), 0, MOST_STEPS)
    start = Start(
        state.x, *pinned((instance.lower, instance.upper), state.x, instance.integers), state.bound, budget, tol
    )
    from_start = functools.partial(model, instance=instance._replace(values=values))
    found = from_start(start) if tried is None else with_second_try(tried.found, tried.is_stuck, start, from_start)
    points = jnp.stack([found.x, state.x])
    verdict, is_near_a_switch = (None, False) if check is None else check(points, instance)
    return Candidates(found, points, verdict, (budget > 0) & (is_near_a_switch | ~found.regular))


def measure(problem: Problem, candidates: Candidates, finish: Finish) -> tuple[Computed, kinks.Piece, Array]:
    """Evaluates the user's own programs at the candidates.

    Returns:
        What JAX computes there. Then the smooth piece around the polished point, and the multipliers on that piece.
    """
    x, piece, functions = candidates.found.x[: problem.size], candidates.found.piece, kinks.functions_of(problem)
    y, is_usable = _unpadded(candidates.found, sum(finish.rows)), jnp.bool(True)
    if finish.has_pieces and not len(piece.positive):
        sides = switches.evaluate(functions, x, None)[1].positive
        piece = kinks.blank_piece(x, len(sides))._replace(positive=sides)
        y = jnp.pad(y, (0, len(piece.watched)))
    # Switches that are only padding come last, also among the watched ones.
    watched = len(kinks.blank_piece(x, finish.switches).watched)
    is_usable &= ~piece.pinned[watched:].any()
    piece = kinks.Piece(piece.positive[: finish.switches], *(part[:watched] for part in piece[1:]))
    y = y[: sum(finish.rows) + watched]
    if finish.tests_slopes and may_lose_slopes(functions):
        is_usable &= has_slopes(kinks.model, kinks.Smoothed(problem, piece), x, y)
    if finish.tests_rules:
        is_usable &= autodiff_is_true(
            problem, lower_problem(problem) if isinstance(finish.check, FinalCheck) else None, x, y
        )
    return computed_at(problem, candidates.points[:, : problem.size])._replace(has_slopes=is_usable), piece, y


def confirm(
    instance: Instance,
    state: State,
    candidates: Candidates,
    computed: Computed,
    size: int,
    rows: tuple[int, int],
    strictly: bool,
) -> tuple[Solution, Polished]:
    """Chooses the candidate that holds up, and returns the certified solution with that point."""
    found, points, verdict, _ = candidates
    if verdict is None:
        found = found._replace(value=computed.value[0], violation=computed.violation[0])
    else:
        found = confirmed(instance, found, points, verdict, computed, state.bound, strictly)
    found = found._replace(y=_unpadded(found, sum(rows)), regular=found.regular & computed.has_slopes)
    found = found._replace(x=found.x[:size], z=found.z[:size])
    state = dataclasses.replace(state, status=first_status((instance.is_invalid, Status.INVALID), default=state.status))
    return certified(found, state, instance.tol, rows), found


def _unpadded(found: Polished, constraints: int) -> Array:
    """Returns the multipliers without those of the idle rows, which come first."""
    return found.y[len(found.y) - constraints - len(found.piece.watched) :]


def certified(found: Polished, state: State, tol: Tolerances, rows: tuple[int, int]) -> Solution:
    """Returns the solution that a confirmed point and the bound of a search prove, as yet without derivatives."""
    value, *verdict = certify(found.value, state.bound, found.violation <= tol.feas_tol, state.status, tol)
    stats = {"steps": state.steps} | state.details()
    return assemble(Optimum(found.x, value, found.y, found.z), rows, verdict, found.regular, stats)


def differentiable(problem: Problem, solution: Solution, found: Polished) -> Solution:
    """Returns the solution with the derivatives that the optimality conditions at its point give."""
    active = jnp.concatenate([found.y[: problem.ineq.size] > 0, jnp.ones(problem.eq.size, bool), found.piece.pinned])
    optimum, smoothed = Optimum(found.x, solution.value, found.y, found.z), kinks.Smoothed(problem, found.piece)
    return with_derivatives(solution, kinks.model, smoothed, optimum, active, problem.integers)
