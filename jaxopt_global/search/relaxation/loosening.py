"""Allows for rounding in the rows of a problem with integers, where it could cost a whole unit.

JAX computes `n + 63.1 - 64.1` as 0 at `n = 1`, but in real arithmetic it is 7e-15. Looser rows keep every bound true.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem, finite_box
from jaxopt_global.enclosure.engine import is_cheap_to_lower
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.graph.nodes import Node, fold
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.rules import RULES
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.search.relaxation.lifting import supports

_SHARE = 1e-3  # of the feasibility tolerance, for a row that no continuous variable can mend
_REACH = 100  # towards an infinite side


def with_slacks(lowered: Lowered, problem: Problem) -> Lowered:
    """Without integers, only a row that reads no variable gets one."""
    rows, graph = lowered.functions[1:], lowered.functions[0].graph
    chosen = [k for k, row in enumerate(rows) if lowered.has_integers or not row.degree]
    if not chosen:
        return lowered
    continuous = np.ones(problem.size, bool) if problem.integers is None else ~problem.integers
    can_mend = (supports([rows[k] for k in chosen], lowered.variables) & continuous).any(1)
    values = jnp.where(can_mend, 0, _SHARE * problem.tol.feas_tol)
    values = jnp.maximum(values, rounding_of_rows(problem)) if lowered.has_integers else values
    slacks = {k: graph.datum() for k in chosen}
    return lowered._replace(
        slacks=tuple(slacks.get(k, graph.zero) for k in range(len(rows))),
        data=[*lowered.data, *slacks.values()],
        values=jnp.concatenate([lowered.values, values]),
    )


def loosened(lowered: Lowered) -> Lowered:
    """With each row widened by its slack. These serve for bounds, and the others for points."""
    objective, *rows = lowered.functions
    for k, slack in enumerate(lowered.slacks):
        rows[k] += slack if slack.number == 0 else (-slack).apply("hull", slack).apply("hull", 0.0)
    return lowered._replace(functions=[objective, *rows])


def rounding_of_rows(problem: Problem) -> Array:
    """How far from its real value JAX may compute each row, as it was written.

    What is met all over the box counts in full. The rest is capped, or a big-M row would be loose where it is tight:
    its large terms survive simplification, so each node's own enclosure allows for them.
    """
    near_zero = jnp.clip(0, problem.lower, problem.upper)
    points = jnp.stack([near_zero, *finite_box(problem.lower, problem.upper, near_zero, _REACH)])
    errors = epsilon(points) * _sizes_at(problem, points)
    is_known, cap = jnp.isfinite(errors), by_precision(points, 1e-3, 0.1) * problem.tol.feas_tol
    errors = jnp.where(is_known, errors, jnp.inf)
    return jnp.maximum(jnp.where(is_known.any(0), errors.min(0), 0), jnp.minimum(errors.max(0), cap))


def _sizes_at(problem: Problem, points: Array) -> Array:
    """Of each row at each of the points. They are infinite if the rows are too large for a graph."""
    functions = problem.ineq, problem.eq

    def at(x: Array, as_data: bool) -> Array:
        lowering = Lowering(x.dtype, strict=as_data)
        variables = lowering.variables(problem.size)
        rows = [row for function in functions for row in lowering.verbatim(function, x if as_data else variables)]
        sizes = lowering.simplified(fold(rows, {}, _size))
        data, values = lowering.data(sizes)
        return Tape([variables, data], sizes).at_one_point(x, values)

    if not (problem.constrained and is_cheap_to_lower(functions)):
        return jnp.full((len(points), problem.ineq.size + problem.eq.size), jnp.inf, points.dtype)
    try:
        return jax.vmap(lambda x: at(x, as_data=False))(points)
    except UnsupportedOperation:  # on data, JAX computes whatever a graph cannot
        return jax.vmap(lambda x: at(x, as_data=True))(points)


def _size(node: Node, inner: list[Node]) -> Node:
    """The sum of all results on the way to this one, each times its effect on it. Rounding is a share of that."""
    graph, rule = node.graph, RULES.get(node.op)
    if node.op == "sum":  # the partial sums of a long one may exceed its result
        terms = [*inner, *(arg.apply("abs") for arg in node.args if len(node.args) > 2)]
        return graph.linear([(1.0, node.apply("abs")), *zip(2 * list(map(abs, node.consts[1:])), terms)])
    if node.op == "hull":  # of arithmetic on data, and of its result
        return inner[0]
    if rule is not None and rule.side is not None:
        return rule.side(node, *node.args).choose(*(2 * inner)[-2:])
    if rule is None or rule.slopes is None:
        return graph.zero
    effects = zip(map(graph.wrap, rule.slopes(node, *node.args)), inner)
    return graph.total([node.apply("abs"), *(s.apply("abs") * size for s, size in effects if size is not graph.zero)])
