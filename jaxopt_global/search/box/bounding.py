"""What a tape must enclose for a box, and the lower bound that follows. A cell is (lower, upper, centre)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.poles import sharpened
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics.linalg import every, some
from jaxopt_global.numerics.loops import if_needed
from jaxopt_global.search.box import centred_forms


class Enclosed(NamedTuple):
    """Outputs of a tape. The first three are flags."""

    undefined: Any
    rough: Any
    kinked: Any
    natural: Any
    centre_value: Any
    centre_gradient: Any
    gradient: Any
    hessian: Any


class Known(NamedTuple):
    natural: Interval
    outside: Array  # the function is undefined on the whole box
    lipschitz: Array
    smooth: Array
    integers: Array | None = None


class Bounded(NamedTuple):
    bound: Array
    gradient: Interval  # the sharpest enclosure
    coupled: Interval
    step: Array  # Newton's, or NaN
    coarse: Array  # the box is still so wide that second-order bounds lose


def enclosed(
    objective: Node, variables: Sequence[Node], centre: Sequence[Node], free: regularity.Free = None
) -> Enclosed:
    graph, calculus = objective.graph, Differentiator(variables)
    gradient, undefined = calculus.gradient(objective), regularity.undefined(graph)(objective)
    rough, kinked = regularity.rough(graph, free)(objective), regularity.kinked(graph, free)(objective)
    value, *slope = graph.substitute([objective, *gradient], dict(zip(variables, centre)))
    (natural,) = sharpened([objective])
    return Enclosed(undefined, rough, kinked, natural, value, slope, gradient, calculus.hessian(objective))


def read(cells: Array, f: Enclosed, integers: Array | None = None) -> tuple[centred_forms.Taylor, Known]:
    lo, hi, centre = jnp.split(cells, 3)
    t = centred_forms.Taylor(Interval(lo, hi), centre, f.centre_value, f.centre_gradient, f.gradient, f.hessian)
    return t, Known(f.natural, f.undefined.lo > 0.5, f.rough.hi < 0.5, f.rough.hi + f.kinked.hi < 0.5, integers)


def bound(t: centred_forms.Taylor, known: Known, rarely_convex: bool = False) -> Bounded:
    coupled = centred_forms.coupled_slope(t)
    t = t._replace(gradient=centred_forms.sharpest_gradient(t, coupled, known.smooth))
    convex, step = (_if_any_is_convex if rarely_convex else centred_forms.convex_bound_and_step)(t)
    first = jnp.maximum(known.natural.lo, jnp.where(known.lipschitz, centred_forms.mean_value_bound(t), -jnp.inf))
    second = jnp.where(known.smooth, jnp.maximum(convex, centred_forms.separable_bound(t)), -jnp.inf)
    first, second = stored((first, second))
    return Bounded(
        jnp.maximum(first, second), t.gradient, coupled, jnp.where(known.smooth, step, jnp.nan), first > second
    )


def _if_any_is_convex(t: centred_forms.Taylor) -> tuple[Array, Array]:
    may_be = every((centred_forms.diagonal_range(t.hessian).lo > 0) | (t.box.lo == t.box.hi))
    nothing = jnp.full_like(t.value.lo, -jnp.inf), jnp.full_like(t.centre, jnp.nan)
    return if_needed(some(may_be), lambda: centred_forms.convex_bound_and_step(t), lambda: nothing)
