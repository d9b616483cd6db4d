"""Outer approximation for concave minimisation (Hoffman, 1981; Thieu, Tam and Ban, 1983)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxopt_global.concave.start import begin
from jaxopt_global.convex.sets.body import safely_below
from jaxopt_global.convex.sets.outer_polytope import PolytopeState, VertexMethod, cut_off
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import improve
from jaxopt_global.core.status import Status, first_status


@dataclasses.dataclass(frozen=True)
class OuterApproximation(VertexMethod):
    """For a concave objective on a compact convex set. The best vertex of a polytope around the set gives the bound.

    Each step cuts that vertex off, so a polytope takes at most one step for each constraint. The objective
    must be concave on a simplex around the set, where it may be `-inf`; NaN there gives `INVALID`.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_concave",)

    def init(self, problem: Problem) -> PolytopeState:
        body, first = begin(problem)
        polytope, first["status"] = self.around(body, first["status"])
        return PolytopeState(**first, body=body, polytope=polytope)

    def step(self, problem: Problem, state: PolytopeState) -> PolytopeState:
        points, _, alive, _ = state.polytope
        values = jnp.where(alive, jax.vmap(problem.objective)(points), jnp.inf)
        lowest, undefined = jnp.argmin(values), jnp.isnan(values).any()
        polytope, boundary, status = cut_off(state, points[lowest])
        for x in jnp.clip(jnp.stack([points[lowest], boundary]), problem.lower, problem.upper):
            state = improve(state, x, problem.feasible_value(x, 0.1))
        # An empty set is proved so at the start. If the last vertex goes later, rounding took it.
        bound = jnp.where(alive.any(), jnp.maximum(state.bound, safely_below(values[lowest])), state.bound)
        status = first_status((undefined, Status.INVALID), (~alive.any(), Status.PRECISION), default=status)
        return dataclasses.replace(state, polytope=polytope, bound=bound, status=status)
