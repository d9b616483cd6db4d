"""Linear inequalities that enclose each nonlinear operation over a box. Nodes are on the last axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import choose, with_tables
from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.curvature import known_curvature
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon, underflow
from jaxopt_global.search import bisect
from jaxopt_global.search.relaxation.lifting import Lifting, is_curve, operand


class Facets(NamedTuple):
    """`sign * w >= first * u + second * v + offset` for an operation w with operands u and v, four for each."""

    sign: Array
    first: Array
    second: Array
    offset: Array


def mccormick(u: Interval, v: Interval) -> Facets:
    """McCormick's (1976) envelope of `u * v`."""
    sign = jnp.broadcast_to(np.array([1, 1, -1, -1], u.lo.dtype)[:, None, None], (4, *u.lo.shape))
    a, b = jnp.stack([u.lo, u.hi, u.lo, u.hi]), jnp.stack([v.lo, v.hi, v.hi, v.lo])
    return Facets(sign, sign * b, sign * a, -sign * a * b - 2 * epsilon(a) * jnp.abs(a * b))


def _middle(range_: Interval) -> tuple[Array, Array]:
    """A number and a radius that cover the interval."""
    middle = range_.lo / 2 + range_.hi / 2
    return middle, jnp.maximum(range_.hi - middle, middle - range_.lo) * (1 + 4 * epsilon(middle))


class _Curves(NamedTuple):
    values: Any  # at three points
    slopes: Any
    bend: Any  # the second derivative, over the whole range
    trouble: Any


@with_tables
class CurveEnvelopes:
    """Three tangents and a secant for each curve. Where it bends both ways, they move by its worst curvature."""

    def __init__(self, paired: Sequence[Node], data: Sequence[Node]) -> None:
        """What it gives for a product means nothing."""
        graph = paired[0].graph
        self._curvature = np.array([is_curve(node) and known_curvature(node) for node in paired], np.int32)[:, None]
        inputs, outputs = [], []
        undefined, rough = regularity.undefined(graph), regularity.irregular(graph, "outside", "breaks", "kinks")
        for curve in paired:
            places = [graph.variable() for _ in range(4)]  # three points, then the whole range
            inputs.append(places)
            if not is_curve(curve):
                outputs.append([graph.zero] * 8)
                continue
            copies = [graph.rebuild(curve, [t if arg is operand(curve) else arg for arg in curve.args]) for t in places]
            calculus = Differentiator(places)
            slopes = [calculus.gradient(copy)[k] for k, copy in enumerate(copies)]
            known = known_curvature(curve) != 0
            bend = graph.zero if known else calculus.gradient(slopes[3])[3]
            outputs.append([*copies[:3], *slopes[:3], bend, (undefined if known else rough)(copies[3])])
        *values, bends, troubles = map(list, zip(*outputs))
        self._tape = Tape([*zip(*inputs), data], _Curves(values[:3], values[3:], bends, troubles))

    def __call__(self, u: Interval, touch: Array, data: Array) -> Facets:
        points, found = jnp.stack([u.lo, touch, u.hi]), self._tape.intervals(u.lo, touch, u.hi, u, data)
        # From here on the curve is turned so that it is convex, or more convex than not.
        upright = stored(jnp.where(self._curvature == 0, found.bend.lo + found.bend.hi >= 0, self._curvature > 0))
        sign, trouble = jnp.where(upright, 1, -1).astype(points.dtype), found.trouble.hi > 0.5
        (lo, hi), slopes, bend = stored([choose(upright, part, Interval(-part.hi, -part.lo)) for part in found[:3]])
        width, eps, sag = u.hi - u.lo, 4 * epsilon(lo), jnp.maximum(-bend.lo, 0)
        slope, doubt = _middle(slopes)
        reach = jnp.maximum(points - u.lo, u.hi - points)
        loss = la.times(doubt, reach) + la.times(la.times(sag, reach), reach) / 2
        tangents = lo - slope * points - loss - eps * (jnp.abs(lo) + jnp.abs(slope * points) + loss)
        chord = stored(la.ratio(hi[2] - hi[0], width, width > 0, 0))
        bulge = la.times(la.times(sag, width), width) / 8
        ends = hi[::2] - chord * points[::2] + eps * (jnp.abs(hi[::2]) + jnp.abs(chord * points[::2]) + bulge)
        offset = jnp.concatenate([tangents, -(jnp.maximum(ends[0], ends[1]) + bulge)[None]])
        first = jnp.concatenate([slope, -chord[None]])
        return Facets(
            jnp.stack([sign, sign, sign, -sign]), first, jnp.zeros_like(first), jnp.where(trouble, -jnp.inf, offset)
        )


class _Opaque(NamedTuple):
    rough: Any
    value: Any  # at the centre
    gradient: Any


@with_tables
class MeanValueEnvelopes:
    """For each opaque operation w, a slope and a range with `w - slope . x` in that range."""

    def __init__(self, lifting: Lifting, variables: Sequence[Node], data: Sequence[Node], has_integers: bool) -> None:
        graph, calculus = variables[0].graph, Differentiator(variables)
        free = {variable: graph.datum() for variable in variables if has_integers}
        centre, rough = [graph.variable() for _ in variables], regularity.rough(graph, free)
        values = graph.substitute(lifting.opaque, dict(zip(variables, centre)))
        outputs = _Opaque(list(map(rough, lifting.opaque)), list(values), calculus.jacobian(lifting.opaque))
        self._tape = Tape([variables, centre, list(free.values()), data], outputs)

    def __call__(self, box: Interval, data: Array, integers: Array | None) -> tuple[Array, Interval]:
        centre, radius = stored(_middle(box))
        centre = jnp.clip(la.finite_or(centre, 0), *box)
        rough, value, gradient = self._tape.intervals(box, centre, bisect.free_sides(box, integers), data)
        slope, doubt = stored(_middle(gradient))
        shift, loss = la.total(slope * centre, 1), la.total(la.times(doubt, radius), 1)
        size = la.total(jnp.abs(slope * centre), 1) + loss + jnp.maximum(-value.lo, value.hi)
        loss += underflow(loss, 4 * len(centre) + 4)
        loss = jnp.where(rough.hi > 0.5, jnp.inf, loss + (len(centre) + 4) * epsilon(size) * size)
        return slope, Interval(value.lo - shift - loss, value.hi - shift + loss)
