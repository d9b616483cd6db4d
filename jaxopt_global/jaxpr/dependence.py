"""Finds which results of a program depend on which of its inputs."""

from collections.abc import Sequence
from typing import Any

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import propagate
from jaxopt_global.jaxpr.insides import JaxprEqn


def dependent_results(closed: Any, inputs: Sequence[bool]) -> list[bool]:
    """Marks the results of a program that depend on the marked inputs."""
    return propagate(closed, inputs, _dependent_through)


def dependent_state(body: Any, inputs: list[bool], fixed: int, carried: int) -> list[bool]:
    """Marks the inputs of a loop's body after any number of trips. Its state follows `fixed` constants."""
    while True:
        state = map(max, inputs[fixed : fixed + carried], dependent_results(body, inputs))
        inputs, before = [*inputs[:fixed], *state, *inputs[fixed + carried :]], inputs
        if inputs == before:
            return inputs


def _dependent_through(eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
    name = eqn.primitive.name
    if name in insides.CALLS:
        return dependent_results(eqn.params[insides.CALLS[name]], operands)
    if name == "cond" and not operands[0]:
        return [any(case) for case in zip(*(dependent_results(b, operands[1:]) for b in eqn.params["branches"]))]
    if name == "while":
        tested, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        state = dependent_state(eqn.params["body_jaxpr"], operands[tested:], fixed, len(eqn.outvars))[fixed:]
        if not dependent_results(eqn.params["cond_jaxpr"], [*operands[:tested], *state])[0]:
            return state
    if name == "scan":
        body, (fixed, carried) = eqn.params["jaxpr"], insides.scan_layout(eqn)
        inputs = dependent_state(body, operands, fixed, carried)
        return [*inputs[fixed : fixed + carried], *dependent_results(body, inputs)[carried:]]
    return [True] * len(eqn.outvars)
