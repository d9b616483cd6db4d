"""Takes the value and the feasibility of an answer from enclosures, since plain floats can be far from the truth."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.graph.points import Verdict, on_a_switch, provable, read_verdict, watched_at
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.kernels import compat
from jaxopt_global.kernels.records import with_tables
from jaxopt_global.local.polish import LARGEST_POLISHED, Polished, is_near, surroundings
from jaxopt_global.local.true_slopes import autodiff_is_true
from jaxopt_global.sensitivity.kinks import functions_of

_MOST_OPERATIONS = 50_000  # for a method that needs no graph of its own; this many add about a second of tracing


def is_cheap_to_lower(functions: Sequence[Function]) -> bool:
    return sum(_operations(function.program.jaxpr) for function in functions) <= _MOST_OPERATIONS


def lower_if_cheap(problem: Problem) -> Lowered | None:
    if is_cheap_to_lower(functions_of(problem)):
        with contextlib.suppress(UnsupportedOperation):
            return lower_problem(problem)
    return None


class Computed(NamedTuple):
    """By JAX, at each point."""

    value: Array
    violation: Array
    has_slopes: Any = None  # that are finite and true, at the first


def computed_at(problem: Problem, points: Array) -> Computed:
    return jax.vmap(lambda x: Computed(problem.objective(x), problem.violation(x)))(points)


@with_tables
class FinalCheck:
    """The verdict on two points, and whether a switch lies near the first. That is false unless it `has_pieces`."""

    def __init__(self, lowered: Lowered, has_pieces: bool) -> None:
        functions, inequalities, variables, data = lowered[:4]
        graph, self.rows, self._inequalities = functions[0].graph, len(functions) - 1, np.int32(inequalities)
        places = [[graph.variable() for _ in variables] for _ in range(2)]
        judged = tuple(watched_at(place, functions, variables) for place in places)
        self._tape = Tape([variables, *places, data], (on_a_switch(functions) if has_pieces else graph.zero, judged))

    def __call__(self, points: Array, box: Any, data: Array) -> tuple[Verdict, Array]:
        near_switch, judged = self._tape.on_one_box(surroundings(points[0], box), *points, data)
        both = jax.tree.map(lambda *ends: jnp.stack(ends, -1), *judged)
        return read_verdict(both, self._inequalities), near_switch.hi > 0.5


def confirm(
    problem: Problem, lowered: Lowered | Modelled, found: Polished, fallback: Array, bound: Array, strictly: bool
) -> Polished:
    points = jnp.stack([found.x, fallback])
    found = confirmed(problem, found, points, lowered.judge(points), computed_at(problem, points), bound, strictly)
    if problem.size > LARGEST_POLISHED:
        return found
    return found._replace(regular=found.regular & autodiff_is_true(problem, lowered, found.x, found.y))


def confirmed(
    problem: Any, found: Polished, points: Array, verdict: Verdict, by_jax: Computed, bound: Array, strictly: bool
) -> Polished:
    """`found`, or the second point if only that one holds up. A point that does not has an infinite violation.

    Unless `strictly`, a point within rounding of the edge of a domain is inside if JAX gives it a value.
    Only the box and the tolerances of `problem` are read.
    """
    tol, (computed, violation, _) = problem.tol, by_jax
    defined = (verdict.undefined.hi if strictly else verdict.undefined.lo) < 0.5
    feasible = (
        defined & (verdict.violation <= provable(tol.feas_tol)) & (violation <= tol.feas_tol) & ~jnp.isnan(computed)
    )

    def closes(value: Array) -> Array:
        return value - bound <= tol.allowed_gap(value)

    # The value that JAX computes is the one to report, unless the upper end of its enclosure tells another story.
    worst, value = verdict.value.hi, jnp.where(jnp.isinf(computed), computed, jnp.clip(computed, *verdict.value))
    agrees = (closes(worst) == closes(value)) & (worst - value <= tol.allowed_gap(value))
    value = jnp.where(agrees | (value == -jnp.inf), value, worst)
    merit = jnp.where(feasible, value, jnp.inf)
    falls_back = ~closes(merit[0]) & (closes(merit[1]) | (merit[1] < merit[0] - tol.allowed_gap(merit[1])))
    x, value, violation = (
        jnp.where(falls_back, pair[1], pair[0]) for pair in (points, value, jnp.where(feasible, violation, jnp.inf))
    )
    return found._replace(x=x, value=value, violation=violation, regular=found.regular & is_near(x, found.x, problem))


def _operations(closed: Any) -> int:
    """About how many scalars a program computes."""

    def of_equation(eqn: Any) -> int:
        sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in (*eqn.invars, *eqn.outvars)]
        if eqn.primitive.name == "dot_general":
            return sizes[-1] * math.prod(eqn.invars[0].aval.shape[k] for k in eqn.params["dimension_numbers"][0][0])
        if eqn.primitive.name == "sort":
            return sizes[0] * eqn.invars[0].aval.shape[eqn.params["dimension"]]
        return eqn.params.get("length", 1) * sum(map(_operations, compat.sub_programs(eqn))) or max(sizes, default=0)

    return sum(map(of_equation, compat.open_jaxpr(closed)[0].eqns))
