"""A whole problem as one graph."""

from typing import NamedTuple

import jax
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.graph.nodes import Node, postorder
from jaxopt_global.enclosure.graph.points import PointCheck, Verdict, read_verdict
from jaxopt_global.enclosure.graph.regularity import undefined
from jaxopt_global.kernels.records import has_nan


class Lowered(NamedTuple):
    functions: list[Node]  # the objective, the inequalities, the equalities
    inequalities: int
    variables: list[Node]
    data: list[Node]
    values: Array  # of the data
    status: Array  # INVALID, or still running
    autodiff_may_differ: bool = False  # from the true slopes, through `stop_gradient` or a rule of the user's

    def point_check(self) -> PointCheck:
        return PointCheck(self.functions, self.inequalities, self.variables, self.data)

    def judge(self, points: Array) -> Verdict:
        """The verdict on each row of `points`."""
        found = jax.vmap(self.point_check().tape.on_one_box, (0, None), -1)(points, self.values)
        return read_verdict(found, self.inequalities)


def lower_problem(problem: Problem) -> Lowered:
    lowering = Lowering(problem.lower.dtype)
    variables = lowering.variables(problem.size)
    functions = [
        node for part in (problem.objective, problem.ineq, problem.eq) for node in lowering.lower(part, variables)
    ]
    data, values = lowering.data(functions)
    invalid = problem.is_invalid() | has_nan(values) | (undefined(lowering.graph)(*functions) is lowering.graph.one)
    overridden = lowering.met_user_rule or any(node.op == "held" and node.degree for node in postorder(functions))
    status = first_status((invalid, Status.INVALID))
    return Lowered(functions, problem.ineq.size, variables, data, values, status, overridden)
