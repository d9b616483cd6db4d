"""Which constraints can hold a minimiser in a box, and how hard. Nodes are on the last axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, stored
from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, meet, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.points import balls, dividing
from jaxopt_global.points.balls import Ball
from jaxopt_global.points.normals import Normals


class Place(NamedTuple):
    region: Interval
    centre: Array
    free: Array  # marks the variables that touch no wall


class Restraint(NamedTuple):
    may_bind: Array
    binds: Array  # at every minimiser in the box
    is_regular: Array  # those have multipliers; if that is not proved, `y` is zero
    is_refuted: Array  # an inequality's would be negative
    y: Interval
    y_centre: Array
    at_centre: Ball  # the constraints
    jacobian: Ball  # of those that may bind
    normal: Ball | None  # a projection that sends the tangents to zero
    rise: Array  # some feasible point is at most this much above the centre

    def nearby(self, value: Array) -> Array:
        """The most that such a point's objective can be, given the centre's."""
        return up(value + self.rise, 1)


def unrestrained(centre: Array) -> Restraint:
    nothing, never, rows = centre[:0], jnp.zeros_like(centre[0], bool), jnp.zeros((0, *centre.shape), centre.dtype)
    flags, rise = nothing.astype(bool), jnp.full_like(centre[0], jnp.inf)
    y = Interval(nothing, nothing)
    return Restraint(flags, flags, ~never, never, y, nothing, balls.exact(nothing), balls.exact(rows), None, rise)


class _Enclosed(NamedTuple):
    rough: Any
    gradient: Any
    nearby: Any  # the constraints, on a neighbourhood of the box
    at_centre: Any
    jacobian: Any


class Constraints:
    def __init__(self, lowered: Lowered) -> None:
        (objective, *rows), inequalities, variables, data = lowered[:4]
        graph, calculus = objective.graph, Differentiator(variables)
        places = [[graph.variable() for _ in variables] for _ in range(2)]
        nearby, at_centre = (graph.substitute(rows, dict(zip(variables, place))) for place in places)
        rough = regularity.rough(graph)(objective, *rows)
        outputs = _Enclosed(rough, calculus.gradient(objective), nearby, at_centre, calculus.jacobian(rows))
        self._enclosures = Tape([variables, *places, data], outputs)
        self._is_equality = np.arange(len(rows))[:, None] >= inequalities

    def __call__(self, place: Place, root: Interval, margin: Array, data: Array) -> Restraint:
        """An inequality that holds all around the box plays no part, even if it repeats a wall."""
        (region, centre, free), is_equality = place, self._is_equality
        neighbourhood = meet(dividing.widened(region, jnp.zeros_like(centre)), root)
        found = self._enclosures.intervals(region, neighbourhood, centre, data)
        gradient, at_centre, jacobian = map(balls.around, (found.gradient, found.at_centre, found.jacobian))
        may_bind, lipschitz = computed_once(is_equality | (found.nearby.hi > 0)), found.rough.hi < 0.5
        normals = Normals(jacobian, may_bind, free)

        y = computed_once(normals.multipliers(gradient).ends)
        is_regular = computed_once(lipschitz & la.every((y.hi - y.lo < jnp.inf) | ~may_bind))
        is_refuted, counts = is_regular & la.some(may_bind & ~is_equality & (y.hi < 0)), may_bind & is_regular
        binds, (lo, hi) = counts & (is_equality | (y.lo > 0)), dividing.widened(y, margin)
        lo = jnp.where(is_equality, lo, jnp.clip(lo, 0, hi))
        y = computed_once(Interval(jnp.where(counts, lo, 0), jnp.where(counts, hi, 0)))

        step = normals.step_back(at_centre)
        reached = balls.difference(balls.exact(centre), step).ends
        arrives = lipschitz & la.every(~free | ((reached.lo >= region.lo) & (reached.hi <= region.hi)))
        rise = balls.product(Ball(*(part[None] for part in gradient.where(free))), step).size[0]
        rise = stored(jnp.where(arrives & normals.are_independent, la.finite_or(rise, jnp.inf), jnp.inf))
        y_centre, rows = computed_once(jnp.clip(y.lo / 2 + y.hi / 2, *y)), jacobian.where(may_bind[:, None])
        return Restraint(
            may_bind, binds, is_regular, is_refuted, y, y_centre, at_centre, rows, normals.projection(), rise
        )
