"""Gabasov's adaptive method, after Lounaci and Louni (2012), completed for ties and infinite bounds."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored, stores
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.qp.support_base import Move, Pricing, SupportBase, pivot_floor, tie_slack


class _Heading(NamedTuple):
    direction: Array  # of every slot
    change: Array  # of the reduced costs along it
    endless: Array  # the entries of R whose target is infinite
    ray: Array  # there are some, and only they move


class _Event(NamedTuple):
    slot: Array
    length: Array
    at_bound: Array  # otherwise a reduced cost reaches zero
    complete: Array  # the full step comes first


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
        side = _choose_sides(at)
        heading = _head_for_targets(at, side)
        event = _first_event(at, side, heading)
        entering, side = _dual_step(at, side, heading, event, self.long_step)
        return Move(heading.direction, event.length, event.slot, event.at_bound, event.complete, entering, side)


@stores
def _choose_sides(at: Pricing) -> Array:
    """The bound that each reduced cost favours. At a cost of zero an entry keeps its target, if that is finite."""
    z, low, high = at.nonbasic
    resting = jnp.where(z <= low, -1, jnp.where(z >= high, 1, 0))
    keeps = (at.side != 0) & jnp.isfinite(jnp.where(at.side > 0, high, low))
    return jnp.where(jnp.abs(at.costs) > at.noise, -jnp.sign(at.costs), jnp.where(keeps, at.side, resting))


def _head_for_targets(at: Pricing, side: Array) -> _Heading:
    """R moves to its targets. S follows so that its reduced costs stay zero, and the basis so that the rows hold."""
    z, low, high = at.nonbasic
    way = jnp.where(at.rest & (side != 0), jnp.where(side > 0, high, low) - z, 0)
    # Towards an infinite target only a ray can be followed. So it is, too, for a target far beyond the others.
    endless = jnp.abs(way) > by_precision(z, 1e9, 1e5) * (1 + la.magnitude(z))
    ray = stored(la.some(endless))
    p = at.completed(stored(jnp.where(ray, jnp.where(endless, side, 0), way)), jnp.where(ray, 0, at.costs))
    return _Heading(stored(at.dictionary.extend(p)), at.hessian_times(p), endless, ray)


def _cost_ratios(at: Pricing, side: Array, heading: _Heading) -> Array:
    """The step at which each reduced cost of R would change its sign. For a parked entry that is at once."""
    if at.problem.P is None:
        return jnp.full_like(side, jnp.inf)
    # A change that is only noise would let a dependent entry into S, and make the reduced Hessian singular.
    noise = by_precision(side, 1e-13, 1e-6) * la.magnitude(at.problem.P) * la.magnitude(heading.direction) * at.lengths
    turning = at.rest & (jnp.abs(heading.change) > noise) & (side * heading.change >= 0)
    return jnp.maximum(la.ratio(-at.costs * jnp.abs(side), heading.change, turning), 0)


@stores
def _first_event(at: Pricing, side: Array, heading: _Heading) -> _Event:
    to_bound = at.bound_ratios(heading.direction, at.in_all_slots(at.support | heading.endless, True))
    to_zero = at.in_all_slots(_cost_ratios(at, side, heading), jnp.inf)
    turning, ratios = to_zero < to_bound, stored(jnp.minimum(to_zero, to_bound))
    strength = jnp.abs(jnp.where(turning, at.in_all_slots(heading.change), heading.direction))
    slot = at.first_event(ratios, strength, jnp.where(turning, 0, tie_slack(at, heading.direction)))
    length = jnp.where(la.smallest(ratios) < jnp.inf, la.at(ratios, slot), jnp.inf)
    complete = ~heading.ray & (length >= 1)
    return _Event(slot, jnp.where(complete, 1, length), ~la.at(turning, slot), complete)


def _dual_step(at: Pricing, side: Array, heading: _Heading, event: _Event, long: bool) -> tuple[Array, Array]:
    """The entry of R that would replace a blocked basic one, and the sides, reversed for those passed over."""
    n, rate = len(side), la.at(heading.direction, event.slot)
    costs = stored(at.costs + la.finite_or(event.length, 0) * heading.change)
    tilt = stored(jnp.sign(rate) * la.at(at.dictionary.table, jnp.maximum(event.slot - n, 0)))
    size = jnp.abs(tilt)
    sound = size > pivot_floor(at, size)
    candidate = at.rest & sound & (side * tilt >= 0)
    breakpoints = stored(jnp.maximum(la.ratio(-costs * jnp.abs(side), tilt, candidate), 0))
    # Beta falls at first by the blocked entry's shortfall. The short rule stops at the first breakpoint.
    shortfall = jnp.where(heading.ray | at.careful | (not long), 0, (1 - event.length) * jnp.abs(rate))
    reach = _where_beta_levels_off(at, side, size, candidate, breakpoints, shortfall)
    eligible = at.in_all_slots(jnp.where(breakpoints >= reach, breakpoints, jnp.inf), jnp.inf)
    slack = la.ratio(at.noise / 2, size, candidate, 0)
    entering = at.first_event(eligible, at.in_all_slots(size), at.in_all_slots(slack))
    # If an entry of S can take the row, there is no dual step.
    taken = (event.slot >= n) & ~event.complete & ~la.some(at.support & sound)
    return entering, jnp.where(taken & candidate & (breakpoints < reach), -side, side)


def _where_beta_levels_off(
    at: Pricing, side: Array, size: Array, candidate: Array, breakpoints: Array, shortfall: Array
) -> Array:
    """The first breakpoint after which beta no longer falls, or else the last."""
    _, low, high = at.nonbasic
    rise = stored(jnp.where(candidate, jnp.where(side == 0, jnp.inf, size * (high - low)), 0))
    # Comparing all pairs takes the place of a sort.
    levelled = la.total(jnp.where(breakpoints[:, None] <= breakpoints, rise[:, None], 0)) >= shortfall
    last = la.largest(jnp.where(candidate, breakpoints, -1))
    return jnp.minimum(la.smallest(jnp.where(candidate & levelled, breakpoints, jnp.inf)), last)
