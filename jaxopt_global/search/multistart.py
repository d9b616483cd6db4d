"""Local descents from many points of a part's root box, a generation at a time. Starts are on the last axis."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import fused
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.function import Function
from jaxopt_global.core.integers import nearest, pinned
from jaxopt_global.enclosure import census
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Node, postorder
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.jaxpr.hoisting import hoisted
from jaxopt_global.local.descent import Effort, Slopes, descend
from jaxopt_global.numerics import linalg as la
from jaxopt_global.search.forest import Given
from jaxopt_global.search.part_data import PartData

STARTS = 32  # in a generation
GENERATIONS = 4  # in a round. The first half start anywhere, and the others near the best point of those before.
_WIDEST = 1e7  # on a wider side, starts are spread by their order of magnitude


class Point(NamedTuple):
    x: Array
    value: Array  # in plain floating point


class Multistart(abc.ABC):
    """A part's data must start with its root box."""

    _inequalities: Any
    _operations: Any  # about how many one start's slopes take

    @abc.abstractmethod
    def _slopes(self, x: Array, data: Array, shared: Any) -> Slopes: ...

    def __call__(
        self, given: Given, shared: Any, starts: Array, wanted: Array, may_relax: Array, seconds: Array
    ) -> Point:
        """Returns the best end of a descent from a `wanted` start, after about so many seconds at most.

        Integers stay as they are, unless it `may_relax` them.
        """
        (data, tol, integers), root = given, _root(given.data, len(starts))
        effort = Effort(self._operations, seconds if integers is None else seconds / 2)
        slopes = functools.partial(self._slopes, data=data, shared=shared)
        descents = functools.partial(descend, slopes, self._inequalities, tol=tol, effort=effort)
        if integers is None:
            x, values = descents(starts, wanted, root)
        else:
            x, values = _with_rounding(descents, starts, wanted, root, integers[:, None], may_relax)
        k = la.argmin(values)
        return Point(la.at(x, k, 1), la.at(values, k))


def _root(data: Array, size: int) -> Interval:
    return PartData.read(data[:, None], size).root


def _with_rounding(
    descents: Callable[..., Any], starts: Array, wanted: Array, root: Interval, integers: Array, may_relax: Array
) -> tuple[Array, Array]:
    """Every other start first descends as if all were continuous. Then each is rounded, ever more at random."""
    relaxes = may_relax & (np.arange(STARTS) % 2 == 1)
    chance = (_uniform(jnp.int32(0), starts.shape, starts.dtype) - 0.5) * np.linspace(
        0, 0.99, STARTS, dtype=starts.dtype
    )

    def one_pass(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        fixed = integers & (k > 0)
        x = jnp.where(fixed, nearest(last[0] + chance, root, integers), last[0])
        return descents(x, wanted & ((k > 0) | relaxes), pinned(root, x, fixed))

    return la.repeat(2, one_pass, (starts, starts[0]))


def generation(data: Array, record: Point, number: Array) -> Array:
    """Its starts. Near the record, a start draws some of its variables anew and shakes the others."""
    (lo, hi), n = _root(data, len(record.x)), len(record.x)
    place, lot, shake = _uniform(number, (3, n, STARTS), record.x.dtype)
    far, origin = jnp.sinh(10 * place - 5) / 2, jnp.clip(0, lo, hi)
    far = jnp.where(lo >= 0, jnp.abs(far), jnp.where(hi <= 0, -jnp.abs(far), far))
    anywhere = jnp.where(hi - lo < _WIDEST, lo + place * (hi - lo), origin + far)
    boldness = np.linspace(0.05, 0.5, STARTS, dtype=lo.dtype)
    best = record.x[:, None]
    near = jnp.where(lot < boldness, anywhere, best + (2 * shake - 1) * boldness**2 * (anywhere - best))
    hops = (number % GENERATIONS >= GENERATIONS // 2) & (record.value < jnp.inf)
    return jnp.clip(jnp.where(hops, near, anywhere), lo, hi)


def _uniform(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """In [0, 1), from a hash of each entry's position. It compiles far sooner than JAX's generators."""
    size = int(np.prod(shape))
    bits = (jnp.arange(size, dtype=jnp.uint32) + seed.astype(jnp.uint32) * size + 1) * np.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return (bits >> 8).astype(dtype).reshape(shape) / 2**24


@with_tables
class TapedMultistart(Multistart):
    """A part's data must end with the values of `data`."""

    def __init__(
        self, functions: Sequence[Node], inequalities: int, variables: Sequence[Node], data: Sequence[Node]
    ) -> None:
        self._inequalities, self._data = np.int32(inequalities), len(data)
        jacobian = Differentiator(variables).jacobian(functions)
        self._tape = Tape([variables, data], Slopes(list(functions), jacobian))
        self._operations = np.float32(len(postorder([*functions, *jacobian.flat])))

    def _slopes(self, x: Array, data: Array, shared: Any) -> Slopes:
        def evaluate(x: Array, data: Array) -> Slopes:
            return self._tape.points(x, jnp.broadcast_to(data[len(data) - self._data :, None], (self._data, STARTS)))

        return fused(evaluate)(x, data)


class ProgramMultistart(Multistart):
    """Descends by autodiff. What `shared` holds here must come last in the forest's own."""

    def __init__(self, functions: Sequence[Function], like: Array) -> None:
        def slopes(functions: Sequence[Function], x: Array) -> Slopes:
            def twice(x: Array) -> tuple[Array, Array]:
                return (jnp.concatenate([jnp.ravel(function(x)) for function in functions if function.size]),) * 2

            # A few variables are as cheap forward, and a loop of unknown length allows nothing else.
            jacobian, values = jax.jacfwd(twice, has_aux=True)(x)
            return Slopes(values, jacobian)

        self._inequalities, starts = functions[1].size, jax.ShapeDtypeStruct((len(like), STARTS), like.dtype)
        self._operations = np.float32(census.of_functions(functions).operations * (len(like) + 1))
        self.shared, self._evaluate = hoisted(jax.vmap(slopes, (None, -1), -1), functions, starts)

    def _slopes(self, x: Array, data: Array, shared: Any) -> Slopes:
        return self._evaluate(shared[-1], x)


def by_autodiff(functions: Sequence[Function], like: Array) -> ProgramMultistart | None:
    """Unless JAX has no forward derivative for them."""
    try:
        return ProgramMultistart(functions, like)
    except Exception:  # a custom rule may raise anything, and no bound needs it
        return None
