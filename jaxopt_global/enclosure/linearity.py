"""Recognises linear functions from their traced programs."""

import numpy as np

from jaxopt_global.core import compat
from jaxopt_global.core.function import Function
from jaxopt_global.enclosure import moves
from jaxopt_global.enclosure.graph import NONLINEAR
from jaxopt_global.enclosure.lowering import Lowering, UnsupportedOperation

_ADDITIVE = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add", *moves.IN_NUMPY, *moves.INDEXED}


def degrees(function: Function) -> np.ndarray:
    """For each output: at most 1 if it is affine in the function's first input, 2 if quadratic, else more."""
    jaxpr = function.program.jaxpr
    count = len(function.constants())
    inputs = [var.aval for var in jaxpr.invars[count:]]
    (whole,) = _array_degrees(jaxpr, [0] * count + [1] + [0] * (len(inputs) - 1))
    if whole <= 1:  # settled without building a graph, which matters for large matrices
        return np.full(function.size, whole)
    lowering = Lowering(inputs[0].dtype)
    others = [[lowering.graph.datum() for _ in range(aval.size)] for aval in inputs[1:]]
    try:
        return np.array([node.degree for node in lowering.lower(function, lowering.variables(inputs[0].size), *others)])
    except UnsupportedOperation:
        return np.full(function.size, whole)


def _array_degrees(closed: object, given: list[int]) -> list[int]:
    jaxpr, _ = compat.open_jaxpr(closed)
    known = {id(var): degree for var, degree in zip(jaxpr.invars, given)}
    for eqn in jaxpr.eqns:
        name, inner = eqn.primitive.name, [known.get(id(atom), 0) for atom in eqn.invars]
        to_float = name == "convert_element_type" and eqn.params["new_dtype"].kind == "f"
        indexed_by_data = all(d == 0 or atom.aval.dtype.kind == "f" for d, atom in zip(inner, eqn.invars))  # type: ignore[attr-defined]
        if not any(inner):
            continue
        if name in compat.CALLS:
            results = _array_degrees(eqn.params[compat.CALLS[name]], inner)
        elif (
            ((name in _ADDITIVE or name == "select_n") and indexed_by_data)
            or to_float
            or (name == "div" and not inner[1])
        ):
            results = [max(inner)] * len(eqn.outvars)
        else:
            results = [min(sum(inner), NONLINEAR) if name in ("mul", "dot_general") else NONLINEAR] * len(eqn.outvars)
        known.update(zip(map(id, eqn.outvars), results))
    return [known.get(id(atom), 0) for atom in jaxpr.outvars]
