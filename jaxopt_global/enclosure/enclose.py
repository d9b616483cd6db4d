"""`enclose`: a guaranteed range of a function over a box."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.batch import folded, map_chunks
from jaxopt_global.core.compat import fused, on_cpu
from jaxopt_global.core.function import Function
from jaxopt_global.core.layout import Layout
from jaxopt_global.core.meshless import meshless
from jaxopt_global.core.problem import Tracing
from jaxopt_global.core.records import detach, has_nan
from jaxopt_global.enclosure.lowering import Lowering
from jaxopt_global.enclosure.tape import Tape


def enclose(fun: Callable[..., Any], lower: Any, upper: Any, *, args: tuple[Any, ...] = ()) -> tuple[Any, Any]:
    """Returns `(low, high)` with `low <= fun(x, *args) <= high` wherever `fun` is defined in the box.

    Both are shaped like the result of `fun`, which may be any pytree, a gradient or a Hessian among them.
    NaN data or crossed bounds give `(-inf, inf)`.

    >>> low, high = jg.enclose(lambda x: x @ x - 1, [-1, 1], [2, 2])
    >>> round(float(low), 6) + 0, round(float(high), 6)
    (0.0, 7.0)
    """
    tracing, layouts = Tracing(lower, upper, args), []

    def recorded(*inputs: Any) -> Any:
        leaves, tree = jax.tree.flatten(fun(*inputs))
        layouts.append(Layout(tree, tuple(map(jnp.shape, leaves)), tracing.layout.dtype))
        return [jnp.asarray(leaf, tracing.layout.dtype) for leaf in leaves]

    function = tracing.vector("fun", recorded if callable(fun) else fun)
    low, high = enclose_function(*detach((function, tracing.lower, tracing.upper)))
    return layouts[0].unflatten(low), layouts[0].unflatten(high)


@jax.jit
@meshless
def enclose_function(function: Function, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The flat form of `enclose`."""
    lowering = Lowering(lower.dtype, strict=True)
    variables = lowering.variables(len(lower))
    outputs = lowering.lower(function, variables)
    data, values = lowering.data(outputs)
    low, high = on_one_box(Tape([*variables, *data], outputs), jnp.append(lower, values), jnp.append(upper, values))
    void = has_nan((values, lower, upper)) | (lower > upper).any()
    return jnp.where(void, -jnp.inf, low), jnp.where(void, jnp.inf, high)


def on_one_box(tape: Tape, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Runs a tape on vectors. A `vmap` around this becomes the tape's lanes."""

    def run(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = tape.intervals(ends[0].T, ends[1].T)
        return low.T, high.T

    low, high = folded(lambda ends: map_chunks(fused(run), ends, lane_width(tape.slots)))((lo[None], hi[None]))
    return low[0], high[0]


def lane_width(rows: int) -> int:
    """How many lanes to evaluate together: a CPU wants all the rows in cache, an accelerator wants long rows."""
    budget, most = (2**17, 64) if on_cpu() else (2**26, 2**14)
    return min(most, max(16, 2 ** int(math.log2(max(1, budget // rows)))))
