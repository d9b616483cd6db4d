"""The rules of primitives that move entries, by fixed indices or by indices that depend on the variables."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure.graph import moves
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor import lookup
from jaxopt_global.enclosure.taylor.interpreter import Interpreter, Rule, as_function, checked, varies
from jaxopt_global.enclosure.taylor.model import Model, alike, in_each_column, moved, of_data
from jaxopt_global.enclosure.taylor.region import Entries
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn
from jaxopt_global.numerics import linalg as la

_COPIES = ("copy", "copy_p", "sharding_constraint", "pvary", "name", "optimization_barrier", "device_put")
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev")


def _alike(run: Interpreter, values: Sequence[Any]) -> list[Model]:
    return alike(run.basis, [run.model(value) for value in values], [value.shape for value in values])


def _move(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> list[Entries]:
    places = moves.INDEXED.get(eqn.primitive.name, range(len(operands)))
    models, avals = _alike(run, [operands[k] for k in places]), list(map(insides.type_of, eqn.outvars))
    moving, functions = (
        [operands[k] for k in places],
        [as_function(eqn, operands, places, k) for k in range(len(avals))],
    )
    return [run.image(moved(in_each_column(f), *models), aval, moving, f) for f, aval in zip(functions, avals)]


def _reshape(run: Interpreter, eqn: JaxprEqn, a: Entries) -> Entries:
    """Where broadcasting does the move, there is nothing to compute."""
    shape, axes = insides.shape_of(eqn.outvars[0]), eqn.params.get("broadcast_dimensions")
    if not a.layout or (axes is not None and tuple(axes) == tuple(range(len(shape) - len(axes), len(shape)))):
        return Entries(a.node, a.layout, shape, a.dtype)
    is_column = shape == (*a.shape, 1) and axes is not None and len(a.shape) not in axes
    return _move(run, eqn, a)[0]._replace(column_of=a if is_column else None)


def _indexed(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> Any:
    name = eqn.primitive.name
    if not moves.is_indexed(eqn):
        raise UnsupportedOperation(name, " with a function of its own")
    places = moves.INDEXED[name]
    if any(varies(value) for k, value in enumerate(operands) if k not in places):
        if len(places) > 1:
            raise UnsupportedOperation(name, " with an index that depends on the variables")
        return _look_up(run, eqn, *operands)
    if name != "scatter" and not _fills(eqn):
        return _move(run, eqn, *operands)
    table = _table(run, eqn, [operands[k] for k in places])
    positions = moves.sources(eqn, operands, places)
    found = lookup.picked(table, jnp.where(positions < 0, len(table.range.lo) - 1, positions)[..., None])

    def pick(*parts: Array) -> Array:
        entries = jnp.concatenate([part.ravel() for part in parts])
        return la.take(entries, jnp.where(positions < 0, len(entries) - 1, positions))

    aval = insides.type_of(eqn.outvars[0])
    filler = [np.array(moves.filler(eqn), aval.dtype)] if _fills(eqn) and aval.dtype.kind == "f" else []
    return run.image(found, aval, [*(operands[k] for k in places), *filler], pick)


def _fills(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "gather" and eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP


def _table(run: Interpreter, eqn: JaxprEqn, values: Sequence[Any]) -> Model:
    """All their entries in a row, and last what a gather gives out of range."""
    models, shapes = [run.model(value) for value in values], [value.shape for value in values]
    if _fills(eqn):
        filler, dtype = np.asarray(moves.filler(eqn)), run.basis.dtype
        if not np.isnan(filler):
            end = of_data(filler, dtype)
        elif insides.dtype_of(eqn.outvars[0]).kind == "f":  # NaN has no value, so any range will do
            end = Model(Interval(*jnp.zeros((2, 1), dtype)), None, jnp.bool(True), jnp.bool(True))
        else:
            end = Model(Interval(jnp.full(1, -INF, dtype), jnp.full(1, INF, dtype)))
        models, shapes = [*models, end], [*shapes, ()]
    return moved(
        lambda *parts: jnp.concatenate([a.reshape(-1, a.shape[-1]) for a in parts]), *alike(run.basis, models, shapes)
    )


def _look_up(run: Interpreter, eqn: JaxprEqn, source: Any, *indices: Any) -> Entries:
    """It stays in the graph if each entry has one index, so that it can be taken case by case."""
    shape, table = insides.shape_of(eqn.outvars[0]), _table(run, eqn, [source])
    given = [run.as_entries(index) for index in indices]
    column = given[0].column_of
    if column is not None and column.shape == shape:
        given = [column]
    else:
        given = [run.entries(run.model(index), index.shape, index.dtype) if index.layout else index for index in given]
    size, place = len(table.range.lo), in_each_column(lambda *at: moves.sources(eqn, [source, *at], (0,)))

    def read(*models: Model) -> Model:
        def end(side: int) -> Array:
            ends = (jnp.broadcast_to(m.range[side], (*e.shape, run.columns)) for m, e in zip(models, given))
            return place(*(a.astype(i.dtype).reshape(*i.shape, -1) for a, i in zip(ends, indices)))

        first, last = end(0), end(1)
        exact = functools.reduce(jnp.logical_and, [(lo == hi).all(range(lo.ndim - 1)) for (lo, hi), *_ in models])
        outside = (first < 0) | (last < 0)
        decided = jnp.where(outside, exact, first == last)
        first = jnp.where(outside, jnp.where(decided, size - 1, 0), first)
        found = lookup.in_reach(table, first, jnp.where(outside, size - 1, last), decided)
        return found if shape and math.prod(shape) != 1 else moved(lambda a: a.reshape(-1), found)

    layout = shape if math.prod(shape) != 1 else ()
    node = run.region.lookup(read, [index.node for index in given], layout, table.void is not None)
    return Entries(node, layout, shape, source.dtype)


_UNCHECKED: dict[str, Rule] = {
    **dict.fromkeys(moves.IN_NUMPY, _move),
    **dict.fromkeys(_COPIES, lambda run, eqn, *operands: list(operands)),
    **dict.fromkeys(_RESHAPES, _reshape),
    **dict.fromkeys(moves.INDEXED, _indexed),
}
RULES: dict[str, Rule] = {name: checked(rule) for name, rule in _UNCHECKED.items()}
