"""Back substitution, after Zhang et al. (2018) and Singh et al. (2019).

A model has one remainder for each entry, so k linear maps multiply it by the absolute values of all their matrices.
But each step of a program lies between two lines in its operands. A pass takes a weighted sum of results back through
those lines to the variables, and the remainders meet only the product of the matrices, in which terms cancel.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import as_routine, computed_once
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.nodes import postorder
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.taylor import rows
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.lines import Lines, magnitude
from jaxopt_global.enclosure.taylor.model import (
    Model,
    filled,
    in_each_column,
    padded,
    tightened,
    with_all_parts,
    with_rows,
)
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import underflow

_MOST_REFINED = 512  # entries of an array, each of which takes two rows
_FEW_ADDITIONS = 64
_MOST_LAYERS = 8  # that one pass goes back through, so that the work grows only linearly with the depth


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """Holds an array that a program computes. If it has no `lines`, a pass ends at its model."""

    shape: tuple[int, ...]
    model: Model
    operands: tuple["Step", ...] = ()
    lines: Lines | None = None
    transposed: Callable[[Array], Sequence[Array]] | None = None  # of a linear map, which the lines then follow
    is_curved: bool = False  # it follows a step that is not linear
    layers: int = 0  # the matrix products before it that acted on curved values
    is_zero: bool = False


class Planes(NamedTuple):
    """Each row is at least `level` plus the monomials times their `slopes`, wherever all those are finite."""

    level: Array
    slopes: Array
    blame: Array  # how much each variable adds to the gaps between the lines, as `rows.blame` lays it out


def linear_step(
    basis: Basis, operands: Sequence[tuple[Step, tuple[int, ...]]], apply: Any, magnify: Any, model: Model, shape: Any
) -> Step:
    """Returns the step of a linear map.

    Args:
        basis: of the models.
        operands: each with the shape in which the map takes it.
        apply: the map, on the entries of one column.
        magnify: applies absolute values that are at least those of its matrix.
        model: of the result.
        shape: of the result's step. It has as many entries as the map gives.
    """
    steps, shapes = zip(*operands)
    columns = max(step.model.columns for step in steps)
    sizes = [jnp.broadcast_to(magnitude(step.model), (*own, columns)) for step, own in operands]
    size, zero = in_each_column(magnify)(*sizes), jnp.zeros((), basis.dtype)
    given = size.shape[:-1]
    # The weights of an operand that was broadcast are added up too, which the result's own entries do not allow for.
    size *= 1 + sum(math.prod(own) for step, own in operands if step.shape != own) / _FEW_ADDITIONS

    def transposed(weights: Array) -> list[Array]:
        _, backward = jax.vjp(apply, *(jnp.zeros(own, basis.dtype) for own in shapes))
        results = jax.vmap(backward)(weights.reshape(-1, *given))
        return [result.reshape(*weights.shape[:2], *own) for result, own in zip(results, shapes)]

    lines = Lines((1.0,), (1.0,), Interval(zero, zero), size.reshape(*shape, columns))
    return Step(shape, model, steps, lines, transposed, *inherited(steps))


def inherited(operands: Sequence[Step]) -> tuple[bool, int]:
    """Returns whether a linear function of those steps is curved, and its layers."""
    return any(step.is_curved for step in operands), max(step.layers for step in operands)


def planes(basis: Basis, seeds: Sequence[tuple[Step, Any]], points: Any = None, blamed: int = 0) -> Planes:
    """Bounds weighted sums of entries from below.

    Args:
        basis: of the models.
        seeds: steps, each with weights for its entries in every row.
        points: in each row, the point of the cube at which its tangents are to fit. By default it is the middle.
        blamed: how many of the last rows get a `blame`.

    Returns:
        The planes, with an axis of rows before that of the columns.
    """
    lowest_layer = max(step.layers for step, _ in seeds) - _MOST_LAYERS

    def is_end(step: Any) -> bool:
        return step.lines is None or step.layers < lowest_layer

    def operands(step: Any) -> Any:
        return () if is_end(step) else step.operands

    roots: Any = [step for step, _ in seeds]
    steps: Any = postorder(roots, operands=operands)
    total, arrived = _Total(basis, steps, len(seeds), blamed), collections.defaultdict[Step, list[Array]](list)

    def arrive(step: Step, weights: Array) -> None:
        if is_end(step):
            total.add_model(step, weights)
        else:
            arrived[step].append(weights)

    for step, weights in seeds:
        arrive(step, jnp.asarray(weights)[None])
    for step in (step for step in reversed(steps) if not is_end(step)):
        weights = rows.gathered(step.shape, arrived.pop(step))
        total.add_lines(step, weights)
        parts = step.transposed(weights) if step.transposed else rows.along(step.lines, points, weights)
        for operand, part in zip(step.operands, parts):
            if not operand.is_zero:
                arrive(operand, part)
    return total.planes()


class _Total:
    """Gathers what the steps of a pass leave behind, with all that rounding can take from it.

    A weight is rounded as it is multiplied, and again as it is added to others, so each step widens its offset by a
    share of its products. Offsets of the same entries and weights are added up first, as the smaller arrays.
    """

    def __init__(self, basis: Basis, steps: Sequence[Step], seeds: int, blamed: int) -> None:
        self._basis, self._blamed, self._steps = basis, blamed, steps
        arrivals = seeds + sum(1 + len(step.operands) for step in steps)
        self._additions = max(_FEW_ADDITIONS, 2 ** arrivals.bit_length())  # few values, so that passes share routines
        self._offsets: dict[Any, tuple[Array, list[tuple[Interval, Array]]]] = {}
        self._terms: list[Array] = []
        self._blames: list[Array] = []

    def add_lines(self, step: Step, weights: Array) -> None:
        assert step.lines
        self._add(weights, step.lines.offset, step.lines.size, step.lines.terms)
        if self._blamed and not step.lines.is_exact:
            self._blame(step, weights, step.lines.offset, [operand.model for operand in step.operands])

    def add_model(self, step: Step, weights: Array) -> None:
        """Entries that share a model need not share a value, so the weights keep the shape that they came in."""
        offset, size, p = step.model.range, magnitude(step.model), step.model.polynomial
        if p is not None:
            offset, size = Interval(p.centre - p.radius, p.centre + p.radius), p.size
        self._add(weights, offset, size, p and p.terms)
        if self._blamed and step.is_curved:
            self._blame(step, weights, offset, [])

    def _add(self, weights: Array, offset: Interval, size: Array, terms: Array | None) -> None:
        if terms is not None:
            self._terms.append(with_rows(rows.sums_of_terms(weights, terms), self._basis.count(self._basis.degree)))
        entries = jnp.broadcast_shapes(weights.shape[2:], size.shape[:-1])  # a reduction has more than its weights
        self._offsets.setdefault((id(weights), entries), (weights, []))[1].append((offset, size))

    def _blame(self, step: Step, weights: Array, offset: Interval, operands: Sequence[Model]) -> None:
        polynomials = [model.expanded for model in operands if model.degree]
        self._blames.append(rows.blame((self._basis, self._blamed), weights, offset, step.model.range, polynomials))

    def _underflow(self) -> Array:
        """A weight that is flushed to zero loses its product with an entry. An infinite entry shows in a size."""
        sizes: dict[tuple[int, ...], Any] = collections.defaultdict(int)
        for step in self._steps:
            size = jnp.atleast_1d(la.finite_or(magnitude(step.model), 0))
            sizes[size.shape[:-1]] += size
        largest: Any = sum(la.largest(size.reshape(-1, size.shape[-1])) for size in sizes.values())
        entries = self._basis.count(self._basis.degree) + max(math.prod(step.shape) for step in self._steps)
        return underflow(largest, 8 * (self._additions * entries) ** 2) * (1 + largest)

    def planes(self) -> Planes:
        levels = (rows.level(self._additions, *pair) for pair in self._offsets.values())
        level = sum(levels, -self._underflow()[:, None])
        slopes = sum(self._terms, jnp.zeros((self._basis.count(self._basis.degree), *level.shape), level.dtype))
        blame = sum(self._blames, jnp.zeros((len(slopes) + 1, len(level), self._blamed + 1), level.dtype))
        return Planes(*(jnp.swapaxes(a, -1, -2) for a in (jnp.broadcast_to(level, slopes.shape[1:]), slopes, blame)))


def refined(basis: Basis, step: Step) -> Model:
    """Returns the model of a step, narrowed by a pass for both sides of each entry."""
    count = math.prod(step.shape)
    if not step.is_curved or step.lines is None or count > _MOST_REFINED:
        return step.model
    signs = jnp.concatenate([unit := jnp.eye(count, dtype=basis.dtype), -unit])
    level, slopes, _ = planes(basis, [(step, signs.reshape(2 * count, *step.shape))])
    columns = max(level.shape[-1], step.model.columns)
    model = filled(basis, step.model, step.shape, columns, [with_all_parts(basis.degree)])
    sides = level.reshape(shape := (2, *step.shape, level.shape[-1])), slopes.reshape(len(slopes), *shape)
    return _between(basis, model._replace(doubt=None, void=None), *sides)._replace(doubt=model.doubt, void=model.void)


@as_routine
def _between(basis: Basis, model: Model, levels: Array, slopes: Array) -> Model:
    """Takes the planes under the entries, and then those under their negatives."""
    spans = la.total(jnp.abs(slopes))
    rounding = iv.pad(jnp.abs(levels) + spans, len(slopes) + 4)
    least = la.finite_or(levels - spans - rounding, -INF)
    reach = iv.meet(model.range, iv.between(least[0], -least[1]))
    if model.polynomial is None:
        return Model(reach)
    apart = la.total(jnp.abs(slopes[:, 0] + slopes[:, 1])) - levels[0] - levels[1]
    radius, old = padded(basis, jnp.abs(apart) / 2 + rounding[0] + rounding[1]), model.polynomial
    is_better = computed_once(~(radius >= old.radius) & (radius < INF))
    centre, terms = (levels[0] - levels[1]) / 2, (slopes[:, 0] - slopes[:, 1]) / 2
    pairs = (centre, old.centre), (terms, old.terms), (radius, old.radius)
    return tightened(basis, reach, *(jnp.where(is_better, new, former) for new, former in pairs))
