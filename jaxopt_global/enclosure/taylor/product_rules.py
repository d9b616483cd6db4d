"""The rules of matrix products and convolutions."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor import linear
from jaxopt_global.enclosure.taylor.interpreter import Interpreter, Rule, checked, varies
from jaxopt_global.enclosure.taylor.region import Entries
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn


def _dot(run: Interpreter, eqn: JaxprEqn, a: Any, b: Any) -> Entries:
    numbers, dtype = eqn.params["dimension_numbers"], insides.dtype_of(eqn.outvars[0])
    if a.dtype != dtype or b.dtype != dtype:
        return run.call(lambda a, b: lax.dot_general(a.astype(dtype), b.astype(dtype), numbers), a, b)
    (summed, _), (batched, _) = numbers
    length, data = math.prod(a.shape[k] for k in summed), b if varies(a) else a
    is_matrix = data.size > length * math.prod(a.shape[k] for k in batched)
    if varies(data) or dtype.kind != "f" or not is_matrix:
        return run.call(functools.partial(_products_summed, numbers), a, b)
    if not varies(a):
        return _bilinear(run, eqn, functools.partial(lax.dot_general, dimension_numbers=numbers), a, b, length, True)

    def with_data_first(a: Array, b: Array) -> Array:  # which keeps the columns last, and so spares two transposes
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
    if {a.dtype, b.dtype} != {insides.dtype_of(eqn.outvars[0])} or a.dtype.kind != "f":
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
    model = linear.with_weights(run.basis, run.model(moving), apply, run.watched(weights), length, dense)
    return run.result(eqn, model, [moving], *linear.weighted_maps(run.basis, apply, weights))


RULES: dict[str, Rule] = {"dot_general": checked(_dot), "conv_general_dilated": checked(_convolution)}
