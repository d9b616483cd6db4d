"""Takes the device mesh out of the types of a traced function, so that a `meshless` solve can run it."""

import functools
from typing import Any

from jax import lax
from jax.sharding import NamedSharding, get_abstract_mesh, use_abstract_mesh

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import Literal, Var, linear_util
from jaxopt_global.jaxpr.rewrite import rewrite

_ONLY_CHANGE_TYPES = ("pvary", "reshard", "sharding_constraint")


def without_mesh(closed: Any) -> Any:
    """Returns the program with plain types, and without the operations that only change them."""

    @functools.cache
    def plain_var(var: Any) -> Any:
        return Var(insides.plain_type(var.aval))

    def plain(atom: Any) -> Any:
        return Literal(atom.val, insides.plain_type(atom.aval)) if isinstance(atom, Literal) else plain_var(atom)

    def plain_equation(eqn: Any) -> Any:
        if eqn.primitive.name in _ONLY_CHANGE_TYPES:
            eqn = eqn.replace(primitive=lax.copy_p, params={})
        settings = {name: _plain_setting(name, value) for name, value in eqn.params.items()}
        with insides.under_no_mesh():
            return eqn.replace(params=settings, ctx=type(eqn.ctx)())

    return rewrite(closed, plain_equation, plain)


def _plain_setting(name: str, value: Any) -> Any:
    if insides.is_jaxpr(value):
        return without_mesh(value)
    if type(value) is tuple:
        return tuple(_plain_setting(name, item) for item in value)
    if name == "types" or isinstance(value, NamedSharding):
        return insides.plain_type(value) if name == "types" else None
    if "jaxpr" in name and hasattr(value, "call_wrapped"):  # a derivative rule, which JAX traces when it is needed
        mesh = get_abstract_mesh()

        def trace_rule(*zeros: bool) -> Any:
            with use_abstract_mesh(mesh):
                return _plain_setting(name, value.call_wrapped(*zeros))

        return linear_util.wrap_init(trace_rule, debug_info=value.debug_info)
    return value
