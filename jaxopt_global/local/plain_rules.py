"""A traced function without the derivative rules that its author chose, so that autodiff gives its true slopes."""

from typing import Any

from jax import lax

from jaxopt_global.core.function import Function
from jaxopt_global.enclosure.understood import ANY_PIVOTS_DO, ANY_SHIFT_DOES
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.digest import Program
from jaxopt_global.jaxpr.insides import JaxprEqn, closed_call_p
from jaxopt_global.jaxpr.rewrite import rewrite


def is_overridden(eqn: JaxprEqn) -> bool:
    """Says whether the equation's derivative is one that the user chose."""
    name = eqn.primitive.name
    if name in insides.WITH_OWN_DERIVATIVE:
        return insides.name_in_jax(eqn) is None
    is_rule = name in ("stop_gradient", "custom_linear_solve")
    return is_rule and not insides.is_step_of(eqn, (*ANY_PIVOTS_DO, *ANY_SHIFT_DOES))


def has_own_rules(function: Function) -> bool:
    return any(map(is_overridden, insides.equations(function.program.jaxpr)))


def without_own_rules(function: Function) -> Function:
    return Function(function.data, Program(_plain(function.program.jaxpr), function.program.fixed))


def _plain(setting: Any) -> Any:
    if type(setting) is tuple:
        return tuple(map(_plain, setting))
    return rewrite(setting, _plain_equation) if insides.is_jaxpr(setting) else setting


def _plain_equation(eqn: JaxprEqn) -> JaxprEqn:
    if not is_overridden(eqn):
        return eqn.replace(params={name: _plain(value) for name, value in eqn.params.items()})
    if eqn.primitive.name == "stop_gradient":
        return eqn.replace(primitive=lax.copy_p, params={})
    body, operands = (
        insides.linear_solver(eqn, eqn.invars) if "jaxprs" in eqn.params else (eqn.params["call_jaxpr"], eqn.invars)
    )
    return eqn.replace(primitive=closed_call_p, invars=operands, params={"call_jaxpr": _plain(body)})
