"""Takes the device mesh out of the types of a traced function, so that a `meshless` solve can run it."""

import functools
from typing import Any

from jax import lax
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Literal, Var
from jax.sharding import NamedSharding, get_abstract_mesh, use_abstract_mesh

from jaxopt_global.kernels import compat

_ONLY_CHANGE_TYPES = ("pvary", "reshard", "sharding_constraint")


def without_mesh(closed: Any) -> Any:
    jaxpr, constants = compat.open_jaxpr(closed)
    with compat.under_no_mesh():
        context = type(jaxpr.eqns[0].ctx)() if jaxpr.eqns else None

    @functools.cache
    def plain_var(var: Any) -> Any:
        return Var(compat.plain_type(var.aval))

    def plain(atoms: Any) -> list[Any]:
        return [Literal(a.val, compat.plain_type(a.aval)) if isinstance(a, Literal) else plain_var(a) for a in atoms]

    def plain_equation(eqn: Any) -> Any:
        if eqn.primitive.name in _ONLY_CHANGE_TYPES:
            eqn = eqn.replace(primitive=lax.copy_p, params={})
        settings = {name: _plain_setting(name, value) for name, value in eqn.params.items()}
        return eqn.replace(invars=plain(eqn.invars), outvars=plain(eqn.outvars), params=settings, ctx=context)

    parts = {name: plain(getattr(jaxpr, name)) for name in ("constvars", "invars", "outvars")}
    bare = jaxpr.replace(eqns=list(map(plain_equation, jaxpr.eqns)), debug_info=jaxpr.debug_info, **parts)
    return ClosedJaxpr(bare, constants) if isinstance(closed, ClosedJaxpr) else bare


def _plain_setting(name: str, value: Any) -> Any:
    if compat.is_jaxpr(value):
        return without_mesh(value)
    if type(value) is tuple:
        return tuple(_plain_setting(name, item) for item in value)
    if name == "types" or isinstance(value, NamedSharding):
        return compat.plain_type(value) if name == "types" else None
    if "jaxpr" in name and hasattr(value, "call_wrapped"):  # a derivative rule, which JAX traces when it is needed
        mesh = get_abstract_mesh()

        def trace_rule(*zeros: bool) -> Any:
            with use_abstract_mesh(mesh):
                return _plain_setting(name, value.call_wrapped(*zeros))

        return linear_util.wrap_init(trace_rule, debug_info=value.debug_info)
    return value
