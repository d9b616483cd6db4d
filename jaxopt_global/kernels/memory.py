"""How much memory a traced function needs for one lane."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal

from jaxopt_global.kernels import compat
from jaxopt_global.kernels.form import on_cpu

POOLED = "pooled"  # the name of a function that `vmap` does not repeat for each lane, and that bounds its own memory


def size_in_bytes(arrays: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))


def footprint(function: Callable[..., Any], *args: Any) -> int:
    """The most bytes that are alive at once, its arguments apart. A CPU has no use for that, and gets 0."""
    return 0 if on_cpu() else _peak(jax.make_jaxpr(function)(*args))


def _peak(closed: Any) -> int:
    jaxpr = compat.open_jaxpr(closed)[0]
    last_read = {var: k for k, eqn in enumerate(jaxpr.eqns) for var in _variables(eqn.invars)}
    last_read |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    freed, alive, peak = [0] * (len(jaxpr.eqns) + 1), 0, 0
    for k, eqn in enumerate(jaxpr.eqns):
        for var in eqn.outvars:
            alive += size_in_bytes(var.aval)
            freed[last_read.get(var, k)] += size_in_bytes(var.aval)
        peak = max(peak, alive + _inside(eqn))
        alive -= freed[k]
    return peak


def _inside(eqn: JaxprEqn) -> int:
    return max((_peak(body) for body in compat.sub_programs(eqn) if compat.source_name(body) != POOLED), default=0)


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
