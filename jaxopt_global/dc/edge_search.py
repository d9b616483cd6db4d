"""Edge search (Hillestad and Jacobsen, 1980), and its two extensions to convex constraints (Benacer, 1986)."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import RUNNING, first_status
from jaxopt_global.dc import edges
from jaxopt_global.dc.outer_approximation import PolytopeState, VertexMethod, cut_off


@dataclasses.dataclass(frozen=True)
class EdgeSearch(VertexMethod):
    """For a linear objective on a polytope, with one reverse-convex constraint: searches every edge that crosses it."""

    solves: ClassVar[tuple[str, ...]] = ("minimize_reverse_convex",)

    def init(self, problem: Problem) -> PolytopeState:
        body, first = edges.begin(self, problem, linear_only=True)
        polytope, first["status"] = self.listed(body, first["status"])
        return PolytopeState(**first, body=body, polytope=polytope)

    def step(self, problem: Problem, state: PolytopeState) -> PolytopeState:
        return search_and_cut(problem, state)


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


def search_and_cut(problem: Problem, state: PolytopeState) -> PolytopeState:
    """The edges are searched at every step: the best allowed vertex alone is neither the answer nor a bound."""
    found = edges.search_edges(problem, state.polytope)
    polytope, boundary, status = cut_off(state, found.x)
    state = edges.offer(problem, edges.offer(problem, state, found.x), boundary)
    status = first_status((found.status != RUNNING, found.status), default=status)
    return dataclasses.replace(state, polytope=polytope, bound=jnp.maximum(state.bound, found.bound), status=status)
