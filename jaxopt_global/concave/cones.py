"""Conical branch and bound for concave minimisation (Thoai and Tuy, 1980; Zwart, 1974; Benacer, 1986)."""

import dataclasses
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.concave.start import begin
from jaxopt_global.convex.sets.body import Body, safely_below
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.device import sizes
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.polytope.corners import Halfspaces, closeness, corner
from jaxopt_global.polytope.crossing import crossing
from jaxopt_global.polytope.polyhedron import is_polyhedral
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.qp.subproblems import solve_safely
from jaxopt_global.search.pool import Block, Expansion
from jaxopt_global.search.qbb.simplices import split_longest_edge
from jaxopt_global.search.tree_search import Planting, TreeSearch

_BISECT_EVERY = 12  # levels of splitting through the LP solution, which alone is not known to be finite


@dataclasses.dataclass(frozen=True)
class ConeBisection(TreeSearch):
    """For a concave objective on a convex set. Cones from one point are bisected and bounded.

    The objective must be concave and defined around the set too; NaN there gives `INVALID`.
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

    def plant(self, problem: Problem) -> Planting:
        require(is_polyhedral(problem) or not self.through_solution, "ConeSplitting needs linear constraints")
        (body, first), n = begin(problem), problem.size
        width = body.region.upper - body.region.lower
        if body.curved.size:
            apex, usable = body.inside, (body.height(body.inside) < 0) & (body.planes.slack(body.inside) > 0).all()
            around = np.concatenate([np.eye(n), -np.ones((1, n)) / n**0.5]).astype(width.dtype) * la.finite_or(width, 1)
            roots = around[np.array([np.delete(np.arange(n + 1), k) for k in range(n + 1)])]
        else:
            cone = corner(body.planes, body.planes.touching(body.vertex))
            # An edge that leaves an equality has no feasible point, and is left out.
            opposite = (cone.basis + len(body.planes.offsets) // 2) % len(body.planes.offsets)
            pinned = body.planes.offsets[cone.basis] + body.planes.offsets[opposite] <= 0
            apex, usable = cone.apex, cone.sharp
            roots = jnp.where(pinned[:, None], 0, cone.edges / jnp.linalg.norm(cone.edges, axis=1, keepdims=True))[None]
        usable &= jnp.isfinite(width).all() | (self.bound == "B")
        status = first_status((first["status"] != RUNNING, first["status"]), (~usable, Status.PRECISION))
        roots = jnp.pad(roots.reshape(len(roots), -1), ((0, 0), (0, 1)))
        expander = _ConeExpander(self, max(n, 2) if self.through_solution else 2)
        return self.one_lane(
            expander, roots, _Lane(problem, body, apex), first["x"], first["value"], problem.tol, status
        )


@dataclasses.dataclass(frozen=True)
class ConeSplitting(ConeBisection):
    """For a concave objective on a polytope. As `ConeBisection`, but each cone is split through its LP's solution.

    That takes by far the fewest cones.
    """

    through_solution: ClassVar[bool] = True


class _Lane(NamedTuple):
    problem: Problem
    body: Body
    apex: Array


@dataclasses.dataclass(frozen=True)
class _ConeExpander:
    """A cell is the cone's generators, then its depth."""

    settings: ConeBisection
    branches: int
    round_length: int = 64

    @property
    def width(self) -> int:
        return sizes().lp_nodes

    def __call__(self, block: Block) -> Expansion:
        return jax.vmap(self._expand, -1, -1)(block)

    def _expand(self, block: Block) -> Expansion:
        problem, body, apex = block.data
        n, depth, at_apex = (
            problem.size,
            block.cells[-1],
            problem.objective(jnp.clip(apex, problem.lower, problem.upper)),
        )
        generators = block.cells[:-1].reshape(n, n)
        real, far = generators.any(1), by_precision(apex, 1e100, 1e15)
        rays = jnp.concatenate([generators, generators.mean(0)[None]])
        exits, planes = _exits(body, apex, rays)
        beyond = jax.vmap(problem.objective)(apex + far * rays) if self.settings.bound == "B" else at_apex
        falling = ((exits == jnp.inf) & (beyond < at_apex - 1 - jnp.abs(at_apex))).any() & (not body.curved.size)
        points = jnp.clip(apex + la.finite_or(exits, 0)[:, None] * rays, problem.lower, problem.upper)

        def lowest_at(lengths: Array) -> Array:
            tips = jax.vmap(problem.objective)(apex + jnp.where(real, lengths, 0)[:, None] * generators)
            return jnp.minimum(tips.min(), at_apex)

        rates, room = la.matmul(planes.normals, generators.T), jnp.maximum(planes.slack(apex), 0) + closeness(apex)
        if self.settings.bound == "B":
            usable = ((rates >= 0) | ~real).all(1) & (room < jnp.inf)
            lengths = jnp.minimum(la.ratio(room[:, None], rates, rates > 0), far)
            # If all the cone's rays lie in the set, no half-space closes it, and none is needed.
            usable, lengths = (
                jnp.append(usable, (exits == jnp.inf).all()),
                jnp.concatenate([lengths, jnp.full_like(lengths[:1], far)]),
            )
            floors = jnp.where(usable, jax.vmap(lowest_at)(lengths), -jnp.inf)
            bound, weights = (
                jnp.where(jnp.isnan(floors).all(where=usable) & usable.any(), jnp.nan, jnp.nanmax(floors)),
                None,
            )
        else:
            best = jnp.minimum(block.incumbent, jax.vmap(problem.feasible_value)(points).min())
            level = best - block.tol.allowed_gap(best) / 2
            caps = la.ratio(
                2 * jnp.linalg.norm(body.region.upper - body.region.lower), jnp.linalg.norm(generators, axis=1), real, 1
            )
            lengths = caps * jax.vmap(lambda end: crossing(lambda x: problem.objective(x) >= level, apex, end)[0])(
                apex + caps[:, None] * generators
            )
            lengths = jnp.maximum(lengths, 1e-9 * caps)
            lp = make_qp(
                None,
                -jnp.ones_like(apex),
                rates * lengths,
                -jnp.inf,
                room,
                0,
                jnp.where(real, jnp.inf, 0),
                jnp.where(block.live, 50 + 10 * n, 0),
            )
            floor, weights, _ = solve_safely(lp)
            bound, weights = (
                jnp.where(floor > -jnp.inf, lowest_at(-floor * lengths), -jnp.inf),
                jnp.maximum(weights, 0) * lengths,
            )
            points = jnp.concatenate(
                [points, jnp.clip(apex + la.vecmat(weights, generators), problem.lower, problem.upper)[None]]
            )

        values = jax.vmap(lambda x: problem.feasible_value(x, 0.1))(points)
        children, alive = self._split(generators, real, weights, depth)
        bound = safely_below(bound)
        cells = jnp.concatenate([children.reshape(len(children), -1), jnp.full((len(children), 1), depth + 1)], 1)
        fault = first_status((jnp.isnan(bound), Status.INVALID), (falling, Status.UNBOUNDED))
        return Expansion(
            cells, alive, bound, jnp.where(alive.any(), jnp.inf, bound), points[jnp.argmin(values)], values.min(), fault
        )

    def _split(self, generators: Array, real: Array, weights: Array | None, depth: Array) -> tuple[Array, Array]:
        # A generator that is left out takes the place of a real one, so that no edge to it is ever the longest.
        filled = jnp.where(real[:, None], generators, generators.sum(0) / jnp.maximum(real.sum(), 1))
        halves = jnp.where(real[:, None], split_longest_edge(filled[..., None], 0.5)[..., 0], 0)
        wide = la.magnitude(filled - filled[0]) > by_precision(filled, 1e-12, 1e-5)
        halves, both = halves[np.minimum(np.arange(self.branches), 1)], wide & (np.arange(self.branches) < 2)
        if not self.settings.through_solution or len(generators) < 2:
            return halves, both
        assert weights is not None
        weights = jnp.where(weights > 1e-9 * weights.max(), weights, 0)
        children = jnp.where(
            np.eye(len(generators), dtype=bool)[..., None], la.vecmat(weights / weights.sum(), generators), generators
        )
        through = ((weights > 0).sum() > 1) & ((depth + 1) % _BISECT_EVERY != 0)
        return jnp.where(through, children, halves), jnp.where(through, weights > 0, both)


def _exits(body: Body, apex: Array, rays: Array) -> tuple[Array, Halfspaces]:
    """How far each ray stays in the set, and half-spaces that hold the set, with the tangents where the rays leave."""
    steps = jax.vmap(lambda ray: body.planes.steps(apex, ray).min())(rays)
    if not body.curved.size:
        return steps, body.planes
    caps = la.finite_or(steps, 1e6)
    inner, outer = jax.vmap(lambda end: crossing(lambda x: body.height(x) <= 0, apex, end))(apex + caps[:, None] * rays)
    tangents = jax.vmap(body.tangent)(apex + (caps * outer)[:, None] * rays)
    return caps * inner, body.planes.joined(jax.tree.map(lambda a: a[:, 0], tangents))
