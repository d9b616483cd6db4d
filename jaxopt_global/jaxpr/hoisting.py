"""Takes the work on data out of a function that a loop calls many times. XLA does so only for a few operations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import variables
from jaxopt_global.jaxpr.insides import dce_jaxpr, eval_jaxpr

T = TypeVar("T")
_FREE = ("broadcast_in_dim", "reshape", "squeeze")  # XLA folds these into their readers, so storing them would cost


def hoisted(function: Callable[[Any, Any], T], data: Any, example: Any) -> tuple[list[Array], Callable[..., T]]:
    """Does now whatever `function(data, moving)` computes from `data` alone, for a `moving` shaped like `example`.

    Returns those results, and the rest as a function of them and `moving`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(data, example)
    whole, constants = insides.open_jaxpr(closed)
    whole = insides.with_parts(whole, [*whole.constvars, *whole.invars], whole.eqns, whole.outvars)
    jaxpr, leaves = _pruned(whole), jax.tree.leaves(data)
    first, last = len(constants), len(constants) + len(leaves)

    moving, inputs = set(jaxpr.invars[last:]), set(jaxpr.invars[first:last])
    ready = set(inputs)
    for eqn in jaxpr.eqns:
        read = variables(eqn.invars)
        if not moving.isdisjoint(read):
            moving.update(eqn.outvars)
        elif not inputs.isdisjoint(read):
            inputs.update(eqn.outvars)
            ready.update(() if eqn.primitive.name in _FREE else eqn.outvars)

    wanted, later = dict.fromkeys(variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if any(var in wanted and var not in ready for var in eqn.outvars):
            later.append(eqn)
            wanted |= dict.fromkeys(variables(eqn.invars))
    handed = [var for var in wanted if var in ready]
    before = [eqn for eqn in jaxpr.eqns if moving.isdisjoint(eqn.outvars)]
    early = _pruned(insides.with_parts(jaxpr, jaxpr.invars[:last], before, handed))
    late = insides.with_parts(jaxpr, [*jaxpr.invars[:first], *handed, *jaxpr.invars[last:]], later[::-1], jaxpr.outvars)

    def rest(prepared: list[Array], moving: Any) -> T:
        results = eval_jaxpr(late, [], *constants, *prepared, *jax.tree.leaves(moving))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return eval_jaxpr(early, [], *constants, *leaves), rest


def _pruned(jaxpr: Any) -> Any:
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
