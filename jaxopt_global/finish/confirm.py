"""Takes the value and the feasibility of an answer from enclosures, since plain floats can be far from the truth."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.graph.points import provable
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.kernels import compat
from jaxopt_global.local.polish import LARGEST_POLISHED, Polished, is_near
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


def confirm(
    problem: Problem, lowered: Lowered | Modelled, found: Polished, fallback: Array, bound: Array, strictly: bool
) -> Polished:
    """`found`, or the `fallback` point if only that one holds up. A point that does not has an infinite violation.

    Unless `strictly`, a point within rounding of the edge of a domain is inside if JAX gives it a value.
    """
    tol, points = problem.tol, jnp.stack([found.x, fallback])
    verdict = lowered.judge(points)
    computed, violation = jax.vmap(lambda x: (problem.objective(x), problem.violation(x)))(points)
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
    regular = found.regular & is_near(x, found.x, problem)
    if problem.size <= LARGEST_POLISHED:
        regular &= autodiff_is_true(problem, lowered, x, found.y)
    return found._replace(x=x, value=value, violation=violation, regular=regular)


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
