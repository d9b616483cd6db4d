"""A lower and an upper line for each elementwise step, as functions of its operands on their ranges.

Arrays end with an axis of columns, as those of a model do.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import as_routine, computed_once, stored
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.rules import RULES
from jaxopt_global.enclosure.taylor import arithmetic, operations
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, Polynomial, constant, moved, padded, with_rank, with_rows
from jaxopt_global.numerics import linalg as la


class Lines(NamedTuple):
    """A result lies between `sum(lower * operands) + offset.lo` and `sum(upper * operands) + offset.hi`.

    Each slope may have been rounded once. At a kink every tangent is a line, and `Kink` offers the others.
    """

    lower: tuple[Any, ...]
    upper: tuple[Any, ...]
    offset: Interval
    size: Array  # at least the sum of the absolute products, on either line
    kink: "Kink | Ridge | None" = None
    terms: Array | None = None  # of a polynomial in the variables that is added to both lines

    @property
    def is_exact(self) -> bool:
        """Says whether both lines are one, with plain numbers for its slopes."""
        return isinstance(self.lower[0], float)


Slopes = Sequence[tuple[Array, Array]]  # the lower and the upper one in each operand


class Kink(NamedTuple):
    """Holds what decides which tangent of a maximum, a minimum or an absolute value suits a point of the box."""

    heights: Array  # by which the first operand leads, in the middle of the box
    slopes: Array  # of those heights
    is_convex: Array  # the kink may lie in the box, and its tangent is the lower line
    is_concave: Array  # likewise, the upper line

    def tangents(self, heights: Array, usual: Slopes, laid_out: Callable[[Array], Array]) -> Slopes:
        """Returns the slopes that suit those heights. All arrays are `laid_out` as the weights of a pass are."""
        first = computed_once(heights > 0).astype(heights.dtype)
        tangents = (first, 1 - first) if len(usual) == 2 else (2 * first - 1,)
        is_convex, is_concave = map(laid_out, self[2:])
        return [(jnp.where(is_convex, t, a), jnp.where(is_concave, t, b)) for t, (a, b) in zip(tangents, usual)]


class Ridge(NamedTuple):
    """Holds the same for the maximum along the first axis."""

    heights: Array  # `-inf` for an entry that is never the greatest
    slopes: Array

    def tangents(self, heights: Array, usual: Slopes, _: Any) -> Slopes:
        return [(_first_greatest(heights, 2), usual[0][1])]


def _first_greatest(values: Array, axis: int) -> Array:
    winner = computed_once(jnp.expand_dims(lax.argmax(values, axis, np.int32), axis))
    return (lax.broadcasted_iota(np.int32, values.shape, axis) == winner).astype(values.dtype)


def magnitude(model: Model) -> Array:
    return iv.absolute(model.range).hi


def linear_terms(basis: Basis, model: Model) -> Array:
    """Returns the model's slope in each variable, as a guess: whatever is not finite counts as zero."""
    if not model.degree:
        return jnp.zeros((basis.variables, 1), basis.dtype)
    return la.finite_or(model.expanded.terms[: basis.variables], 0)


def of_node(basis: Basis, node: Node, models: Sequence[Model], own: Model) -> tuple[Any, ...]:
    """Finds the lines of an operation.

    Args:
        basis: of the models.
        node: the operation.
        models: of its operands.
        own: the model of its result, which is in doubt wherever an operand is.

    Returns:
        The places of the operands that the lines read, and the `Lines`. Without any, it is `((), None)`.
    """
    everything, zero = tuple(range(len(models))), jnp.zeros((), basis.dtype)
    match node.op:
        case "sum":
            weights = tuple(map(iv.to_float, node.consts[1:]))
            size = sum((abs(weight) * magnitude(model) for weight, model in zip(weights, models)), zero)
            return everything, Lines(weights, weights, operations.natural(basis.dtype, "const", node.consts, ()), size)
        case "held" | "meet":
            return (0,), Lines((1.0,), (1.0,), Interval(zero, zero), magnitude(models[0]))
        case "max" | "min":
            return everything, _of_extreme((basis, 1 if node.op == "max" else -1), *models)
        case "abs":
            return everything, _of_absolute(basis, *models)
        case "select":
            return (1, 2), _of_choice(basis, models, own.range, own.doubt)
        case op if op in RULES and RULES[op].slopes is not None and op not in operations.CHEAP:
            varying = tuple(bool(arg.degree) for arg in node.args)
            is_linear = op == "mul" and not all(varying)
            if basis.degree < 2 or is_linear or not any(model.degree for model in models):  # the ranges are enough
                basis, models = Basis(0, 0, basis.dtype), [Model(model.range) for model in models]
            lines = _of_smooth((basis, op, node.consts, varying), models)
            return tuple(k for k in everything if varying[k]), lines
    return (), None


