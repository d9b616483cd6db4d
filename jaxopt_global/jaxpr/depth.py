"""Measures the longest chain of operations in a program."""

from collections.abc import Sequence
from typing import Any

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import evaluate
from jaxopt_global.jaxpr.insides import JaxprEqn


def depth(closed: Any) -> int:
    """Returns the most operations that follow from each other, with the body of a loop counted once."""
    return max(_depths(closed, [0] * len(insides.open_jaxpr(closed)[0].invars)), default=0)


def _depths(closed: Any, inputs: Sequence[int]) -> list[int]:
    def deeper(eqn: JaxprEqn, operands: list[int]) -> list[int]:
        if eqn.primitive.name in insides.CALLS:
            return _depths(eqn.params[insides.CALLS[eqn.primitive.name]], operands)
        own = max(map(depth, insides.sub_programs(eqn))) if eqn.primitive.name in ("scan", "while", "cond") else 1
        return [max(operands, default=0) + own] * len(eqn.outvars)

    return evaluate(closed, inputs, deeper, lambda *_: 0)
