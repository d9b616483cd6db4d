"""The DC algorithm (Pham Dinh and El Bernoussi, 1986; Benacer, 1986)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.linearisation import LocalMethod, halves
from jaxopt_global.convex.sets.subproblems import LARGEST_DENSE, by_bundle, nearest
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import require
from jaxopt_global.local.first_order import descend
from jaxopt_global.local.spectral import spectral_descent
from jaxopt_global.polytope.linear_part import is_polyhedral
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.sensitivity.switches import has_kinks


@dataclasses.dataclass(frozen=True)
class DCA(LocalMethod):
    """Local: each step minimises `g(z) - y @ z + regularisation * |z - x|^2 / 2`, for a subgradient y of h at x.

    Attributes:
        starts: how many starts run side by side: `x0`, and fixed pseudo-random points. The best is returned.
        complete: whether to try the subgradients on all sides of a kink of h, and keep the best step.
            `stats["all_sides"]` then says whether every combination of sides was tried at the last point.
        regularisation: makes the subproblem strongly convex. More means shorter steps.
        optimizer: an optax optimiser, for the inexact form: each subproblem then gets `inner_steps` projected steps.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_dc", "minimize_concave")
    regularisation: float = 1e-3
    optimizer: Any = None
    inner_steps: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.regularisation >= 0 and self.inner_steps >= 1,
            "regularisation must be >= 0, and inner_steps at least 1",
        )
        is_idle = self.optimizer is None and self.inner_steps != type(self).inner_steps
        require(not is_idle, "inner_steps counts the steps of an optimizer, so give one or leave inner_steps out")

    def follow(self, problem: Problem, region: Polyhedron, x: Array, y: Array, accuracy: Array) -> tuple[Array, Array]:
        g = halves(problem)[0]

        def model(z: Array) -> Array:
            return g(z) + jnp.sum((z - x) * (self.regularisation * (z - x) / 2 - y))

        def project(z: Array) -> Array:
            return nearest(problem, region, z)

        if self.optimizer is not None:
            following = descend(self.optimizer, model, x, project, self.inner_steps)
            # An optimiser that overshoots makes no progress either, so a plain short step has to agree.
            checked, _ = spectral_descent(model, following, project, accuracy, 8)
            return following, model(following) - model(checked) <= 1e4 * accuracy
        kinked = "halves" in problem.parts and has_kinks(problem.parts["halves"][0])
        if not is_polyhedral(problem) or (problem.size <= LARGEST_DENSE and kinked):
            return by_bundle(problem, model, x, accuracy)
        steps = jnp.where(problem.tol.max_steps > 0, 500, 0)
        return spectral_descent(model, x, project, accuracy, steps, sparse=kinked and not problem.constrained)
