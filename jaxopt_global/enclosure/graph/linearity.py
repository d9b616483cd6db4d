"""Recognises affine functions from their traced programs, and reads off their coefficients."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.function import Function
from jaxopt_global.enclosure.graph import moves
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.graph.nodes import NONLINEAR, Node, fold
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.understood import check
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.digest import Program
from jaxopt_global.jaxpr.evaluate import propagate
from jaxopt_global.jaxpr.insides import JaxprEqn

_ADDITIVE = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add", "select_n", *moves.IN_NUMPY}


def is_affine(function: Function) -> np.ndarray:
    """For each output. A function that cannot be analysed counts as not affine."""
    return _affine_outputs(function.program, jax.tree.map(jax.typeof, function.data))


def affine_form(function: Function) -> tuple[Array, Array]:
    """The slopes and the constants of the affine outputs, in their order.

    Autodiff gives them only for a program of plain linear operations. In any other it could follow a custom rule,
    or meet a pole in a term that cancels.
    """
    variables = function.program.jaxpr.invars[-1].aval
    origin = jnp.zeros(variables.shape, variables.dtype)
    if _is_plainly_affine(function.program):
        return jax.jacfwd(lambda x: function(x).ravel())(origin), function(origin).ravel()
    if not is_affine(function).any():
        return origin[None][:0], origin[:0]
    lowering, variables, outputs = _lowered(function)
    graph, affine, calculus = lowering.graph, [node for node in outputs if node.degree <= 1], Differentiator(variables)
    constants = fold(affine, dict.fromkeys(variables, graph.zero), graph.merge)
    entries = [entry for node, constant in zip(affine, constants) for entry in (*calculus.gradient(node), constant)]
    distinct = {entry: k for k, entry in enumerate(dict.fromkeys(entries))}
    data, values = lowering.data(entries)
    table = Tape([data], list(distinct)).points(values[:, None])[np.array([distinct[entry] for entry in entries]), 0]
    table = table.reshape(len(affine), -1)
    return table[:, :-1], table[:, -1]


@functools.lru_cache(maxsize=256)
def _affine_outputs(program: Program, shapes: Any) -> np.ndarray:
    size = program.jaxpr.outvars[0].aval.size
    if _is_plainly_affine(program):  # decided without building a graph, which matters for large matrices
        return np.ones(size, bool)
    degrees: list[int] = []
    blanks = tuple(jax.ShapeDtypeStruct(shape.shape, shape.dtype) for shape in shapes)
    try:
        jax.eval_shape(lambda data: degrees.extend(n.degree for n in _lowered(Function(data, program))[2]), blanks)
    except UnsupportedOperation:
        return np.zeros(size, bool)
    return np.array(degrees) <= 1


def _lowered(function: Function) -> tuple[Lowering, list[Node], list[Node]]:
    x = function.program.jaxpr.invars[-1].aval
    lowering = Lowering(x.dtype)
    variables = lowering.variables(x.size)
    return lowering, variables, lowering.lower(function, variables)


def _is_plainly_affine(program: Program) -> bool:
    return propagate(program.jaxpr, [0] * (len(program.jaxpr.invars) - 1) + [1], _degrees)[0] <= 1


def _degrees(eqn: JaxprEqn, operands: list[int]) -> list[int]:
    """Returns the degree of each result as a whole array."""
    name = eqn.primitive.name
    if name in insides.CALLS and name not in insides.WITH_OWN_DERIVATIVE:
        return propagate(eqn.params[insides.CALLS[name]], operands, _degrees)
    return [_degree(eqn, operands)] * len(eqn.outvars)


def _degree(eqn: JaxprEqn, inner: list[int]) -> int:
    name = eqn.primitive.name
    try:
        check(eqn)
    except UnsupportedOperation:
        return NONLINEAR
    varying = [*(atom for atom, degree in zip(eqn.invars, inner) if degree), *eqn.outvars]
    if not all(jnp.issubdtype(insides.dtype_of(atom), jnp.floating) for atom in varying):
        return NONLINEAR
    if name in _ADDITIVE or name == "convert_element_type" or moves.is_indexed(eqn) or (name == "div" and not inner[1]):
        return max(inner)
    return min(sum(inner), NONLINEAR) if name in ("mul", "dot_general") else NONLINEAR
