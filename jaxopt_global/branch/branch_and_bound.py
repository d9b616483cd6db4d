"""The default global method."""

import dataclasses
from typing import Any, ClassVar

from jaxopt_global.branch.box_search import BoxSearch
from jaxopt_global.branch.constrained_search import ConstrainedSearch
from jaxopt_global.branch.search import Planting, TreeSearch
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import State


@dataclasses.dataclass(frozen=True)
class BranchAndBound(TreeSearch):
    """Branch and bound on boxes, with rigorous enclosures. It assumes nothing about the functions.

    Without constraints it uses interval bounds of up to second order. With them it propagates them through the
    traced program and solves a linear relaxation at each node.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize", "minimize_concave", "minimize_dc", "minimize_reverse_convex")
    default_steps: ClassVar[int] = 4_000_000

    def _search(self, problem: Problem) -> TreeSearch:
        return (ConstrainedSearch if problem.constrained else BoxSearch)(self.capacity)

    def plant(self, problem: Problem) -> Planting:
        return self._search(problem).plant(problem)

    def harvest(self, problem: Problem, notes: Any, lanes: State) -> State:
        return self._search(problem).harvest(problem, notes, lanes)
