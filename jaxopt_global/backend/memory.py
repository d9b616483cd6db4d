"""How much memory a traced function needs for one instance."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxopt_global.backend.form import on_cpu
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import variables
from jaxopt_global.jaxpr.insides import JaxprEqn

# The name of a function that `vmap` does not repeat for each instance, and that bounds its own memory.
POOLED = "pooled"


def size_in_bytes(arrays: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))


def footprint(function: Callable[..., Any], *args: Any) -> int:
    """The most bytes that are alive at once, its arguments apart. A CPU has no use for that, and gets 0."""
    return 0 if on_cpu() else _peak(jax.make_jaxpr(function)(*args))


def _peak(closed: Any) -> int:
    jaxpr = insides.open_jaxpr(closed)[0]
    last_read = {var: k for k, eqn in enumerate(jaxpr.eqns) for var in variables(eqn.invars)}
    last_read |= dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns))
    freed, alive, peak = [0] * (len(jaxpr.eqns) + 1), 0, 0
    for k, eqn in enumerate(jaxpr.eqns):
        for var in eqn.outvars:
            alive += size_in_bytes(var.aval)
            freed[last_read.get(var, k)] += size_in_bytes(var.aval)
        peak = max(peak, alive + _inside(eqn))
        alive -= freed[k]
    return peak


def _inside(eqn: JaxprEqn) -> int:
    return max((_peak(body) for body in insides.sub_programs(eqn) if insides.source_name(body) != POOLED), default=0)
