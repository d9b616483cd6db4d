"""Makes room in a full bundle (Kiwiel, 1990): idle cuts go, and those in use can be merged into one."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import joined, overwritten, picked
from jaxopt_global.convex.cuts import Cuts
from jaxopt_global.convex.cutting_state import CuttingState
from jaxopt_global.convex.oracle import Tags
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.selection import highest
from jaxopt_global.polytope.rows import half_spaces


def add_cuts(state: CuttingState, new: Cuts) -> CuttingState:
    """New cuts replace those idle longest. If that takes one in use, the aggregate of all in use is kept instead."""
    cuts, weights, capacity = state.cuts, state.weights, len(state.weights)
    new = _most_violated(state, new, capacity - 1)
    # With a NaN here a slot would repeat, and a GPU could then fill it with parts of two cuts.
    staleness = jnp.where(cuts.live, state.idle - la.finite_or(weights / (1 + weights.max()), 0), jnp.inf)
    slots = highest(staleness, len(new.capping) + 1)  # the last is for the aggregate
    taken = slots[:-1]
    needs_aggregate = (weights[taken] > 0).any()
    slots = jnp.where(jnp.append(new.live, needs_aggregate), slots, capacity)
    return dataclasses.replace(
        state,
        cuts=overwritten(cuts, slots, joined(new, _aggregate(cuts, weights))),
        weights=weights.at[slots].set(0, mode="drop"),
        idle=state.idle.at[slots].set(0, mode="drop"),
        crowded=state.crowded | (cuts.live[taken] & (state.idle[taken] == 0) & new.live).any(),
    )


def _most_violated(state: CuttingState, new: Cuts, count: int) -> Cuts:
    if len(new.capping) <= count:
        return new
    predicted = jnp.where(new.capping, la.finite_or(state.level - state.promised, -jnp.inf), 0)
    violation = jnp.nan_to_num(new.at(state.trial) - predicted, nan=-jnp.inf)
    return picked(new, jnp.argsort(-violation)[:count])


def _aggregate(cuts: Cuts, weights: Array) -> Cuts:
    """The cuts combined by their multipliers. It is the tangent of no one function, so its number is -1."""
    on_objective = (weights * cuts.capping).sum()
    shares = weights / jnp.maximum(on_objective, jnp.finfo(weights.dtype).tiny ** 0.25)
    row = half_spaces(la.vecmat(shares, cuts.slopes)[None], la.total(la.times(shares, cuts.rows.high)))
    return Cuts(row, (on_objective > 0)[None], Tags(jnp.full(1, -1, jnp.int32), cuts.tags.t[:1]))
