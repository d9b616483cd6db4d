"""Edge search (Hillestad and Jacobsen, 1980)."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from jaxopt_global.convex.sets.outer_polytope import PolytopeState, VertexMethod, cut_off
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import RUNNING, first_status
from jaxopt_global.reverse_convex import edges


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


def search_and_cut(problem: Problem, state: PolytopeState) -> PolytopeState:
    """The edges are searched at every step: the best allowed vertex alone is neither the answer nor a bound."""
    found = edges.search_edges(problem, state.polytope)
    polytope, boundary, status = cut_off(state, found.x)
    state = edges.offer(problem, edges.offer(problem, state, found.x), boundary)
    status = first_status((found.status != RUNNING, found.status), default=status)
    return dataclasses.replace(state, polytope=polytope, bound=jnp.maximum(state.bound, found.bound), status=status)
