"""The default global method."""

import dataclasses
from typing import Any, ClassVar

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import State
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.enclosure.graph.regularity import kinked
from jaxopt_global.search.box.box_search import BoxSearch
from jaxopt_global.search.relaxation.constrained_search import ConstrainedSearch
from jaxopt_global.search.relaxation.lifting import lift
from jaxopt_global.search.separable import separate
from jaxopt_global.search.tree_search import Planting, TreeSearch
from jaxopt_global.sensitivity.switches import has_kinks


@dataclasses.dataclass(frozen=True)
class BranchAndBound(TreeSearch):
    """Branch and bound on boxes, with rigorous enclosures. It assumes nothing about the functions.

    Without constraints it uses interval bounds of up to second order. With them it propagates them through the
    traced program and solves a linear relaxation at each node.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize", "minimize_concave", "minimize_dc", "minimize_reverse_convex")
    encloses: ClassVar[bool] = True
    default_steps: ClassVar[int] = 4_000_000

    def plant(self, problem: Problem) -> Planting:
        relaxed = problem.constrained or _needs_relaxations(problem)
        return (ConstrainedSearch if relaxed else BoxSearch)(self.capacity).plant(problem)

    def harvest(self, problem: Problem, notes: Any, lanes: State) -> State:
        return (BoxSearch if isinstance(notes, tuple) else ConstrainedSearch)(self.capacity).harvest(
            problem, notes, lanes
        )


def _needs_relaxations(problem: Problem) -> bool:
    """Interval bounds are only of first order along a kink, which is too slow from three coupled variables on."""
    if problem.size < 3 or not has_kinks(problem.objective):
        return False
    lowered = lower_problem(problem)
    (objective,), variables = lowered.functions, lowered.variables
    coupled = len(separate(objective, variables, lowered.data).variables) >= 3
    return coupled and kinked(objective.graph)(objective).degree > 0 and not lift([objective], variables).opaque
