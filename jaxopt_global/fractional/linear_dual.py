"""Dinkelbach's method on the dual of a linear fractional programme (Crouzeix, Ferland and Schaible, 1983)."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, improve, require
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.linearity import affine_form
from jaxopt_global.fractional.ratios import is_linear
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.polytope.linear_part import linear_part
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.qp.subproblems import solve_roughly, solve_safely


@record
class _State(State):
    """The dual maximises `min(tops @ w / bottoms @ w)` over w = (weights on the ratios, multipliers of the rows)."""

    tops: Array
    bottoms: Array
    present: Array  # false for the multiplier of an infinite side
    w: Array
    weights: Array

    def details(self) -> dict[str, Array]:
        return {"weights": self.weights}


@dataclasses.dataclass(frozen=True)
class LinearDualDinkelbach(Solver):
    """For affine ratios on a polyhedron, even where the primal subproblems are unbounded. Each step raises the bound.

    It needs finite lower bounds, and denominators that are positive there and increase in every variable;
    otherwise the status is `INVALID`. An unattained infimum ends with `PRECISION`, and is the `bound`.

    Attributes:
        normalised: whether each row is divided by its last denominator, which converges faster.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_fractional",)
    default_steps: ClassVar[int] = 200
    normalised: bool = True

    def init(self, problem: Problem) -> _State:
        require(is_linear(problem), "LinearDualDinkelbach needs affine numerators, denominators and constraints")
        origin, region = problem.lower, linear_part(problem)
        forms = [(affine_form(f)[0], f(origin)) for f in problem.parts["ratios"]]
        top, bottom = (jnp.concatenate([at_origin[None], slopes.T]) for slopes, at_origin in forms)
        shifted = region.seen_from(origin)
        rows = jnp.concatenate([shifted.rows.normals, -shifted.rows.normals, jnp.eye(problem.size, dtype=origin.dtype)])
        sides = jnp.concatenate([shifted.rows.high, -shifted.rows.low, shifted.upper])
        present, count = jnp.isfinite(sides), top.shape[1]
        invalid = problem.is_invalid() | ~(bottom > 0).all() | ~jnp.isfinite(origin).all()
        empty = solve_safely(region.program(jnp.zeros_like(origin)))[0] == jnp.inf
        x, weights = problem.start(), jnp.full(count, 1 / count, origin.dtype)
        return _State(
            **fresh(
                x,
                value=problem.feasible_value(x, 0.01),
                status=first_status((invalid, Status.INVALID), (empty, Status.INFEASIBLE)),
            ),
            tops=jnp.concatenate([top, jnp.where(present, jnp.concatenate([-sides[None], rows.T]), 0)], 1),
            bottoms=jnp.pad(bottom, ((0, 0), (0, len(sides)))),
            present=jnp.pad(present, (count, 0), constant_values=True),
            w=jnp.pad(weights, (0, len(sides))),
            weights=weights,
        )

    def step(self, problem: Problem, state: _State) -> _State:
        size, count, sizes = len(state.w), len(state.weights), la.matvec(state.bottoms, state.w)
        level, scales = _dual_value(state, state.w), 1 / sizes if self.normalised else jnp.ones_like(sizes)
        rows = jnp.pad((level * state.bottoms - state.tops) * scales[:, None], ((0, 1), (0, 1)), constant_values=-1)
        rows = rows.at[-1].set(jnp.arange(size + 1) < count)
        last, cost = la.one_hot(len(sizes), len(rows)), la.one_hot(size, size + 1).astype(level.dtype)
        box = jnp.where(cost > 0, -jnp.inf, 0), jnp.append(jnp.where(state.present, jnp.inf, 0), jnp.inf)
        found = solve_roughly(make_qp(None, cost, rows, jnp.where(last, 1, -jnp.inf), last, *box))
        w, bound = jnp.maximum(found.x[:size], 0), jnp.maximum(state.bound, level)
        # The rows' multipliers are a point in homogeneous coordinates, or a direction of escape.
        homogeneous = jnp.maximum(found.y[size + 1 : -1], 0) * scales
        x = jnp.clip(problem.lower + homogeneous[1:] / homogeneous[0], problem.lower, problem.upper)
        state = improve(state, x, problem.feasible_value(x, 0.5))
        reached = _dual_value(state, w)
        status = first_status((~(reached > bound + problem.tol.allowed_gap(bound) / 1000), Status.PRECISION))
        return dataclasses.replace(state, w=w, weights=w[:count], bound=jnp.fmax(bound, reached), status=status)


def _dual_value(state: _State, w: Array) -> Array:
    rounding = 2 * (len(w) + 4) * epsilon(w) * la.matvec(jnp.abs(state.tops), w)
    return la.smallest((la.matvec(state.tops, w) - rounding) / la.matvec(state.bottoms, w))
