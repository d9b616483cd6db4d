"""Copies a program with changes to its equations, its operands or its constants."""

from collections.abc import Callable
from typing import Any

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import ClosedJaxpr, JaxprEqn


def _same(value: Any) -> Any:
    return value


def rewrite(
    closed: Any,
    equation: Callable[[JaxprEqn], JaxprEqn],
    atom: Callable[[Any], Any] = _same,
    constant: Callable[[Any], Any] = _same,
) -> Any:
    """Copies one level of a program.

    Args:
        closed: the program, with or without constants.
        equation: gives the replacement of an equation, whose operands and results are already replaced. It is also
            to rewrite any sub-programs.
        atom: gives the replacement of a variable or a literal.
        constant: gives the replacement of a constant's value.

    Returns:
        A program of the same kind.
    """
    jaxpr, constants = insides.open_jaxpr(closed)

    def replaced(owner: Any, *names: str) -> dict[str, Any]:
        return {name: list(map(atom, getattr(owner, name))) for name in names}

    eqns = [equation(eqn.replace(**replaced(eqn, "invars", "outvars"))) for eqn in jaxpr.eqns]
    bare = jaxpr.replace(eqns=eqns, debug_info=jaxpr.debug_info, **replaced(jaxpr, "constvars", "invars", "outvars"))
    return ClosedJaxpr(bare, list(map(constant, constants))) if jaxpr is not closed or len(constants) else bare
