"""Chooses how a nonlinear problem is solved: its engine, its padding, its search, and its local models.

A plan depends only on the problem's programs and shapes, on the solver, and on the workload.
"""

import contextlib
import dataclasses
import math
from typing import Any

from jax import Array

from jaxopt_global.backend.padding import EXACT, Padding, Workload, weight
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver
from jaxopt_global.enclosure.engine import lower_if_cheap, suits_models
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.graph.points import may_rest_on_an_edge
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.jaxpr import insides
from jaxopt_global.local.polish import LARGEST_POLISHED
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.local.taped_pieces import on_tapes
from jaxopt_global.local.true_slopes import autodiff_may_differ
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.lagrangian.first_try import MOST_NODES
from jaxopt_global.search.relaxation.linear_rows import has_huge_side
from jaxopt_global.search.tree_search import Setup, TreeSearch
from jaxopt_global.sensitivity import kinks
from jaxopt_global.sensitivity.implicit import is_twice_differentiable
from jaxopt_global.sensitivity.switches import has_kinks
from jaxopt_global.solve.arguments import Tables, part_of_plan
from jaxopt_global.solve.chunks import Chunking
from jaxopt_global.solve.confirm import FinalCheck, check_by_models
from jaxopt_global.solve.local_models import Instance, PiecesOnTapes, SmoothOnTape, Unpolished, by_autodiff, instance_of
from jaxopt_global.solve.pooled import Pooled
from jaxopt_global.solve.runners import Search
from jaxopt_global.solve.turns import InTurns

Enclosed = Lowered | Modelled | None

_MOST_EQUATIONS = 150  # XLA takes too long over the Hessians of a program with more, so its pieces go on tapes
_BRIEF_POLISH = 40_000  # instances times the cube of the variables and constraints
_CHUNK_WEIGHT = 2**14  # about 30 ms
_FEWEST_PROGRAMS, _FEWEST_FORMULAS, _FEWEST_GROUPED = 4, 32, 1024  # in a chunk


@dataclasses.dataclass(frozen=True, eq=False)
class Finish:
    """Says how the best point of a search is polished and confirmed."""

    first: Tables | None  # a local model and the final check, unless the polish starts on the pieces
    check: Any
    has_pieces: bool  # a point that is stuck, or on a switch, is polished again on the smooth pieces
    size: int  # the variables that are no padding
    switches: int  # that the piece around the final point has a side for
    rows: tuple[int, int]  # the numbers of inequalities and equalities
    padding: Padding
    is_brief: bool  # the polish runs too briefly to repay optimising
    is_strict: bool  # a point within rounding of the edge of a domain counts as outside
    tests_slopes: bool  # a tape may find slopes where autodiff finds none
    tests_rules: bool  # the user's derivative rules may differ from the true slopes
    identity: Any = dataclasses.field(default_factory=part_of_plan)

    @property
    def is_shared(self) -> bool:
        return self.padding != EXACT


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """Holds the choices for a nonlinear problem. Printing it shows them."""

    engine: str
    linear_rows: Tables | None  # they tighten a huge root box
    search: Search
    finish: Finish

    @property
    def is_shared(self) -> bool:
        return self.finish.is_shared

    def __repr__(self) -> str:
        first = self.finish.first and self.finish.first.value[0]
        models = [getattr(first, "__name__", type(first).__name__)] * bool(first) + ["pieces"] * self.finish.has_pieces
        padding = f"for {self.finish.padding.instances} instances" if self.is_shared else "none"
        return (
            f"Plan(engine: {self.engine}; search: {self.search}; polish: {', then '.join(models)}; padding: {padding})"
        )


def plan(problem: Problem, solver: Solver, workload: Workload) -> tuple[Plan, tuple[Setup | None, Instance, Array]]:
    """Makes the choices for a problem.

    Args:
        problem: one instance, which may be traced.
        solver: the algorithm.
        workload: what the tables are to be padded for.

    Returns:
        The plan. Then the arrays that go with it: those of a tree search, those of the finish, and whether the root
        box has a side that linear rows may tighten.
    """
    enclosed, padding, setup = _enclosed(problem, solver), EXACT, None
    if isinstance(solver, BranchAndBound):
        if isinstance(enclosed, Lowered) and problem.size <= LARGEST_POLISHED:
            padding = workload.padding(problem.size, problem.constrained)
        if padding.variables > problem.size:
            enclosed = lower_problem(problem := problem.widened(padding.variables))
        assert enclosed is not None
        setup = solver.set_up_enclosed(problem, enclosed, padding)
    elif isinstance(solver, TreeSearch):
        setup = solver.set_up(problem)
    search = InTurns(solver) if setup is None else Pooled(setup, padding)
    linear_rows = setup.linear_rows if setup and not problem.is_modest else None
    rows = linear_rows and Tables(linear_rows, padding, problem.lower.dtype)
    finish, instance = plan_finish(problem, solver, enclosed, padding)
    engine = f"Taylor models of {enclosed.form}" if isinstance(enclosed, Modelled) else "graph"
    arrays = setup and Pooled.arrays_of(setup), instance, has_huge_side(problem.lower, problem.upper)
    return Plan("none" if enclosed is None else engine, rows, search, finish), arrays


