"""Sets up branch and bound for a problem with constraints."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.branch.constrained import ConstrainedExpander
from jaxopt_global.branch.lifting import lift
from jaxopt_global.branch.relaxation import dense_forms
from jaxopt_global.branch.search import Planting, TreeSearch
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.records import has_nan
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.enclose import on_one_box
from jaxopt_global.enclosure.graph import Node
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.lowering import Lowering
from jaxopt_global.enclosure.regularity import undefined
from jaxopt_global.enclosure.tape import Tape
from jaxopt_global.qp.implied import implied_box


class Lowered(NamedTuple):
    functions: list[Node]  # the objective, the inequalities, the equalities
    variables: list[Node]
    data: list[Node]
    values: Array  # of the data
    status: Array  # INVALID, or still running


def lower_problem(problem: Problem) -> Lowered:
    lowering = Lowering(problem.lower.dtype)
    variables = lowering.variables(problem.size)
    functions = [
        node for part in (problem.objective, problem.ineq, problem.eq) for node in lowering.lower(part, variables)
    ]
    data, values = lowering.data(functions)
    invalid = problem.is_invalid() | has_nan(values) | (undefined(lowering.graph)(*functions) is lowering.graph.one)
    return Lowered(functions, variables, data, values, first_status((invalid, Status.INVALID)))


def hinted(problem: Problem) -> tuple[Array, Array]:
    """The first point, and its value if it is a feasible hint."""
    x = problem.start()
    return x, jnp.full((), jnp.inf, x.dtype) if problem.x0 is None else problem.feasible_value(x, 0.01)


@dataclasses.dataclass(frozen=True)
class ConstrainedSearch(TreeSearch):
    def plant(self, problem: Problem) -> Planting:
        functions, variables, data, values, status = lower_problem(problem)
        lifting, n, inequalities = lift(functions, variables), problem.size, problem.ineq.size
        coefficients = Interval(*on_one_box(Tape(data, lifting.coefficients), values, values))
        linear = np.array([k for k, function in enumerate(functions) if k and function.degree == 1], int)
        forms = dense_forms(lifting, coefficients)[0][linear]
        sides = jnp.where(linear > inequalities, -forms[:, -1], -jnp.inf), -forms[:, -1]
        lower, upper = implied_box(forms[:, :n], *sides, problem.lower, problem.upper)
        anything = jnp.full(len(lifting.operations), jnp.inf, lower.dtype)
        root = jnp.concatenate([lower, -anything, upper, anything])
        expander = ConstrainedExpander(functions, inequalities, variables, data, lifting)
        lane_data = jnp.concatenate([lower, upper, *coefficients, values])
        return self.one_lane(expander, root[None], lane_data, *hinted(problem), problem.tol, status)
