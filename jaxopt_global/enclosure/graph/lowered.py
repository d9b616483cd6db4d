"""A whole problem as one graph."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.padding import Padding
from jaxopt_global.backend.records import has_nan
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.graph.nodes import Node, postorder
from jaxopt_global.enclosure.graph.points import Verdict, read_verdict, watched
from jaxopt_global.enclosure.graph.regularity import undefined
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval


class Lowered(NamedTuple):
    functions: list[Node]  # the objective, the inequalities, the equalities
    inequalities: int
    variables: list[Node]
    data: list[Node]
    values: Array  # of the data
    status: Array  # INVALID, or still running
    autodiff_may_differ: bool = False  # from the true slopes, through `stop_gradient` or a rule of the user's
    has_integers: bool = False
    slacks: tuple[Node, ...] = ()  # by how much rounding may excuse each row, if it does so for any

    def judge(self, points: Array | Interval) -> Verdict:
        """The verdict on each row of `points`, which may be small boxes."""
        tape = Tape([self.variables, self.data], watched(self.functions))
        return read_verdict(jax.vmap(tape.on_one_box, (0, None), -1)(points, self.values), self.inequalities)

    def padded(self, padding: Padding) -> "Lowered":
        """With data that nothing reads at the end, and inequalities that always hold at the start."""
        (objective, *rows), graph = self.functions, self.functions[0].graph
        idle = [graph.wrap(-1.0)] * (padding.rows(len(rows)) - len(rows))
        return self.with_padded_data(padding)._replace(
            functions=[objective, *idle, *rows],
            inequalities=len(idle) + self.inequalities,
            slacks=self.slacks and (graph.zero,) * len(idle) + self.slacks,
        )

    def with_padded_data(self, padding: Padding) -> "Lowered":
        unread = [self.functions[0].graph.datum() for _ in range(padding.data(len(self.data)) - len(self.data))]
        return self._replace(data=[*self.data, *unread], values=jnp.pad(self.values, (0, len(unread))))


def lower_problem(problem: Problem) -> Lowered:
    lowering = Lowering(problem.lower.dtype)
    variables = lowering.variables(problem.size)
    functions = [
        node for part in (problem.objective, problem.ineq, problem.eq) for node in lowering.lower(part, variables)
    ]
    data, values = lowering.data(functions)
    invalid = problem.is_invalid() | has_nan(values) | (undefined(lowering.graph)(*functions) is lowering.graph.one)
    overridden = lowering.met_user_rule or any(node.op == "held" and node.degree for node in postorder(functions))
    status, has_integers = first_status((invalid, Status.INVALID)), problem.integers is not None
    return Lowered(functions, problem.ineq.size, variables, data, values, status, overridden, has_integers)