def plan_chunks(problem: Problem, solver: BranchAndBound, workload: Workload) -> Chunking:
    """Says how to divide a job, from the size of its problems alone."""
    functions = problem.objective, problem.ineq, problem.eq
    if suits_models(functions, solver.engine, solver.degree, problem.is_endless):
        return Chunking(_FEWEST_PROGRAMS)
    may_group = problem.integers is None and (problem.size in MOST_NODES or not problem.constrained)
    groups = may_group and workload.padding(problem.size, problem.constrained).repays_presolve
    fewest = _CHUNK_WEIGHT // weight(problem.size, problem.constrained)
    return Chunking(max(fewest, _FEWEST_GROUPED if groups else _FEWEST_FORMULAS), groups)


def _enclosed(problem: Problem, solver: Solver) -> Enclosed:
    """A method that needs no enclosures of its own gets a graph to confirm its point, if that is cheap."""
    if isinstance(solver, BranchAndBound):
        return solver.enclosure(problem)
    if not solver.proves:
        return None
    return lower_problem(problem) if solver.encloses else lower_if_cheap(problem)


def plan_finish(
    problem: Problem, solver: Solver, enclosed: Enclosed, padding: Padding = EXACT
) -> tuple[Finish, Instance]:
    """Chooses the local models, and returns them with their arrays.

    A plain tape is fastest, but knows no switches. Jumps and edges are seldom active, so there it tries first. With
    kinks it does so only among shared stages, which are compiled when they are reached.
    """
    functions, is_small = kinks.functions_of(problem), problem.size <= LARGEST_POLISHED
    is_taped = solver.polish and solver.encloses and isinstance(enclosed, Lowered)
    needs_hessians = solver.polish and (is_taped or isinstance(enclosed, Modelled))
    lacks_hessians = needs_hessians and not is_twice_differentiable(functions, problem.lower)
    tests_slopes = is_taped and not lacks_hessians
    is_kinked = tests_slopes and any(map(has_kinks, functions))
    has_pieces = is_kinked or (tests_slopes and is_small and _has_edges(problem, enclosed))
    tests_rules = solver.polish and is_small and enclosed is not None and autodiff_may_differ(problem, enclosed)

    check: Any = None if enclosed is None else check_by_models
    rows, values = problem.ineq.size + problem.eq.size, None
    model: Any = by_autodiff
    if isinstance(enclosed, Lowered):
        lowered = enclosed.padded(padding)
        check, rows, values = FinalCheck(lowered, has_pieces), len(lowered.functions) - 1, lowered.values
        model = SmoothOnTape(TapedExpansion(lowered)) if is_taped else model
    if not solver.polish or (lacks_hessians and not is_taped):
        model = Unpolished(rows)

    is_shared = padding != EXACT
    is_brief = is_shared and padding.has_few_instances
    finish = Finish(
        first=None if is_kinked and not is_shared else Tables((model, check), padding, problem.lower.dtype),
        check=check,
        has_pieces=has_pieces,
        size=sum(map(math.prod, problem.layout.shapes)),
        switches=len(kinks.switch_kinds(problem)) if has_pieces or (model is by_autodiff and is_small) else 0,
        rows=(problem.ineq.size, problem.eq.size),
        padding=padding,
        is_brief=is_brief and padding.instances * (problem.size + rows + 1) ** 3 <= _BRIEF_POLISH,
        is_strict=solver.encloses,
        tests_slopes=tests_slopes,
        tests_rules=tests_rules,
    )
    return finish, instance_of(problem, values)


def plan_pieces(problem: Problem, finish: Finish) -> tuple[Tables, Array | None]:
    """Returns the local model of the smooth pieces with the final check, and the model's data.

    Tapes let functions share the stage, and spare XLA the Hessian of a long formula. A search in a table fits on none.
    """
    problem = problem.widened(max(problem.size, finish.padding.variables))
    equations = sum(1 for f in kinks.functions_of(problem) for _ in insides.equations(f.program.jaxpr))
    if finish.is_shared or (equations > _MOST_EQUATIONS and problem.size <= LARGEST_POLISHED):
        with contextlib.suppress(UnsupportedOperation):
            tapes, data = on_tapes(problem, finish.padding)
            return Tables((PiecesOnTapes(tapes), finish.check), finish.padding, problem.lower.dtype), data
    return Tables((by_autodiff, finish.check)), None


def _has_edges(problem: Problem, lowered: Any) -> bool:
    """Says whether a minimiser may rest on a jump, or on the edge of a domain, that the polish can see."""
    return may_rest_on_an_edge(lowered.functions) and len(kinks.switch_kinds(problem)) > 0