def _chord(basis: Basis, lead: Interval) -> tuple[Array, Array]:
    """Returns `share` and `excess`, so that `max(a, b) <= share * a + (1 - share) * b + excess` on `lead = a - b`."""
    share = jnp.clip(la.finite_or(lead.hi / (lead.hi - lead.lo), 0.5), 0, 1)
    share = computed_once(jnp.where(lead.lo >= 0, 1, jnp.where(lead.hi <= 0, 0, share)))
    return share, padded(basis, jnp.maximum(la.times(1 - share, lead.hi), la.times(share, -lead.lo)))


def _kink(basis: Basis, lead: Model, sign: int) -> tuple[Array, Kink]:
    """Returns the first operand's share in the tangent at the middle of the lead's range, and the other tangents."""
    (lo, hi), middle = lead.range, constant(lead.range).centre
    first = computed_once(jnp.where(lo >= 0, True, (hi > 0) & (middle > 0))).astype(basis.dtype)
    is_open = computed_once((lo < 0) & (hi > 0))
    return first, Kink(middle, linear_terms(basis, lead), is_open & (sign > 0), is_open & (sign < 0))


def _size_of_two(a: Model, b: Model, reads_first: Array, reads_second: Array) -> Array:
    return jnp.where(reads_first, magnitude(a), 0) + jnp.where(reads_second, magnitude(b), 0)


@as_routine
def _of_extreme(setting: tuple[Basis, int], a: Model, b: Model) -> Lines:
    basis, sign = setting
    lead = stored(arithmetic.difference(basis, *(a, b)[::sign]))
    (share, excess), (first, kink) = _chord(basis, lead.range), _kink(basis, lead, sign)
    size = _size_of_two(a, b, (lead.range.hi > 0) | (lead.range.lo >= 0), lead.range.lo < 0)
    tangent, chord, offset = (first, 1 - first), (share, 1 - share), Interval(jnp.zeros_like(excess), excess)
    if sign > 0:
        return Lines(tangent, chord, offset, size, kink)
    return Lines(chord, tangent, iv.negate(offset), size, kink)


@as_routine
def _of_absolute(basis: Basis, a: Model) -> Lines:
    (share, excess), (first, kink) = _chord(basis, a.range), _kink(basis, a, 1)
    return Lines((2 * first - 1,), (2 * share - 1,), Interval(jnp.zeros_like(excess), 2 * excess), magnitude(a), kink)


@as_routine
def _of_choice(basis: Basis, operands: Sequence[Model], own: Interval, doubt: Array | None) -> Lines:
    """An open choice lies between the minimum and the maximum of its branches, unless one of them may be NaN."""
    condition, a, b = operands
    is_first, is_second = condition.range.lo > 0.5, condition.range.hi < 0.5
    is_open = ~is_first & ~is_second
    is_flat = computed_once(is_open & (False if doubt is None else doubt))
    share, excess = _chord(basis, stored(arithmetic.difference(basis, a, b).range))

    def slopes(if_open: Array) -> tuple[Array, Array]:
        first = jnp.where(is_open, if_open, is_first)
        return jnp.where(is_flat, 0, first), jnp.where(is_flat, 0, 1 - first)

    excess = jnp.where(is_open, excess, 0)
    offset = Interval(jnp.where(is_flat, own.lo, -excess), jnp.where(is_flat, own.hi, excess))
    size = _size_of_two(a, b, ~is_second & ~is_flat, ~is_first & ~is_flat)
    return Lines(slopes(1 - share), slopes(share), offset, size)


