"""The rules of sums, extrema, products and sorts along axes."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure import formulas
from jaxopt_global.enclosure.interval import INF
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor import linear, lines, lookup
from jaxopt_global.enclosure.taylor.interpreter import Interpreter, Rule, as_function, checked, varies
from jaxopt_global.enclosure.taylor.region import Entries
from jaxopt_global.enclosure.taylor.substitution import Step
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn

_BLOCK = 32  # a sum that would round too coarsely is taken in blocks of this length
_COARSE = 1e-5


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

        added = run.result(eqn, linear.summed(run.basis, run.model(updates), spread, updates.size), [updates], spread)
        return run.call(jnp.add, base, added)
    axes = eqn.params.get("axes", [eqn.params.get("axis")])
    length = math.prod(eqn.params["window_dimensions"] if "window" in name else [a.shape[k] for k in axes])
    if name == "reduce_sum" and a.dtype.kind == "f" and length > _BLOCK and length * run.basis.eps > _COARSE:
        return run.call(lambda a: _in_blocks(_gathered(a, axes)).sum(0).sum(0), a)
    add_up = as_function(eqn, operands, (0,))
    return run.result(eqn, linear.summed(run.basis, run.model(a), add_up, length), [a], add_up)


def _gathered(a: Array, axes: Sequence[int]) -> Array:
    """With those axes as the first one."""
    a = jnp.moveaxis(a, axes, range(len(axes)))
    return a.reshape(math.prod(a.shape[: len(axes)]), *a.shape[len(axes) :])


def _in_blocks(a: Array) -> Array:
    return jnp.pad(a, [(0, -len(a) % _BLOCK)] + [(0, 0)] * (a.ndim - 1)).reshape(_BLOCK, -1, *a.shape[1:])


def _extreme(run: Interpreter, eqn: JaxprEqn, a: Entries) -> Entries:
    """`reduce_max` and its kin, and `argmax` and `argmin`."""
    name, axes = eqn.primitive.name, eqn.params["axes"]
    real = run.call(lambda a: _gathered(a, axes), a)._replace(dtype=run.basis.dtype)
    sign = jnp.negative if name in ("reduce_min", "reduce_and", "argmin") else jnp.asarray
    signed, shape = run.call(sign, real), insides.shape_of(eqn.outvars[0])
    model = run.narrowed(signed)
    if name.startswith("arg"):
        return run.index(eqn, lookup.place_of_greatest(run.basis, model))
    greatest = lookup.greatest(run.basis, model)
    if run.passes and (not shape or math.prod(shape) > 1):
        operand, bare = run.step(signed), model._replace(doubt=None, void=None)
        step = Step(shape, greatest, (operand,), lines.of_greatest(run.basis, bare), None, True, operand.layers)
        found = run.of_step(step, shape, run.basis.dtype)
    else:
        found = run.entries(greatest, shape, run.basis.dtype)
    return run.call(sign, found)._replace(dtype=a.dtype)


def _window_extreme(run: Interpreter, eqn: JaxprEqn, a: Entries) -> Entries:
    reduce, neutral = (jnp.max, -INF) if eqn.primitive.name.endswith("max") else (jnp.min, INF)
    sizes, strides, gaps = (eqn.params[key] for key in ("window_dimensions", "window_strides", "window_dilation"))
    if a.dtype.kind != "f":
        raise UnsupportedOperation(eqn.primitive.name, f" on {a.dtype}")

    def pool(a: Array) -> Array:
        margins = [(*ends, spacing - 1) for ends, spacing in zip(eqn.params["padding"], eqn.params["base_dilation"])]
        a = lax.pad(a, np.array(neutral, a.dtype), margins)
        starts = (np.multiply(offset, gaps) for offset in np.ndindex(*sizes))
        spans = np.multiply(np.subtract(insides.shape_of(eqn.outvars[0]), 1), strides) + 1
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


_UNCHECKED: dict[str, Rule] = {
    **{name: _sum for name in ("reduce_sum", "cumsum", "reduce_window_sum", "scatter-add")},
    **dict.fromkeys(["reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"], _extreme),
    **dict.fromkeys(["reduce_window_max", "reduce_window_min"], _window_extreme),
    **dict.fromkeys(["cumprod", "cummax", "cummin"], _running),
    "reduce_prod": _product,
    "sort": _sort,
}
RULES: dict[str, Rule] = {name: checked(rule) for name, rule in _UNCHECKED.items()}
