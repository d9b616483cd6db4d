"""The direct support method, after Lounaci and Louni (2012), with general bounds and a corrected change of support."""

import dataclasses

import jax.numpy as jnp

from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.qp.support_base import Move, Pricing, SupportBase, tie_slack


@dataclasses.dataclass(frozen=True)
class SupportMethod(SupportBase):
    """For any convex QP or LP. One non-optimal variable moves at a time, and the iterates are feasible."""

    def move(self, at: Pricing) -> Move:
        n, costs = len(at.costs), at.costs
        z, low, high = at.nonbasic
        violating = at.rest & (jnp.abs(costs) > at.noise) & jnp.where(costs > 0, z > low, z < high)
        # Finiteness rests on taking those strictly inside their bounds first.
        inside = violating & (z > low) & (z < high)
        merit = jnp.where(at.careful, 1 / (1.0 + at.dictionary.order[:n]).astype(z.dtype), jnp.abs(costs))
        chosen = stored(la.argmax(jnp.where(jnp.where(la.some(inside), inside, violating), merit, -1)))
        # With nothing to move, what remains is drift in the reduced costs of S, which one Newton step removes.
        is_dual_feasible = stored(~la.some(violating))
        moving = la.one_hot(chosen, n) & ~is_dual_feasible
        p = at.completed(jnp.where(moving, -jnp.sign(costs), 0), jnp.where(is_dual_feasible, costs, 0))
        direction = stored(at.dictionary.extend(p))

        ratios = stored(at.bound_ratios(direction, at.in_all_slots(at.support | moving, True)))
        event = at.first_event(ratios, jnp.abs(direction), tie_slack(at, direction))
        to_bound = jnp.where(la.smallest(ratios) < jnp.inf, la.at(ratios, event), jnp.inf)
        curvature = la.total(p * at.hessian_times(p))
        scale = 0 if at.problem.P is None else la.magnitude(at.problem.P) * la.total(direction * direction)
        to_minimum = la.ratio(
            jnp.abs(la.at(costs, chosen)), curvature, curvature > by_precision(z, 1e-14, 1e-6) * scale
        )
        blocked = to_bound <= jnp.where(is_dual_feasible, 1, to_minimum)
        length = jnp.where(blocked, to_bound, jnp.where(is_dual_feasible, 1, to_minimum))
        return Move(
            direction,
            length,
            jnp.where(blocked, event, chosen),
            blocked,
            is_dual_feasible & ~blocked,
            chosen,
            jnp.zeros_like(z),
        )
