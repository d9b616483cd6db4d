"""QBB: branch and bound on simplices with quadratic underestimators, after Allik and Mamou (2014)."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.curvature import shapes
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, down
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import each_column
from jaxopt_global.kernels.device import sizes
from jaxopt_global.kernels.fusing import fused, stored
from jaxopt_global.kernels.precision import epsilon
from jaxopt_global.kernels.replay import traced_once
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.search.pool import Block, Expansion
from jaxopt_global.search.qbb import simplices
from jaxopt_global.search.qbb.underestimator import Underestimators, improve
from jaxopt_global.search.relaxation.constrained_search import (
    enclose_coefficients,
    hinted,
    linear_rows,
    outer_polyhedron,
)
from jaxopt_global.search.relaxation.lifting import lift
from jaxopt_global.search.relaxation.relax import dense_forms
from jaxopt_global.search.repair import Repair
from jaxopt_global.search.separable import summands
from jaxopt_global.search.tree_search import Planting, TreeSearch


@dataclasses.dataclass(frozen=True)
class QBB(TreeSearch):
    """For twice differentiable functions of a few variables. `BranchAndBound` is much faster.

    On each simplex, `sum(a * x**2)` plus an affine function interpolates the nonconvex terms at the vertices.
    Linear and convex terms are kept, and concave ones take `a = 0`.

    Attributes:
        coefficients: how `a` comes from the interval Hessian: `"per_variable"` or `"uniform"` by Gerschgorin's
            discs, or `"eigenvalue"`. A number, or a tuple with one for each variable, is taken on trust.
        start: one `"simplex"` around the linear constraints, which reaches outside the box,
            or the box's n! `"kuhn"` simplices, for functions that are undefined there.
        split: where the longest edge is cut, in (0, 0.5].
        inner_steps: Newton steps on each relaxation. The bound is valid after any number.
    """

    encloses: ClassVar[bool] = True
    default_steps: ClassVar[int] = 2_000_000
    coefficients: Literal["per_variable", "uniform", "eigenvalue"] | float | tuple[float, ...] = "per_variable"
    start: Literal["simplex", "kuhn"] = "simplex"
    split: float = 0.5
    inner_steps: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        rule = self.coefficients
        known = rule in ("per_variable", "uniform", "eigenvalue") if isinstance(rule, str) else np.min(rule) >= 0
        require(
            bool(known), f"coefficients must be 'per_variable', 'uniform', 'eigenvalue' or numbers >= 0, got {rule!r}"
        )
        require(self.start in ("simplex", "kuhn"), f"start must be 'simplex' or 'kuhn', got {self.start!r}")
        require(
            0 < self.split <= 0.5 and self.inner_steps >= 1, "split must be in (0, 0.5], and inner_steps at least 1"
        )

    def plant(self, problem: Problem) -> Planting:
        lowered = lower_problem(problem)
        region = _linear_region(problem, lowered).tightened()
        if self.start == "kuhn":
            require(problem.size <= 7, f"start='kuhn' makes n! simplices, too many for {problem.size} variables")
            vertices = simplices.kuhn_simplices(region.lower, region.upper)
        else:
            floors = region.extent(np.concatenate([np.eye(problem.size), -np.ones((1, problem.size))]))
            vertices = simplices.corner_simplex(floors[:-1], -floors[-1])[None]
        roots = jnp.pad(vertices.reshape(len(vertices), -1), ((0, 0), (0, 1)))
        status = first_status(
            (lowered.status != RUNNING, lowered.status), (~jnp.isfinite(roots).all(), Status.PRECISION)
        )
        data = jnp.concatenate([region.lower, region.upper, lowered.values])
        return self.one_lane(
            _SimplexExpander(self, lowered), roots, data, *hinted(problem, lowered), problem.tol, status
        )


def _linear_region(problem: Problem, lowered: Lowered) -> Polyhedron:
    linear = linear_rows(lowered)
    lifting = lift([lowered.variables[0], *(lowered.functions[k] for k in linear)], lowered.variables)
    forms = (table[1:] for table in dense_forms(lifting, enclose_coefficients(lowered, lifting)))
    return outer_polyhedron(problem, linear > lowered.inequalities, *forms)


class _SimplexExpander:
    """A cell is the vertices, then how far rounded splits may have moved the simplex's faces."""

    branches = 2
    round_length = 64

    def __init__(self, settings: QBB, lowered: Lowered) -> None:
        functions, inequalities, variables, data = lowered[:4]
        graph, calculus = variables[0].graph, Differentiator(variables)
        rows = [*functions, *(-h for h in functions[1 + inequalities :])]
        convex, concave, general = zip(*map(_split_terms, rows))
        rough, kinked = regularity.rough(graph), regularity.kinked(graph)
        self._settings, self._rows, self._size, self.width = (
            settings,
            len(rows),
            len(variables),
            sizes().simplex_nodes,
        )

        def tape(*groups: Sequence[Sequence[Node]]) -> Tape:
            return Tape([*variables, *data], [node for entry in zip(*groups) for part in entry for node in part])

        self._over_box = tape(
            [[regularity.undefined(graph)(f), rough(f).apply("or", kinked(g))] for f, g in zip(rows, general)],
            *(
                list(map(derive, part))
                for derive, part in ((calculus.gradient, rows), (calculus.hessian, general), (calculus.hessian, convex))
            ),
        )
        self._at_points = tape(
            *([[node] for node in part] for part in (concave, convex, general)),
            *([calculus.gradient(node) for node in part] for part in (convex, general)),
        )
        self._repair = Repair(lowered)
        self._expand = traced_once(self._in_stages)

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block)

    def _in_stages(self, block: Block) -> Expansion:
        n, rule = self._size, self._settings.coefficients
        vertices, blur = block.cells[:-1].reshape(n + 1, n, -1), block.cells[-1]
        lower, upper, data = jnp.split(block.data, [n, 2 * n])
        root = Interval(lower, upper)
        box = Interval(down(la.smallest(vertices) - blur, 1), -down(-la.largest(vertices) - blur, 1))
        lo, hi = self._enclosures(box, data)
        hessian, of_convex = (
            Interval(*(end[:, start : start + n * n].reshape(-1, n, n, self.width) for end in (lo, hi)))
            for start in (2 + n, 2 + n + n * n)
        )
        # The convexity test: general terms that are convex on this simplex are kept as they are.
        kept = la.every(simplices.gerschgorin(hessian).lo >= 0, 1)
        a = (
            simplices.coefficients(hessian, rule)
            if isinstance(rule, str)
            else jnp.asarray(rule, lo.dtype).reshape(-1, 1)
        )
        a = jnp.where(kept[:, None], 0, jnp.broadcast_to(a, (self._rows, n, self.width)))
        drift = la.times(2 * blur, la.total(jnp.maximum(-lo, hi)[:, 2 : 2 + n], 1))
        drift = jnp.where(hi[:, 1] > 0.5, jnp.inf, drift)
        bending = (
            of_convex.lo / 2 + of_convex.hi / 2 + jnp.where(kept[:, None, None], hessian.lo / 2 + hessian.hi / 2, 0)
        )
        live = block.live & ~la.some(lo[:, 0] > 0.5) & la.every((box.lo <= upper) & (box.hi >= lower))
        point, bound = fused(self._relax)(
            vertices, blur, a, kept, drift, bending, root, data, live, block.tol.cutoff(block.incumbent)
        )
        remains = live & (bound < jnp.inf)
        point, value, hidden_above, _ = fused(self._repair)(
            jnp.clip(point, lower, upper), root, data, remains, block.incumbent, block.tol
        )
        children = simplices.split_longest_edge(vertices, self._settings.split)
        blur += 2 * epsilon(blur) * la.largest(jnp.maximum(-box.lo, box.hi))
        going = remains & (la.largest(box.hi - box.lo) > 16 * blur) & (bound < hidden_above)
        children = jnp.concatenate([children.reshape(2, -1, self.width), jnp.broadcast_to(blur, (2, 1, self.width))], 1)
        return Expansion(
            children, jnp.stack([going, going]), bound, jnp.where(remains & ~going, bound, jnp.inf), point, value
        )

    def _enclosures(self, box: Interval, data: Array) -> Interval:
        ends = fused(self._over_box.intervals)(jnp.concatenate([box.lo, data]), jnp.concatenate([box.hi, data]))
        return Interval(*(end.reshape(self._rows, -1, self.width) for end in ends))

    def _terms(self, x: Array, data: Array) -> Interval:
        inputs = jnp.concatenate([x, data])
        return Interval(
            *(end.reshape(self._rows, -1, x.shape[-1]) for end in self._at_points.intervals(inputs, inputs))
        )

    def _relax(
        self,
        vertices: Array,
        blur: Array,
        a: Array,
        kept: Array,
        drift: Array,
        bending: Array,
        root: Interval,
        data: Array,
        live: Array,
        cutoff: Array,
    ) -> tuple[Array, Array]:
        """The relaxation's minimiser, and its bound. The sides of the box are its last rows."""
        n, lanes = self._size, self.width
        at_vertices = self._terms(vertices.transpose(1, 0, 2).reshape(n, -1), jnp.tile(data, (1, n + 1))).lo.reshape(
            self._rows, -1, n + 1, lanes
        )
        interpolated = stored(
            down(down(at_vertices[:, 0] + jnp.where(kept[:, None], 0, at_vertices[:, 2]), 1) - drift[:, None], 1)
        )
        walls = down(down(jnp.concatenate([root.lo - vertices, vertices - root.hi], 1).transpose(1, 0, 2), 1) - blur, 1)
        a = jnp.pad(a, ((0, 2 * n), (0, 0), (0, 0)))

        def position(weights: Array) -> Array:
            return jnp.clip(la.total(weights[:, None] * vertices), la.smallest(vertices), la.largest(vertices))

        def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            weights, y, best = carry
            x = stored(position(weights))
            terms = self._terms(x, data)
            value = down(terms.lo[:, 1] + jnp.where(kept, terms.lo[:, 2], 0), 1)
            least, most = (
                down(s * end[:, 3 : 3 + n] + jnp.where(kept[:, None], s * end[:, 3 + n :], 0), 1) * s
                for s, end in ((1, terms.lo), (-1, terms.hi))
            )
            rises = la.times(jnp.where(vertices > x, least[:, None], most[:, None]), vertices - x)
            tangent = la.total(rises - (n + 4) * epsilon(x) * jnp.abs(rises), 2)
            values = jnp.concatenate([down(interpolated + down(value[:, None] + tangent, 1), 1), walls])
            curvature = la.total(la.times(y[: self._rows, None, None], bending))
            model = stored(Underestimators(vertices, values, a))
            weights, y, bound = each_column(
                improve, stored(live & (best < cutoff)), (model, stored(curvature), weights, y), carry
            )
            return weights, y, jnp.maximum(best, bound)

        y = jnp.broadcast_to(la.one_hot(0, len(a))[:, None], (len(a), lanes)).astype(a.dtype)
        start = jnp.full((n + 1, lanes), 1 / (n + 1), a.dtype), y, jnp.full_like(cutoff, -jnp.inf)
        weights, _, bound = la.repeat(self._settings.inner_steps, step, start)
        return position(weights), bound


def _split_terms(function: Node) -> tuple[Node, Node, Node]:
    """The convex terms, the concave and linear ones, and the others."""
    terms = summands(function)
    groups: tuple[list[Node], ...] = [], [], []
    for term, shape in zip(terms, shapes(terms)):
        groups[1 if shape.concave else 0 if shape.convex else 2].append(term)
    convex, concave, general = map(function.graph.total, groups)
    return convex, concave, general
