"""A traced function without the derivative rules that its author chose, so that autodiff gives its true slopes."""

from typing import Any

from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, primitives

from jaxopt_global.core.function import Function
from jaxopt_global.core.program import Program
from jaxopt_global.enclosure.understood import ANY_PIVOTS_DO, ANY_SHIFT_DOES
from jaxopt_global.kernels import compat


def is_overridden(eqn: JaxprEqn) -> bool:
    """Says whether the equation's derivative is one that the user chose."""
    name = eqn.primitive.name
    if name in compat.WITH_OWN_DERIVATIVE:
        return compat.name_in_jax(eqn) is None
    is_rule = name in ("stop_gradient", "custom_linear_solve")
    return is_rule and not compat.is_step_of(eqn, (*ANY_PIVOTS_DO, *ANY_SHIFT_DOES))


def has_own_rules(function: Function) -> bool:
    return any(map(is_overridden, compat.equations(function.program.jaxpr)))


def without_own_rules(function: Function) -> Function:
    return Function(function.data, Program(_plain(function.program.jaxpr), function.program.fixed))


def _plain(setting: Any) -> Any:
    if type(setting) is tuple:
        return tuple(map(_plain, setting))
    if not compat.is_jaxpr(setting):
        return setting
    jaxpr, constants = compat.open_jaxpr(setting)
    bare = jaxpr.replace(eqns=list(map(_plain_equation, jaxpr.eqns)), debug_info=jaxpr.debug_info)
    return bare if jaxpr is setting else ClosedJaxpr(bare, constants)


def _plain_equation(eqn: JaxprEqn) -> JaxprEqn:
    if not is_overridden(eqn):
        return eqn.replace(params={name: _plain(value) for name, value in eqn.params.items()})
    if eqn.primitive.name == "stop_gradient":
        return eqn.replace(primitive=lax.copy_p, params={})
    body, operands = (
        compat.linear_solver(eqn, eqn.invars) if "jaxprs" in eqn.params else (eqn.params["call_jaxpr"], eqn.invars)
    )
    return eqn.replace(primitive=primitives.closed_call_p, invars=operands, params={"call_jaxpr": _plain(body)})
