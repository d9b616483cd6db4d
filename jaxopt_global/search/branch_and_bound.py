"""The default global method."""

import dataclasses
from typing import ClassVar

from jaxopt_global.backend.padding import EXACT, Padding
from jaxopt_global.core import limits
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.enclosure.engine import ENGINES, HIGHEST_DEGREE, enclose_problem
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.regularity import kinked
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.search.box.box_search import BoxSearch
from jaxopt_global.search.relaxation.constrained_search import set_up_constrained
from jaxopt_global.search.relaxation.lifting import lift
from jaxopt_global.search.separable import separate
from jaxopt_global.search.taylor.taylor_search import TaylorSearch
from jaxopt_global.search.tree_search import Setup, TreeSearch
from jaxopt_global.sensitivity.switches import has_kinks


@dataclasses.dataclass(frozen=True)
class BranchAndBound(TreeSearch):
    """Branch and bound on boxes, with rigorous enclosures. It assumes nothing about the functions.

    Without constraints it uses interval bounds of up to second order. With them it propagates them through the
    traced program and solves a linear relaxation at each node. Large programs, and those with linear algebra,
    complex numbers or lookups, are bounded by Taylor models instead.

    Attributes:
        engine: `"graph"` or `"taylor"`, to overrule that choice.
        degree: of the Taylor models, from 1 to 4. Setting it chooses them.
        multistart: whether a search that lasts, or is stopped by a limit, also looks for points by local descents.
            Without them it compiles sooner under `jit`, and an unproved point may be poor.
    """

    engine: str = dataclasses.field(default="auto", kw_only=True)
    degree: int | None = dataclasses.field(default=None, kw_only=True)
    multistart: bool = dataclasses.field(default=True, kw_only=True)

    solves: ClassVar[tuple[str, ...]] = (
        "minimize",
        "verify",
        "minimize_concave",
        "minimize_dc",
        "minimize_reverse_convex",
    )
    encloses: ClassVar[bool] = True
    takes_integers: ClassVar[bool] = True
    default_steps: ClassVar[int] = 4_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.engine in ENGINES, f"engine must be one of {ENGINES}, got {self.engine!r}")
        degrees = [None] if self.engine == "graph" else [None, *range(1, HIGHEST_DEGREE + 1)]
        is_whole = self.degree is None or type(self.degree) is int
        require(is_whole and self.degree in degrees, f"degree must be one of {degrees}, got {self.degree!r}")

    def check_size(self, variables: int, constraints: int) -> None:
        """Without constraints, the variables may fall into independent parts, which only the graph shows."""
        (limits.COUPLED_VARIABLES if constraints else limits.VARIABLES).check(variables)
        limits.CONSTRAINTS.check(constraints)

    def enclosure(self, problem: Problem) -> Lowered | Modelled:
        return enclose_problem(problem, self.engine, self.degree)

    def set_up(self, problem: Problem) -> Setup:
        return self.set_up_enclosed(problem, self.enclosure(problem), EXACT).tightened()

    def set_up_enclosed(self, problem: Problem, enclosed: Lowered | Modelled, padding: Padding) -> Setup:
        """Chooses the kind of node, and returns a search whose root the linear rows have yet to tighten."""
        if isinstance(enclosed, Modelled):
            limits.COUPLED_VARIABLES.check(problem.size)
            return TaylorSearch(self.capacity, enclosed.form, self.multistart).set_up(problem)
        if problem.constrained or _needs_relaxations(problem, enclosed):
            return set_up_constrained(self, problem, enclosed, padding, self.multistart)
        return BoxSearch(self.capacity, self.multistart).set_up_lowered(problem, enclosed, padding)


def _needs_relaxations(problem: Problem, lowered: Lowered) -> bool:
    """Interval bounds are only of first order along a kink, which is too slow from three coupled variables on."""
    if not 3 <= problem.size <= limits.COUPLED_VARIABLES.most or not has_kinks(problem.objective):
        return False
    (objective,), variables = lowered.functions, lowered.variables
    coupled = len(separate(objective, variables, lowered.data).variables) >= 3
    return coupled and kinked(objective.graph)(objective).degree > 0 and not lift([objective], variables).opaque
