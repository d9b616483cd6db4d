"""Each node solves its continuous relaxation, and is cut at a fractional variable (Land and Doig, 1960).

A cell is (lower, upper), and a part's data are its `QP`.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.device import LP_NODES
from jaxopt_global.backend.fusing import computed_once
from jaxopt_global.core.integers import between_whole, fraction, nearest, pinned
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.default import default_steps, solve_by_default
from jaxopt_global.qp.method import is_small
from jaxopt_global.qp.problem import QP, QPState
from jaxopt_global.qp.verdict import is_feasible
from jaxopt_global.search import bisect
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.integer_qp.propagation import meets_whole_rows, propagated


def solve_in_box(qp: QP, box: Interval, wanted: Array) -> QPState:
    """With all the variables continuous."""
    tol, n = dataclasses.replace(qp.tol, max_steps=jnp.int32(default_steps(len(qp.low)))), qp.size
    sides = {"low": jnp.concatenate([box.lo, qp.low[n:]]), "high": jnp.concatenate([box.hi, qp.high[n:]])}
    return solve_by_default(dataclasses.replace(qp, **sides, tol=tol.only_if(wanted), x0=None, y0=None))


class IntegerExpander:
    """Until there is a point, a third child repeats the part of the box around the rounded relaxation."""

    branches = 3
    round_length = 64
    width = LP_NODES

    def __call__(self, block: Block) -> Expansion:
        return jax.vmap(self._expand, -1, -1)(block)

    def _expand(self, block: Block) -> Expansion:
        qp, integers = block.data, block.integers
        box = kernel(propagated, fuse=is_small(qp))(qp, Interval(*jnp.split(block.cells, 2)), integers)
        is_hollow = la.some((box.lo > box.hi) | (box.lo == jnp.inf) | (box.hi == -jnp.inf))
        relaxed = solve_in_box(qp, box, block.live & ~is_hollow)
        found = kernel(_divide, fuse=is_small(qp))(qp, box, integers, relaxed, block.incumbent)
        is_refused = ~is_hollow & ((relaxed.status == Status.INVALID) | (relaxed.status == Status.NOT_CONVEX))
        found = found.unless(is_hollow)
        # A float is rational, so some multiple of a ray leads from one whole point to another (Meyer, 1974).
        has_point = jnp.minimum(found.value, block.incumbent) < jnp.inf
        is_endless = ~is_hollow & (relaxed.status == Status.UNBOUNDED) & has_point
        return found._replace(fault=first_status((is_refused | is_endless, relaxed.status)))


def _divide(qp: QP, box: Interval, integers: Array, relaxed: QPState, incumbent: Array) -> Expansion:
    x = jnp.clip(la.finite_or(relaxed.x, 0), *box)
    whole, cuts = computed_once((nearest(x, box, integers), between_whole(x, box)))
    is_met = is_feasible(qp, whole) & meets_whole_rows(qp, whole, integers)
    value = jnp.where(is_met, qp.objective(whole), jnp.inf)
    bound = jnp.where(_has_whole_values(qp, integers), jnp.ceil(relaxed.bound), relaxed.bound)

    # Of two variables that are equally fractional, the one with more effect on the objective goes first.
    effect = jnp.abs(qp.curve(x) + qp.q)
    score = fraction(x, integers) * (1 + la.ratio(effect, la.largest(effect), effect > 0, 0))
    side, cut = bisect.best_side(score[:, None], (integers & (box.lo < cuts) & (cuts < box.hi))[:, None])
    halves = jnp.concatenate(bisect.halves(jax.tree.map(lambda end: end[:, None], box), side, cuts[:, None])[0], 1)
    going = computed_once(cut[0] & (bound < jnp.inf))
    is_tried = going & (jnp.minimum(value, incumbent) == jnp.inf) & ~la.every(integers)
    children = jnp.concatenate([halves[..., 0], jnp.concatenate(pinned(box, whole, integers))[None]])
    lost, value = jnp.where(going, jnp.inf, bound), jnp.where(value == value, value, jnp.inf)
    return Expansion(children, jnp.stack([going, going, is_tried]), bound, lost, whole, value)


def _has_whole_values(qp: QP, integers: Array) -> Array:
    return la.every(jnp.where(integers, qp.q == jnp.round(qp.q), qp.q == 0)) & (qp.P is None)
