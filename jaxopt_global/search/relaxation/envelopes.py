"""Linear inequalities that enclose each nonlinear operation over a box. Nodes are on the last axis."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.curvature import known_curvature
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.fusing import stored
from jaxopt_global.kernels.precision import epsilon
from jaxopt_global.search.relaxation.lifting import Lifting, operand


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


class CurveEnvelopes:
    """Three tangents and a secant for each curve. Where it bends both ways, they move by its worst curvature."""

    def __init__(self, curves: Sequence[Node], data: Sequence[Node]) -> None:
        graph = curves[0].graph
        self._curvature = np.array([known_curvature(curve) for curve in curves])[:, None]
        inputs, outputs = [], []
        undefined, rough = regularity.undefined(graph), regularity.irregular(graph, "outside", "breaks", "kinks")
        for curve in curves:
            places = [graph.variable() for _ in range(4)]  # three points, then the whole range
            copies = [graph.rebuild(curve, [t if arg is operand(curve) else arg for arg in curve.args]) for t in places]
            calculus = Differentiator(places)
            slopes = [calculus.gradient(copy)[k] for k, copy in enumerate(copies)]
            known = known_curvature(curve) != 0
            bend = graph.zero if known else calculus.gradient(slopes[3])[3]
            inputs.append(places)
            outputs.append([*copies[:3], *slopes[:3], bend, (undefined if known else rough)(copies[3])])
        self._tape = Tape([*np.array(inputs, object).T.flat, *data], list(np.array(outputs, object).T.flat))

    def __call__(self, u: Interval, touch: Array, data: Array) -> Facets:
        points = jnp.stack([u.lo, touch, u.hi])
        flat = points.reshape(-1, points.shape[-1])
        rows = self._tape.intervals(jnp.concatenate([flat, u.lo, data]), jnp.concatenate([flat, u.hi, data]))
        lo, hi = (end.reshape(8, *u.lo.shape) for end in rows)
        # From here on the curve is turned so that it is convex, or more convex than not.
        upright = stored(jnp.where(self._curvature == 0, lo[6] + hi[6] >= 0, self._curvature > 0))
        sign, trouble = jnp.where(upright, 1, -1).astype(lo.dtype), hi[7] > 0.5
        lo, hi = stored((jnp.where(upright, lo, -hi), jnp.where(upright, hi, -lo)))
        width, eps = u.hi - u.lo, 4 * epsilon(lo)
        slope, doubt = _middle(Interval(lo[3:6], hi[3:6]))
        reach = jnp.maximum(points - u.lo, u.hi - points)
        loss = la.times(doubt, reach) + la.times(jnp.maximum(-lo[6], 0), reach * reach / 2)
        tangents = lo[:3] - slope * points - loss - eps * (jnp.abs(lo[:3]) + jnp.abs(slope * points) + loss)
        chord = stored(la.ratio(hi[2] - hi[0], width, width > 0, 0))
        bulge = la.times(jnp.maximum(-lo[6], 0), width * width / 8)
        ends = hi[:3:2] - chord * points[::2] + eps * (jnp.abs(hi[:3:2]) + jnp.abs(chord * points[::2]) + bulge)
        offset = jnp.concatenate([tangents, -(jnp.maximum(ends[0], ends[1]) + bulge)[None]])
        first = jnp.concatenate([slope, -chord[None]])
        return Facets(
            jnp.stack([sign, sign, sign, -sign]), first, jnp.zeros_like(first), jnp.where(trouble, -jnp.inf, offset)
        )


class MeanValueEnvelopes:
    """For each opaque operation w, a slope and a range with `w - slope . x` in that range."""

    def __init__(self, lifting: Lifting, variables: Sequence[Node], data: Sequence[Node]) -> None:
        graph, calculus = variables[0].graph, Differentiator(variables)
        centre, rough = [graph.variable() for _ in variables], regularity.rough(graph)
        values = graph.substitute(lifting.opaque, dict(zip(variables, centre)))
        outputs = [
            node for w, value in zip(lifting.opaque, values) for node in (rough(w), value, *calculus.gradient(w))
        ]
        self._tape = Tape([*variables, *centre, *data], outputs)

    def __call__(self, box: Interval, data: Array) -> tuple[Array, Interval]:
        centre, radius = stored(_middle(box))
        centre = jnp.clip(la.finite_or(centre, 0), *box)
        rows = self._tape.intervals(jnp.concatenate([box.lo, centre, data]), jnp.concatenate([box.hi, centre, data]))
        lo, hi = (end.reshape(-1, 2 + len(centre), centre.shape[-1]) for end in rows)
        slope, doubt = stored(_middle(Interval(lo[:, 2:], hi[:, 2:])))
        shift, loss = la.total(slope * centre, 1), la.total(la.times(doubt, radius), 1)
        size = la.total(jnp.abs(slope * centre), 1) + loss + jnp.maximum(-lo[:, 1], hi[:, 1])
        loss = jnp.where(hi[:, 0] > 0.5, jnp.inf, loss + (len(centre) + 4) * epsilon(size) * size)
        return slope, Interval(lo[:, 1] - shift - loss, hi[:, 1] - shift + loss)
