"""Benacer's (1986) two extensions of edge search to convex constraints."""

import dataclasses

from jaxopt_global.convex.sets.outer_polytope import PolytopeState
from jaxopt_global.core.problem import Problem
from jaxopt_global.reverse_convex import edges
from jaxopt_global.reverse_convex.edge_search import EdgeSearch


@dataclasses.dataclass(frozen=True)
class EdgeCuts(EdgeSearch):
    """As `EdgeSearch`, with convex constraints too: each step cuts off the minimiser over a polytope around them.

    Attributes:
        lazy: whether the linear constraints are also added only when they are violated, starting from a simplex.
    """

    lazy: bool = True

    def init(self, problem: Problem) -> PolytopeState:
        body, first = edges.begin(self, problem, linear_only=False)
        polytope, first["status"] = (self.around if self.lazy else self.listed)(body, first["status"])
        return PolytopeState(**first, body=body, polytope=polytope)
