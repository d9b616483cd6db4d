"""The state of a proximal cutting method, in the terms of Kiwiel (1990)."""

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import record
from jaxopt_global.convex.cuts import Cuts
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import State
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope.polyhedron import Polyhedron


@record
class CuttingState(State):
    region: Polyhedron
    cuts: Cuts
    weights: Array  # of the cuts, in the last step's subproblem
    idle: Array  # for each cut, the steps since it last had weight
    centre: Array
    level: Array  # the objective at the centre,
    excess: Array  # and its violation
    penalty: Array
    stiffness: Array  # of the proximal term
    trial: Array
    promised: Array  # the decrease that the model predicts there
    restrained: Array  # the proximal term, and not the cuts alone, limited that step
    probing: Array  # the trial point is there to raise the bound
    probe_size: Array
    moves: Array  # of the centre
    stalls: Array
    crowded: Array  # a cut in use had to go

    @property
    def is_lost(self) -> Array:
        """No point of the functions' domain has been found yet."""
        return self.level == jnp.inf

    @property
    def origin_level(self) -> Array:
        """What the subproblems measure the objective from."""
        return la.finite_or(self.level, 0)

    @property
    def recently_used(self) -> Array:
        return self.idle <= 1

    def details(self) -> dict[str, Array]:
        return {"serious_steps": self.moves}


def units(problem: Problem) -> Array:
    """A typical length for each variable."""
    width = problem.upper - problem.lower
    return jnp.where(width > 0, jnp.minimum(width, 10 * (1 + jnp.abs(problem.start()))), 1)
