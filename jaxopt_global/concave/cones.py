"""Conical branch and bound for concave minimisation (Thoai and Tuy, 1980; Zwart, 1974; Benacer, 1986)."""

import dataclasses
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.device import LP_NODES
from jaxopt_global.backend.fusing import computed_once
from jaxopt_global.backend.records import choose
from jaxopt_global.concave.cone_bounds import Cone, bound_a, bound_b, exits_of, falls_without_limit
from jaxopt_global.concave.start import begin
from jaxopt_global.convex.sets.body import Body, safely_below
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.polytope.linear_part import is_polyhedral
from jaxopt_global.polytope.polyhedron import are_equalities
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.qbb.simplices import split_longest_edge
from jaxopt_global.search.tree_search import Setup, TreeSearch

_FLAT = 1e-9  # a generator with less of the weight would give a child without volume
_BISECT_EVERY = 12  # levels of splitting through the LP solution, which alone is not known to be finite


@dataclasses.dataclass(frozen=True)
class ConeBisection(TreeSearch):
    """For a concave objective on a convex set. Cones from one point are bisected and bounded.

    The objective must be concave around the set too, where it may be `-inf`; NaN there gives `INVALID`.
    Curved constraints need a strictly feasible point.

    Attributes:
        bound: `"A"` solves an LP for each cone. `"B"` uses supporting half-spaces alone: it needs several times
            more cones, each far cheaper, and also takes an unbounded set.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_concave",)
    default_steps: ClassVar[int] = 200_000
    through_solution: ClassVar[bool] = False
    bound: Literal["A", "B"] = "A"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.bound == "A" or (self.bound == "B" and not self.through_solution), f"bound cannot be {self.bound!r}"
        )

    def set_up(self, problem: Problem) -> Setup:
        require(is_polyhedral(problem) or not self.through_solution, "ConeSplitting needs linear constraints")
        body, first = begin(problem)
        apex, generators, usable = _cones_around_a_point(body) if body.curved.size else _cone_at_a_vertex(body)
        usable &= body.region.is_bounded | (self.bound == "B")
        status = first_status((first["status"] != RUNNING, first["status"]), (~usable, Status.PRECISION))
        roots = jnp.pad(generators.reshape(len(generators), -1), ((0, 0), (0, 1)))
        expander = _ConeExpander(self, max(problem.size, 2) if self.through_solution else 2)
        return self.one_part(expander, roots, (problem, body, apex), first["x"], first["value"], problem.tol, status)


@dataclasses.dataclass(frozen=True)
class ConeSplitting(ConeBisection):
    """For a concave objective on a polytope. As `ConeBisection`, but each cone is split through its LP's solution.

    That takes by far the fewest cones.
    """

    through_solution: ClassVar[bool] = True


def _cones_around_a_point(body: Body) -> tuple[Array, Array, Array]:
    """One for each facet of a simplex. Every axis, either way, is then a generator or the middle of a cone."""
    n, width = len(body.inside), la.finite_or(body.region.upper - body.region.lower, 1)
    simplex = np.concatenate([np.eye(n), -np.ones((1, n))]).astype(width.dtype) * width
    interior = (body.height(body.inside) < 0) & (body.planes.slack(body.inside) > 0).all()
    return body.inside, simplex[np.array([np.delete(np.arange(n + 1), k) for k in range(n + 1)])], interior


def _cone_at_a_vertex(body: Body) -> tuple[Array, Array, Array]:
    """An edge that leaves an equality has no feasible point, and is left out."""
    cone = body.corner
    edges = cone.edges / jnp.linalg.norm(cone.edges, axis=1, keepdims=True)
    return cone.apex, jnp.where(are_equalities(body.planes)[cone.basis, None], 0, edges)[None], cone.sharp


@dataclasses.dataclass(frozen=True)
class _ConeExpander:
    """A cell is the cone's generators, then its depth."""

    settings: ConeBisection
    branches: int
    round_length: int = 64
    width: int = LP_NODES

    def __call__(self, block: Block) -> Expansion:
        return jax.vmap(self._expand, -1, -1)(block)

    def _expand(self, block: Block) -> Expansion:
        (problem, body, apex), depth = block.data, block.cells[-1]
        cone = Cone(apex, block.cells[:-1].reshape(problem.size, problem.size))
        exits = exits_of(problem, body, cone)
        points, weights, unbounded = exits.points, None, jnp.bool(False)
        if self.settings.bound == "A":
            best = jnp.minimum(block.incumbent, jax.vmap(problem.feasible_value)(points).min())
            bound, weights = bound_a(problem, body, cone, exits, best - block.tol.allowed_gap(best) / 2, block.live)
            omega = jnp.clip(apex + la.vecmat(weights, cone.generators), problem.lower, problem.upper)
            points = jnp.concatenate([points, omega[None]])
        else:
            bound, unbounded = bound_b(problem, cone, exits), falls_without_limit(problem, cone, exits)
        values, bound = jax.vmap(lambda x: problem.feasible_value(x, 0.1))(points), safely_below(bound)

        children, alive = _bisect(cone, self.branches)
        if self.settings.through_solution and weights is not None and problem.size > 1:
            radial, useful = _split_through(cone, weights)
            due = (useful.sum() > 1) & ((depth + 1) % _BISECT_EVERY != 0)
            children, alive = choose(due, (radial, useful), (children, alive))
        cells = jnp.concatenate([children.reshape(len(children), -1), jnp.full((len(children), 1), depth + 1)], 1)
        fault = first_status((jnp.isnan(bound), Status.INVALID), (unbounded, Status.UNBOUNDED))
        lost = jnp.where(alive.any(), jnp.inf, bound)
        return Expansion(cells, alive, bound, lost, points[jnp.argmin(values)], values.min(), fault)


def _bisect(cone: Cone, branches: int) -> tuple[Array, Array]:
    """At the middle of the farthest pair of generators. Any further branches are dead."""
    # A generator that is left out takes the place of a real one, so that no edge to it is ever the longest.
    real = cone.real[:, None]
    filled = jnp.where(real, cone.generators, cone.generators.sum(0) / jnp.maximum(real.sum(), 1))
    halves = jnp.where(real, split_longest_edge(filled[..., None], 0.5)[..., 0], 0)
    wide = la.magnitude(filled - filled[0]) > by_precision(filled, 1e-12, 1e-5)
    return halves[np.minimum(np.arange(branches), 1)], wide & (np.arange(branches) < 2)


def _split_through(cone: Cone, weights: Array) -> tuple[Array, Array]:
    """One child for each generator with weight, in which the LP's solution takes its place."""
    weights = computed_once(jnp.where(weights > _FLAT * weights.max(), weights, 0))
    omega = la.vecmat(weights / weights.sum(), cone.generators)
    return jnp.where(np.eye(len(weights), dtype=bool)[..., None], omega, cone.generators), weights > 0
