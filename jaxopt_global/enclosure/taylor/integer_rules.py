"""Integer operations that real arithmetic does not describe."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.taylor.interpreter import Interpreter, Rule
from jaxopt_global.enclosure.taylor.model import Model, of_data
from jaxopt_global.enclosure.taylor.region import Entries
from jaxopt_global.enclosure.understood import BITWISE_OR_TRUNCATING
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn

_EXACT = 2**23  # a smaller whole number is a float32


def _on_whole_numbers(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> Entries | None:
    """Exact where the box decides the operands, and otherwise anything."""
    dtype, basis = insides.dtype_of(eqn.outvars[0]), run.basis
    if dtype.kind not in "iu" or eqn.params or any(value.dtype.kind not in "iu" for value in operands):
        return None
    ranges, shape = [run.model(value).range for value in operands], (*insides.shape_of(eqn.outvars[0]), run.columns)
    decided = functools.reduce(jnp.logical_and, [(lo == hi) & (jnp.abs(lo) < _EXACT) for lo, hi in ranges])
    (exact,) = insides.bind(eqn, [jnp.broadcast_to(lo, shape).astype(v.dtype) for (lo, _), v in zip(ranges, operands)])
    lo, hi = (end[..., 0] for end in of_data(exact, basis.dtype).range)
    return run.result(eqn, Model(Interval(jnp.where(decided, lo, -INF), jnp.where(decided, hi, INF))))


RULES: dict[str, Rule] = dict.fromkeys(
    [*BITWISE_OR_TRUNCATING, "shift_left", "shift_right_arithmetic"], _on_whole_numbers
)
