"""Sets up branch and bound for a problem with constraints."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, up
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.precision import epsilon
from jaxopt_global.polytope.linear_part import polyhedron
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.search.lagrangian.first_try import FirstTry
from jaxopt_global.search.relaxation.expander import ConstrainedExpander
from jaxopt_global.search.relaxation.lifting import Lifting, lift
from jaxopt_global.search.relaxation.relax import dense_forms
from jaxopt_global.search.tree_search import Planting, TreeSearch

_HUGE = 1e9  # linear rows replace a bound beyond this


def hinted(problem: Problem, lowered: Lowered | Modelled) -> tuple[Array, Array]:
    """The first point, and its value if it is a feasible hint."""
    x, nothing = problem.start(), jnp.full((), jnp.inf, problem.lower.dtype)
    if problem.x0 is None:
        return x, nothing
    proved = lowered.judge(x[None]).proved_value(problem.tol.feas_tol)[0]
    return x, jnp.maximum(proved, problem.feasible_value(x, 0.01))


def enclose_coefficients(lowered: Lowered, lifting: Lifting) -> Interval:
    return Tape([lowered.data], list(lifting.coefficients)).on_one_box(lowered.values)


def linear_rows(lowered: Lowered) -> np.ndarray:
    """Their positions among the functions."""
    return np.array([k for k, function in enumerate(lowered.functions) if k and function.degree == 1], int)


def outer_polyhedron(problem: Problem, equality: np.ndarray, forms: Array, doubt: Array) -> Polyhedron:
    """It holds every point that meets some linear constraints, whose coefficients are known to within `doubt`.

    Towards an infinite or huge bound, no side can make up for doubt in a slope. Mere rounding is passed over there.
    """
    size = jnp.append(jnp.maximum(-problem.lower, problem.upper), 1)
    excused = (size > _HUGE) & (doubt <= 8 * epsilon(forms) * jnp.abs(forms))
    slack = up(la.total(la.times(jnp.where(excused, 0, doubt), size), 1), len(size) + 1)
    low, high = iv.add((-1, 1), Interval(forms[:, -1], forms[:, -1]), Interval(-slack, slack))
    return polyhedron(problem, forms[:, :-1], jnp.where(equality, low, -jnp.inf), high)


@dataclasses.dataclass(frozen=True)
class ConstrainedSearch(TreeSearch):
    def plant(self, problem: Problem) -> Planting:
        return self.plant_lowered(problem, lower_problem(problem))

    def plant_lowered(self, problem: Problem, lowered: Lowered) -> Planting:
        lifting, linear = lift(lowered.functions, lowered.variables), linear_rows(lowered)
        coefficients, lower, upper = enclose_coefficients(lowered, lifting), problem.lower, problem.upper
        if len(linear):
            forms = (table[linear][:, np.r_[: problem.size, -1]] for table in dense_forms(lifting, coefficients))
            *_, lower, upper = outer_polyhedron(problem, linear > lowered.inequalities, *forms).tightened()
        anything = jnp.full(len(lifting.operations), jnp.inf, lower.dtype)
        root = jnp.concatenate([lower, -anything, upper, anything])
        lane_data = jnp.concatenate([lower, upper, *coefficients, lowered.values])
        expander, start = ConstrainedExpander(lowered, lifting), hinted(problem, lowered)
        forest, notes = self.one_lane(expander, root[None], lane_data, *start, problem.tol, lowered.status)
        return Planting(dataclasses.replace(forest, opener=FirstTry(lowered)), notes)
