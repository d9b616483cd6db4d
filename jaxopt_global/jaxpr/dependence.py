"""Finds which results of a program depend on which of its inputs."""

import functools
from collections.abc import Sequence
from typing import Any

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import propagate
from jaxopt_global.jaxpr.insides import JaxprEqn


def dependent_results(closed: Any, inputs: Sequence[bool], readers: set[str] | None = None) -> list[bool]:
    """Marks the results of a program that depend on the marked inputs, and adds the primitives between to `readers`."""
    return propagate(closed, inputs, functools.partial(_dependent_through, set() if readers is None else readers))


def dependent_state(
    body: Any, inputs: list[bool], fixed: int, carried: int, readers: set[str] | None = None
) -> list[bool]:
    """Marks the inputs of a loop's body after any number of trips. Its state follows `fixed` constants."""
    while True:
        state = map(max, inputs[fixed : fixed + carried], dependent_results(body, inputs, readers))
        inputs, before = [*inputs[:fixed], *state, *inputs[fixed + carried :]], inputs
        if inputs == before:
            return inputs


def readers_of_state(body: Any, place: int, fixed: int, carried: int) -> set[str]:
    """Returns the primitives that one input of a loop's body meets on its way through any number of trips."""
    readers: set[str] = set()
    dependent_state(body, [k == place for k in range(len(body.in_avals))], fixed, carried, readers)
    return readers


def _dependent_through(readers: set[str], eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
    name, results = eqn.primitive.name, functools.partial(dependent_results, readers=readers)
    if name in insides.CALLS:
        return results(eqn.params[insides.CALLS[name]], operands)
    if name == "cond" and not operands[0]:
        return [any(case) for case in zip(*(results(branch, operands[1:]) for branch in eqn.params["branches"]))]
    if name == "while":
        tested, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        state = dependent_state(eqn.params["body_jaxpr"], operands[tested:], fixed, len(eqn.outvars), readers)[fixed:]
        if not results(eqn.params["cond_jaxpr"], [*operands[:tested], *state])[0]:
            return state
    if name == "scan":
        body, (fixed, carried) = eqn.params["jaxpr"], insides.scan_layout(eqn)
        inputs = dependent_state(body, operands, fixed, carried, readers)
        return [*inputs[fixed : fixed + carried], *results(body, inputs)[carried:]]
    readers.add(name)
    return [True] * len(eqn.outvars)
