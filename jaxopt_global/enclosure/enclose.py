"""`enclose`: a guaranteed range of a function over a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.meshless import meshless
from jaxopt_global.backend.operation import on_any_device
from jaxopt_global.backend.records import detach, has_nan
from jaxopt_global.core.function import Function
from jaxopt_global.core.layout import Layout
from jaxopt_global.core.problem import Tracing
from jaxopt_global.enclosure.engine import by_best_engine
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.graph.poles import sharpened
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.form import Form
from jaxopt_global.enclosure.taylor.modelled import model_of


def enclose(fun: Callable[..., Any], lower: Any, upper: Any, *, args: tuple[Any, ...] = ()) -> tuple[Any, Any]:
    """Bounds the range of a function over a box.

    Args:
        fun: may return any pytree, a gradient or a Hessian among them.
        lower, upper, args: as for `minimize`.

    Returns:
        `(low, high)`, both shaped like the result of `fun`, with `low <= fun(x, *args) <= high` wherever that is
        defined in the box. NaN data or crossed bounds give `(-inf, inf)`.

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
@on_any_device
def enclose_function(function: Function, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The flat form of `enclose`."""

    def by_graph() -> tuple[Interval, Array]:
        lowering = Lowering(lower.dtype, strict=True)
        variables = lowering.variables(len(lower))
        outputs = sharpened(lowering.lower(function, variables))
        data, values = lowering.data(outputs)
        return Tape([variables, data], outputs).on_one_box(Interval(lower, upper), values), has_nan(values)

    def by_models(form: Form) -> tuple[Interval, Array]:
        model, invalid = model_of([function], Interval(lower[:, None], upper[:, None]), *form)
        return Interval(*(end[:, 0] for end in model.range)), invalid

    (low, high), invalid = by_best_engine([function], by_graph, by_models)
    void = invalid | has_nan((lower, upper)) | (lower > upper).any()
    return jnp.where(void, -jnp.inf, low), jnp.where(void, jnp.inf, high)
