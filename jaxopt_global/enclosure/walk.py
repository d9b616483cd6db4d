"""The walk through a jaxpr that both engines take."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_global.enclosure.graph import moves
from jaxopt_global.enclosure.graph.data import is_known
from jaxopt_global.enclosure.refusal import UnsupportedOperation, blame, blamed_on, unless_refused
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import evaluate
from jaxopt_global.jaxpr.insides import JaxprEqn, Tracer


def walk(closed: Any, operands: Sequence[Any], equation: Callable[[JaxprEqn, list[Any]], Sequence[Any]]) -> list[Any]:
    """Hands each equation that matters to `equation`. Literals and constants come as NumPy arrays.

    A result may be a refusal, which is raised only if something reads it.
    """

    def blaming(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        operands = list(map(unless_refused, operands))
        with blamed_on(eqn):
            results = equation(eqn, operands)
        for result in results:
            if isinstance(result, UnsupportedOperation):
                blame(result, eqn)
        return results

    def known(value: Any, dtype: Any) -> Any:
        return value if isinstance(value, Tracer) else np.asarray(value, dtype)

    return evaluate(closed, operands, blaming, known, only_needed=True)


def computed(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """The results as JAX gives them: in NumPy if the operands are."""
    name = eqn.primitive.name
    if not all(map(is_known, operands)):
        return insides.bind(eqn, operands)
    if name in moves.IN_NUMPY:
        return moves.move_in_numpy(eqn, operands)
    if name == "convert_element_type" and eqn.params["new_dtype"].kind == "f":
        with np.errstate(over="ignore"):
            return [operands[0].real.astype(eqn.params["new_dtype"])]
    with jax.ensure_compile_time_eval():
        results = insides.bind(eqn, operands)
        return [np.asarray(v) if isinstance(v.dtype, np.dtype) and v.dtype.kind != "c" else v for v in results]
