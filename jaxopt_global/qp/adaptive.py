"""Gabasov's adaptive method, after Lounaci and Louni (2012), completed for ties and infinite bounds."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.fusing import stored
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.qp.support_base import Move, Pricing, SupportBase, pivot_floor, tie_slack


@dataclasses.dataclass(frozen=True)
class AdaptiveMethod(SupportBase):
    """For any convex QP or LP. All non-optimal variables move at once, towards the bounds their reduced costs favour.

    Iterates are feasible, and the estimate `beta >= f(x) - f*` only falls. It is the solution's `gap`,
    and the method stops as soon as it is within `atol` or `rtol`.

    Attributes:
        long_step: whether a change of basis passes over breakpoints for as long as `beta` falls.
    """

    long_step: bool = True

    def move(self, at: Pricing) -> Move:
        n, costs, rest = len(at.costs), at.costs, at.rest
        z, low, high = at.z[:n], at.low[:n], at.high[:n]
        resting = jnp.where(z <= low, -1, jnp.where(z >= high, 1, 0))
        keeps = (at.side != 0) & jnp.isfinite(jnp.where(at.side > 0, high, low)) & (resting == 0)
        side = jnp.where(jnp.abs(costs) > at.noise, -jnp.sign(costs), jnp.where(keeps, at.side, resting))
        side = stored(jnp.where(keeps | (at.side * resting >= 0) | (jnp.abs(costs) > at.noise), side, _kept(at, side)))
        way = jnp.where(rest & (side != 0), jnp.where(side > 0, high, low) - z, 0)
        # Towards an infinite target only a ray can be followed. So it is, too, for a target far beyond the others.
        endless = jnp.abs(way) > by_precision(z, 1e9, 1e5) * (1 + la.magnitude(z))
        ray = stored(la.some(endless))
        p = at.completed(stored(jnp.where(ray, jnp.where(endless, side, 0), way)), jnp.where(ray, 0, costs))
        direction, change = stored(at.dictionary.extend(p)), at.hessian_times(p)

        watched = jnp.pad(at.support | (ray & endless), (0, len(at.z) - n), constant_values=True)
        ratios = at.bound_ratios(direction, watched)
        turning = jnp.zeros(n, bool)
        if at.problem.P is not None:
            noise = by_precision(z, 1e-13, 1e-6) * la.magnitude(at.problem.P) * la.magnitude(direction) * at.lengths
            to_zero = jnp.maximum(
                la.ratio(-costs * jnp.abs(side), change, rest & (jnp.abs(change) > noise) & (side * change >= 0)), 0
            )
            turning = to_zero < ratios[:n]
            ratios = jnp.concatenate([jnp.minimum(to_zero, ratios[:n]), ratios[n:]])
        turning = jnp.pad(turning, (0, len(at.z) - n))
        strength = jnp.where(turning, jnp.abs(jnp.pad(change, (0, len(at.z) - n))), jnp.abs(direction))
        ratios = stored(ratios)
        event = stored(at.first_event(ratios, strength, jnp.where(turning, 0, tie_slack(at, direction))))
        length = jnp.where(la.smallest(ratios) < jnp.inf, la.at(ratios, event), jnp.inf)
        complete = ~ray & (length >= 1)
        length = stored(jnp.where(complete, 1, length))
        shortfall = jnp.where(
            ray | at.careful | (not self.long_step), 0, (1 - length) * jnp.abs(la.at(direction, event))
        )
        tilt = jnp.sign(la.at(direction, event)) * la.at(at.dictionary.table, jnp.maximum(event - n, 0))
        entering, passed = _dual_step(
            at, side, stored(costs + la.finite_or(length, 0) * change), stored(tilt), shortfall
        )
        flips = passed & (event >= n) & ~complete & ~la.some(at.support & (jnp.abs(tilt) > pivot_floor(at, tilt)))
        return Move(direction, length, event, ~la.at(turning, event), complete, entering, jnp.where(flips, -side, side))


def _kept(at: Pricing, side: Array) -> Array:
    """An entry at one bound that was sent to the other keeps going, if that bound is finite."""
    n = len(side)
    return jnp.where(jnp.isfinite(jnp.where(at.side > 0, at.high[:n], at.low[:n])), at.side, side)


def _dual_step(at: Pricing, side: Array, costs: Array, tilt: Array, shortfall: Array) -> tuple[Array, Array]:
    """The entry of R that becomes basic, and those passed over on the way to it."""
    n, size = len(side), jnp.abs(tilt)
    candidate = at.rest & (size > pivot_floor(at, size)) & (side * tilt >= 0)
    steps = stored(jnp.maximum(la.ratio(-costs * jnp.abs(side), tilt, candidate), 0))
    rise = stored(jnp.where(candidate, jnp.where(side == 0, jnp.inf, size * (at.high[:n] - at.low[:n])), 0))
    # The slope of beta after each breakpoint. Comparing all pairs takes the place of a sort.
    levelled = la.total(jnp.where(steps[:, None] <= steps, rise[:, None], 0)) >= shortfall
    last = la.largest(jnp.where(candidate, steps, -1))
    reach = jnp.minimum(la.smallest(jnp.where(candidate & levelled, steps, jnp.inf)), last)
    eligible = jnp.pad(jnp.where(steps >= reach, steps, jnp.inf), (0, len(at.z) - n), constant_values=jnp.inf)
    slack = jnp.pad(la.ratio(at.noise / 2, size, candidate, 0), (0, len(at.z) - n))
    entering = at.first_event(eligible, jnp.pad(size, (0, len(at.z) - n)), slack)
    return entering, candidate & (steps < reach)
