"""QBB: branch and bound on simplices with quadratic underestimators, after Allik and Mamou (2014)."""

import dataclasses
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.polytope.linear_part import polyhedron
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.search.qbb import simplices
from jaxopt_global.search.qbb.expander import SimplexExpander
from jaxopt_global.search.relaxation.constrained_search import (
    enclose_coefficients,
    hinted,
)
from jaxopt_global.search.relaxation.lifting import lift
from jaxopt_global.search.relaxation.linear_rows import linear_rows, outer_rows
from jaxopt_global.search.relaxation.relax import dense_forms
from jaxopt_global.search.tree_search import Setup, TreeSearch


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
        local_steps: Newton steps of the local search from each new incumbent, within the box around its simplex.
    """

    encloses: ClassVar[bool] = True
    default_steps: ClassVar[int] = 2_000_000
    coefficients: Literal["per_variable", "uniform", "eigenvalue"] | float | tuple[float, ...] = "per_variable"
    start: Literal["simplex", "kuhn"] = "simplex"
    split: float = 0.5
    inner_steps: int = 3
    local_steps: int = 8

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
        require(self.local_steps >= 0, f"local_steps must be zero or more, got {self.local_steps}")

    def set_up(self, problem: Problem) -> Setup:
        lowered = lower_problem(problem)
        if not isinstance(self.coefficients, str):
            count = np.size(self.coefficients)
            require(count in (1, problem.size), f"coefficients has {count} numbers, for {problem.size} variables")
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
        return self.one_part(
            SimplexExpander(lowered, self.coefficients, self.split, self.inner_steps, self.local_steps),
            roots,
            data,
            *hinted(problem, lowered),
            problem.tol,
            status,
        )


def _linear_region(problem: Problem, lowered: Lowered) -> Polyhedron:
    linear = linear_rows(lowered)
    lifting = lift([lowered.variables[0], *(lowered.functions[k] for k in linear)], lowered.variables)
    forms = (table[1:] for table in dense_forms(lifting.table, enclose_coefficients(lowered, lifting)))
    return polyhedron(
        problem, *outer_rows(Interval(problem.lower, problem.upper), linear > lowered.inequalities, *forms)
    )
