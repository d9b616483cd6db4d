"""Runs a program on values of any kind. A forward analysis is the special case of values in a lattice."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn, Literal

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def evaluate(
    closed: Any,
    operands: Sequence[Any],
    rule: Rule,
    known: Callable[[Any, Any], Any] = lambda value, dtype: value,
    only_needed: bool = False,
) -> list[Any]:
    """Runs a program, one equation at a time.

    Args:
        closed: the program, with or without constants.
        operands: a value for each of its inputs.
        rule: gives the results of an equation from the values of its operands.
        known: gives the value that stands for a literal or a constant of that type.
        only_needed: whether to skip the equations that no result depends on.

    Returns:
        The value of each result.
    """
    jaxpr, constants = insides.open_jaxpr(closed)
    values = {var: known(value, insides.dtype_of(var)) for var, value in zip(jaxpr.constvars, constants)}
    values.update(zip(jaxpr.invars, operands, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [known(a.val, insides.dtype_of(a)) if isinstance(a, Literal) else values[a] for a in atoms]

    for eqn in needed(jaxpr.eqns, jaxpr.outvars) if only_needed else jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, read(eqn.invars))))
    return read(jaxpr.outvars)


def propagate(closed: Any, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """Returns how each result depends on the inputs, where 0 or `False` means not at all.

    The rule sees only the equations that depend on some input.
    """

    def dependence(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        return rule(eqn, operands) if any(operands) else [False] * len(eqn.outvars)

    return evaluate(closed, inputs, dependence, lambda *_: False)


def needed(eqns: Sequence[JaxprEqn], results: Sequence[Any]) -> list[JaxprEqn]:
    """Returns the equations that the results depend on."""
    live, kept = set(variables(results)), []
    for eqn in reversed(eqns):
        if not live.isdisjoint(eqn.outvars):
            kept.append(eqn)
            live.update(variables(eqn.invars))
    return kept[::-1]


def variables(atoms: Iterable[Any]) -> list[Any]:
    """Returns the operands that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]
