"""A fractional programme's ratios: their values, what is known of their shape, and the proof that they are defined."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.graph.curvature import shapes
from jaxopt_global.enclosure.graph.linearity import affine_form, is_affine
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.jaxpr import insides
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.polytope.linear_part import is_polyhedral, linear_part
from jaxopt_global.qp.subproblems import solve_safely
from jaxopt_global.search.branch_and_bound import BranchAndBound

_TRUE_RULES = ("relu", "logaddexp", "_logsumexp_impl")  # JAX's convex functions that have rules of their own


class Ratios(NamedTuple):
    numerators: Function
    denominators: Function

    def worst(self, x: Array) -> Array:
        return jnp.max(self.numerators(x) / self.denominators(x))


def is_linear(problem: Problem) -> bool:
    return is_polyhedral(problem) and all(is_affine(part).all() for part in problem.parts["ratios"])


def is_known_convex(problem: Problem) -> bool:
    """Whether composition rules show every subproblem to be convex, and autodiff gives its true slopes."""
    programs = [function.program.jaxpr for function in (*problem.parts["ratios"], problem.ineq)]
    calls = (eqn for p in programs for eqn in insides.equations(p) if eqn.primitive.name in insides.WITH_OWN_DERIVATIVE)
    if any(insides.name_in_jax(call) not in _TRUE_RULES for call in calls):
        return False
    lowering = Lowering(problem.lower.dtype)
    variables = lowering.variables(problem.size)
    try:
        top, bottom, rows = (shapes(lowering.lower(f, variables)) for f in (*problem.parts["ratios"], problem.ineq))
    except UnsupportedOperation:
        return False
    affine, signed = all(g.convex and g.concave for g in bottom), any(f.nonnegative for f in top)
    return bool(
        all(s.convex for s in top + rows)
        and (affine or (signed and all(g.concave for g in bottom)))
        and is_affine(problem.eq).all()
    )


def denominator_floors(problem: Problem) -> tuple[Array, Array]:
    """Proved lower bounds on the denominators over the feasible set, and a status if that settles the problem."""
    denominators = problem.parts["ratios"].denominators
    if is_affine(denominators).all() and is_polyhedral(problem):
        region, (slopes, constants) = linear_part(problem), affine_form(denominators)
        floors, points, _ = jax.vmap(lambda cost: solve_safely(region.program(cost)))(slopes)
        floors += constants - 2 * epsilon(constants) * jnp.abs(constants)
    else:
        lowest = problem.with_objective(lambda x: jnp.min(denominators(x)))
        tol = problem.tol.absolute(problem.tol.atol * 0, 50_000)
        found = BranchAndBound(multistart=False).run(
            dataclasses.replace(lowest, tol=dataclasses.replace(tol, rtol=tol.rtol + 0.5))
        )
        floors, points = jnp.full(denominators.size, found.bound), found.x[None]
    refuted = jax.vmap(lambda x: (problem.violation(x) <= problem.tol.feas_tol) & (denominators(x) <= 0).any())(
        points
    ).any()
    return floors, first_status(
        (problem.is_invalid() | (refuted & ~(floors > 0).all()), Status.INVALID),
        ((floors == jnp.inf).any(), Status.INFEASIBLE),
    )