@as_routine
def _of_smooth(setting: tuple[Basis, str, Any, tuple[bool, ...]], models: Sequence[Model]) -> Lines:
    """Both lines come from the operation's own rule, with a symbol for the remainder of each operand that varies.

    A symbol's coefficient gives the slope, and whatever else the rule computes is the offset.
    """
    outer, op, consts, varying = setting
    degree, moving = max(outer.degree, 1), [k for k, varies in enumerate(varying) if varies]
    basis = Basis(outer.variables, degree, outer.dtype, len(moving), degree)
    places = [basis.position((outer.variables + k,)) for k in range(len(moving))]
    operands, parts = list(models), [computed_once(models[k].expanded) for k in moving]
    for k, place, part in zip(moving, places, parts):
        operands[k] = Model(models[k].range, _with_symbol(outer, basis, place, part))
    found = stored(operations.apply_op(basis, op, consts, varying, operands)).expanded
    centre, radius, size, slopes = found.centre, found.radius, found.size, []
    nothing = jnp.zeros((basis.count(degree), 1), outer.dtype)
    terms: Any = with_rows(found.terms, len(nothing)) if found.degree else nothing
    coefficients = [terms[place] for place in places]
    for k, coefficient, part in zip(moving, coefficients, parts):
        slopes.append(slope := computed_once(la.finite_or(coefficient / part.radius, 0)))
        centre -= la.times(slope, part.centre)
        radius += jnp.abs(coefficient - la.times(slope, part.radius))
        size += la.times(jnp.abs(slope), magnitude(models[k]) + part.size)
        rank = max(terms.ndim, slope.ndim + 1) - 1
        terms = with_rank(terms, rank) - la.times(slope, with_rank(operands[k].expanded.terms, rank))
    radius = padded(basis, radius + 4 * basis.eps * size)
    terms = la.take(terms, jnp.array(list(map(basis.position, outer.positions)))) if outer.degree else None
    return Lines(tuple(slopes), tuple(slopes), iv.between(centre - radius, centre + radius), size, terms=terms)


def _with_symbol(outer: Basis, basis: Basis, place: int, p: Polynomial) -> Polynomial:
    """Returns a polynomial in the larger basis, in which the symbol at that place stands for the remainder."""
    span, known = la.finite_or(p.radius, 0), dict(zip(outer.positions, () if p.terms is None else p.terms))
    rows = [span if k == place else known.get(monomial, 0 * span) for k, monomial in enumerate(basis.positions)]
    sizes = [*p.sizes, *[0 * span] * (basis.degree - p.degree)]
    sizes[-1] = iv.up(sizes[-1] + span, 1)
    radius = jnp.where(p.radius < INF, 0 * span, INF)
    return Polynomial(p.centre, jnp.stack(jnp.broadcast_arrays(*rows)), tuple(sizes), radius)


@as_routine
def of_greatest(basis: Basis, model: Model) -> Lines:
    """Returns the lines of the maximum along the first axis. They hold only when they are summed along it.

    Any one entry is a lower line. The upper one is the same entry, plus what any other can lead it by.
    """
    lo, hi = model.range
    may_win = computed_once(hi >= la.largest(lo))
    heights = jnp.where(may_win, constant(model.range).centre, -np.inf)
    chosen = _first_greatest(heights, 0)
    best = moved(lambda a: la.total(jnp.where(chosen > 0, a, 0)), model)
    leads = jnp.where(may_win & (chosen == 0), arithmetic.difference(basis, model, best).range.hi, 0)
    excess = jnp.where(chosen > 0, jnp.maximum(la.largest(leads), 0), 0)
    size = jnp.where(may_win | (chosen > 0), magnitude(model), 0)
    ridge = Ridge(heights, linear_terms(basis, model))
    return Lines((chosen,), (chosen,), Interval(jnp.zeros_like(excess), excess), size, ridge)
