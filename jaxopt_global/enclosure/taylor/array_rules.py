"""The rules of primitives that move, add up or choose among the entries of arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxopt_global.enclosure import formulas
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph import moves
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor import linear, lookup
from jaxopt_global.enclosure.taylor.interpreter import Interpreter, Rule, varies
from jaxopt_global.enclosure.taylor.model import Model, alike, in_each_lane, moved, of_data
from jaxopt_global.enclosure.taylor.region import Entries
from jaxopt_global.enclosure.understood import BITWISE_OR_TRUNCATING, check
from jaxopt_global.kernels import compat

_COPIES = ("copy", "copy_p", "sharding_constraint", "pvary", "name", "optimization_barrier", "device_put")
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev")
_BLOCK = 32  # a sum that would round too coarsely is taken in blocks of this length
_COARSE = 1e-5


def checked(rule: Rule) -> Rule:
    """For a primitive whose parameters and types `understood` describes."""

    @functools.wraps(rule)
    def checking(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> Any:
        check(eqn, complex_too=True)
        return rule(run, eqn, *operands)

    return checking


def _shape(eqn: JaxprEqn) -> tuple[int, ...]:
    return compat.shape_of(eqn.outvars[0])


def _alike(run: Interpreter, values: Sequence[Any]) -> list[Model]:
    return alike(run.basis, [run.model(value) for value in values], [value.shape for value in values])


def _with(eqn: JaxprEqn, operands: Sequence[Any], places: Sequence[int], result: int = 0) -> Callable[..., Array]:
    """The primitive as a function of the operands at those places."""
    return lambda *given: compat.bind(eqn, list((dict(enumerate(operands)) | dict(zip(places, given))).values()))[
        result
    ]


def _move(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> list[Entries]:
    places = moves.INDEXED.get(eqn.primitive.name, range(len(operands)))
    models, avals = _alike(run, [operands[k] for k in places]), list(map(compat.type_of, eqn.outvars))
    results = (moved(in_each_lane(_with(eqn, operands, places, k)), *models) for k in range(len(avals)))
    return [run.entries(model, aval.shape, aval.dtype) for model, aval in zip(results, avals)]


def _reshape(run: Interpreter, eqn: JaxprEqn, a: Entries) -> Entries:
    """Where broadcasting does the move, there is nothing to compute."""
    shape, axes = _shape(eqn), eqn.params.get("broadcast_dimensions")
    if not a.layout or (axes is not None and tuple(axes) == tuple(range(len(shape) - len(axes), len(shape)))):
        return Entries(a.node, a.layout, shape, a.dtype)
    is_column = shape == (*a.shape, 1) and eqn.primitive.name == "broadcast_in_dim" and len(a.shape) not in axes  # type: ignore[operator]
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
    return run.entries(found, _shape(eqn), compat.dtype_of(eqn.outvars[0]))


def _fills(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "gather" and eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP


def _table(run: Interpreter, eqn: JaxprEqn, values: Sequence[Any]) -> Model:
    """All their entries in a row, and last what a gather gives out of range."""
    models, shapes = [run.model(value) for value in values], [value.shape for value in values]
    if _fills(eqn):
        filler, dtype = np.asarray(moves.filler(eqn)), run.basis.dtype
        if not np.isnan(filler):
            end = of_data(filler, dtype)
        elif compat.dtype_of(eqn.outvars[0]).kind == "f":  # NaN has no value, so any range will do
            end = Model(Interval(*jnp.zeros((2, 1), dtype)), None, jnp.bool(True), jnp.bool(True))
        else:
            end = Model(Interval(jnp.full(1, -INF, dtype), jnp.full(1, INF, dtype)))
        models, shapes = [*models, end], [*shapes, ()]
    return moved(
        lambda *parts: jnp.concatenate([a.reshape(-1, a.shape[-1]) for a in parts]), *alike(run.basis, models, shapes)
    )


def _look_up(run: Interpreter, eqn: JaxprEqn, source: Any, *indices: Any) -> Entries:
    """It stays in the graph if each entry has one index, so that it can be taken case by case."""
    shape, table, given = _shape(eqn), _table(run, eqn, [source]), [run.as_entries(index) for index in indices]
    column = given[0].column_of
    if column is not None and column.shape == shape:
        given = [column]
    else:
        given = [run.entries(run.model(index), index.shape, index.dtype) if index.layout else index for index in given]
    size, place = len(table.range.lo), in_each_lane(lambda *at: moves.sources(eqn, [source, *at], (0,)))

    def read(*models: Model) -> Model:
        def end(side: int) -> Array:
            ends = (jnp.broadcast_to(m.range[side], (*e.shape, run.lanes)) for m, e in zip(models, given))
            return place(*(a.astype(i.dtype).reshape(*i.shape, -1) for a, i in zip(ends, indices)))

        first, last = end(0), end(1)
        exact = functools.reduce(jnp.logical_and, [(lo == hi).all(range(lo.ndim - 1)) for (lo, hi), *_ in models])
        outside = (first < 0) | (last < 0)
        decided = jnp.where(outside, exact, first == last)
        first = jnp.where(outside, jnp.where(decided, size - 1, 0), first)
        found = lookup.in_reach(table, first, jnp.where(outside, size - 1, last), decided)
        return found if shape and math.prod(shape) != 1 else moved(lambda a: a.reshape(-1), found)

    node = run.region.lookup(read, [index.node for index in given], table.void is not None)
    return Entries(node, shape if math.prod(shape) != 1 else (), shape, source.dtype)


def _sum(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> Entries:
    """Any primitive that only adds entries."""
    name, a = eqn.primitive.name, operands[0]
    if name == "scatter-add":
        base, indices, updates = operands
        if varies(indices):
            raise UnsupportedOperation(name, " with an index that depends on the variables")
        if base.dtype.kind != "f":
            raise UnsupportedOperation(name, f" on {base.dtype}")
        settings = {key: eqn.params[key] for key in ("dimension_numbers", "mode")}

        def spread(a: Array) -> Array:
            return lax.scatter_add(jnp.zeros(base.shape, a.dtype), indices, a, **settings)

        added = run.result(eqn, linear.summed(run.basis, run.model(updates), spread, updates.size))
        return run.call(jnp.add, base, added)
    axes = eqn.params.get("axes", [eqn.params.get("axis")])
    length = math.prod(eqn.params["window_dimensions"] if "window" in name else [a.shape[k] for k in axes])
    if name == "reduce_sum" and a.dtype.kind == "f" and length > _BLOCK and length * run.basis.eps > _COARSE:
        return run.call(lambda a: _in_blocks(_gathered(a, axes)).sum(0).sum(0), a)
    return run.result(eqn, linear.summed(run.basis, run.model(a), _with(eqn, operands, (0,)), length))


def _gathered(a: Array, axes: Sequence[int]) -> Array:
    """With those axes as the first one."""
    a = jnp.moveaxis(a, axes, range(len(axes)))
    return a.reshape(math.prod(a.shape[: len(axes)]), *a.shape[len(axes) :])


def _in_blocks(a: Array) -> Array:
    return jnp.pad(a, [(0, -len(a) % _BLOCK)] + [(0, 0)] * (a.ndim - 1)).reshape(_BLOCK, -1, *a.shape[1:])


def _dot(run: Interpreter, eqn: JaxprEqn, a: Any, b: Any) -> Entries:
    numbers, dtype = eqn.params["dimension_numbers"], compat.dtype_of(eqn.outvars[0])
    if a.dtype != dtype or b.dtype != dtype:
        return run.call(lambda a, b: lax.dot_general(a.astype(dtype), b.astype(dtype), numbers), a, b)
    (summed, _), (batched, _) = numbers
    length, data = math.prod(a.shape[k] for k in summed), b if varies(a) else a
    is_matrix = data.size > length * math.prod(a.shape[k] for k in batched)
    if varies(data) or dtype.kind != "f" or not is_matrix:
        return run.call(functools.partial(_products_summed, numbers), a, b)
    if not varies(a):
        return _bilinear(run, eqn, functools.partial(lax.dot_general, dimension_numbers=numbers), a, b, length, True)

    def with_data_first(a: Array, b: Array) -> Array:  # which keeps the lanes last, and so spares two transposes
        swapped = lax.dot_general(b, a, (numbers[0][::-1], numbers[1][::-1]))
        own = range(len(batched), b.ndim - len(summed))
        return jnp.moveaxis(swapped, own, range(-len(own), 0))

    return run.call(with_data_first, a, b)


def _products_summed(numbers: Any, a: Array, b: Array) -> Array:
    summed, batched = numbers
    free = [[k for k in range(x.ndim) if k not in (*summed[side], *batched[side])] for side, x in enumerate((a, b))]
    a, b = (x.transpose(*summed[side], *batched[side], *free[side]) for side, x in enumerate((a, b)))
    shared, axes = a.ndim - len(free[0]), tuple(range(len(summed[0])))
    a = jnp.expand_dims(a, range(a.ndim, a.ndim + len(free[1])))
    b = jnp.expand_dims(b, range(shared, shared + len(free[0])))
    return (a & b).any(axes) if a.dtype == bool else (a * b).sum(axes, a.dtype)


def _convolution(run: Interpreter, eqn: JaxprEqn, a: Any, b: Any) -> Entries:
    if {a.dtype, b.dtype} != {compat.dtype_of(eqn.outvars[0])} or a.dtype.kind != "f":
        raise UnsupportedOperation(eqn.primitive.name, f" on {a.dtype}")
    settings = {key: value for key, value in eqn.params.items() if key not in ("precision", "preferred_element_type")}
    convolve: Any = functools.partial(lax.conv_general_dilated, **settings)
    if not (varies(a) and varies(b)):
        length = b.size // b.shape[eqn.params["dimension_numbers"].rhs_spec[0]]
        return _bilinear(run, eqn, convolve, a, b, length, False)

    def by_taps(a: Array, b: Array) -> Array:
        taps = jnp.eye(b.size, dtype=b.dtype).reshape(b.size, *b.shape)
        return jnp.tensordot(b.ravel(), jax.vmap(lambda tap: convolve(a, tap))(taps), 1)

    return run.call(by_taps, a, b)


def _bilinear(run: Interpreter, eqn: JaxprEqn, product: Any, a: Any, b: Any, length: int, dense: bool) -> Entries:
    def apply(weights: Array, values: Array) -> Array:
        return product(*((values, weights) if varies(a) else (weights, values)), precision=lax.Precision.HIGHEST)

    moving, weights = (a, b) if varies(a) else (b, a)
    return run.result(
        eqn, linear.with_weights(run.basis, run.model(moving), apply, run.watched(weights), length, dense)
    )


def _extreme(run: Interpreter, eqn: JaxprEqn, a: Entries) -> Entries:
    """`reduce_max` and its kin, and `argmax` and `argmin`."""
    name, axes = eqn.primitive.name, eqn.params["axes"]
    real = run.call(lambda a: _gathered(a, axes), a)._replace(dtype=run.basis.dtype)
    sign = jnp.negative if name in ("reduce_min", "reduce_and", "argmin") else jnp.asarray
    model = run.model(run.call(sign, real))
    if name.startswith("arg"):
        return as_index(run, eqn, lookup.place_of_greatest(run.basis, model))
    found = run.entries(lookup.greatest(run.basis, model), _shape(eqn), run.basis.dtype)
    return run.call(sign, found)._replace(dtype=a.dtype)


def as_index(run: Interpreter, eqn: JaxprEqn, model: Model) -> Entries:
    found = run.result(eqn, model)
    run.region.indices.add(found.node)
    return found


def _window_extreme(run: Interpreter, eqn: JaxprEqn, a: Entries) -> Entries:
    reduce, neutral = (jnp.max, -INF) if eqn.primitive.name.endswith("max") else (jnp.min, INF)
    sizes, strides, gaps = (eqn.params[key] for key in ("window_dimensions", "window_strides", "window_dilation"))
    if a.dtype.kind != "f":
        raise UnsupportedOperation(eqn.primitive.name, f" on {a.dtype}")

    def pool(a: Array) -> Array:
        margins = [(*ends, spacing - 1) for ends, spacing in zip(eqn.params["padding"], eqn.params["base_dilation"])]
        a = lax.pad(a, np.array(neutral, a.dtype), margins)
        starts = (np.multiply(offset, gaps) for offset in np.ndindex(*sizes))
        spans = np.multiply(np.subtract(_shape(eqn), 1), strides) + 1
        return reduce(jnp.stack([lax.slice(a, start, start + spans, strides) for start in starts]), 0)

    return run.call(pool, a)


def _product(run: Interpreter, eqn: JaxprEqn, a: Any) -> Any:
    def in_pairs(a: Array) -> Array:
        a = _gathered(a, eqn.params["axes"])
        while (half := len(a) // 2) > 0:
            a = jnp.concatenate([a[:half] * a[half : 2 * half], a[2 * half :]])
        return a[0] if len(a) else jnp.ones(a.shape[1:], a.dtype)

    return run.call(in_pairs, a)


def _running(run: Interpreter, eqn: JaxprEqn, a: Any) -> Any:
    combine = {"cumprod": jnp.multiply, "cummax": jnp.maximum, "cummin": jnp.minimum}[eqn.primitive.name]
    return run.call(lambda a: lax.associative_scan(combine, a, eqn.params["reverse"], eqn.params["axis"]), a)


def _sort(run: Interpreter, eqn: JaxprEqn, a: Any, *carried: Any) -> list[Entries]:
    if carried:
        raise UnsupportedOperation("sort", " by key")
    axis = eqn.params["dimension"]

    def ordered(a: Array) -> Array:
        """NaN sorts last, where `minimum` would spread it."""
        a = jnp.moveaxis(a, axis, 0)
        if a.dtype.kind != "f":
            return jnp.moveaxis(formulas.sort(a), 0, axis)
        missing = jnp.isnan(a)
        is_last = lax.broadcasted_iota(np.int32, a.shape, 0) >= len(a) - missing.sum(0, np.int32)
        return jnp.moveaxis(jnp.where(is_last, jnp.nan, formulas.sort(jnp.where(missing, INF, a))), 0, axis)

    return [run.call(ordered, a)]


def _on_whole_numbers(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> Entries | None:
    """Integer operations that real arithmetic does not describe: exact where the box decides their operands."""
    dtype, basis = compat.dtype_of(eqn.outvars[0]), run.basis
    if dtype.kind not in "iu" or eqn.params or any(value.dtype.kind not in "iu" for value in operands):
        return None
    ranges = [
        jnp.broadcast_to(jnp.stack(run.model(value).range, -1), (*_shape(eqn), run.lanes, 2)) for value in operands
    ]
    decided = jnp.all(jnp.array([(r[..., 0] == r[..., 1]) & (jnp.abs(r[..., 0]) < 2**23) for r in ranges]), 0)
    exact = of_data(
        compat.bind(eqn, [r[..., 0].astype(v.dtype) for r, v in zip(ranges, operands)])[0], basis.dtype
    ).range
    whole = Interval(*(jnp.asarray(end, basis.dtype) for end in (-INF, INF)))
    return run.result(eqn, Model(iv.select(Interval(decided, decided), Interval(*(e[..., 0] for e in exact)), whole)))


_CHECKED: dict[str, Rule] = {
    **dict.fromkeys([*moves.IN_NUMPY], _move),
    **dict.fromkeys(_COPIES, lambda run, eqn, *operands: list(operands)),
    **dict.fromkeys(_RESHAPES, _reshape),
    **dict.fromkeys(moves.INDEXED, _indexed),
    **dict.fromkeys(["reduce_sum", "cumsum", "reduce_window_sum", "scatter-add"], _sum),
    **dict.fromkeys(["reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"], _extreme),
    **dict.fromkeys(["reduce_window_max", "reduce_window_min"], _window_extreme),
    **dict.fromkeys(["cumprod", "cummax", "cummin"], _running),
    "reduce_prod": _product,
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "sort": _sort,
}
RULES: dict[str, Rule] = {
    **dict.fromkeys([*BITWISE_OR_TRUNCATING, "shift_left", "shift_right_arithmetic"], _on_whole_numbers),
    **{name: checked(rule) for name, rule in _CHECKED.items()},
}
