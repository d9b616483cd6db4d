"""Chooses how a program is enclosed: as a graph of scalars, or by Taylor models of its arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal

from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.kernels import compat

ENGINES = ("auto", "graph", "taylor")
HIGHEST_DEGREE = 4

_MOST_VARIABLES = 12  # for a quadratic model
_MOST_EQUATIONS = 600  # each costs compile time in a model, and nothing in a graph
_LARGE = 4000  # operations; a smaller graph is fast, and has the sharper tests of its derivatives
_HUGE = 300_000  # a larger graph takes minutes to build
_LONG_LOOP, _DENSE = 16, 12  # trips, and the shorter side of a matrix, from which an interval Hessian loses its grip
_LINEAR = ("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy", "pad", "gather")
_MOVES = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "concatenate", "stack", "dynamic_slice")
_FIXED, _AFFINE, _CURVED = 0, 1, 2


class Census(NamedTuple):
    """Of the steps of a program that depend on its variables."""

    operations: int = 0  # on scalars, with loops unrolled
    equations: int = 0
    largest: int = 1  # array
    mixes: bool = False  # a dense matrix acts on nonlinear terms
    feeds_back: bool = False  # a long loop has a nonlinear state

    def __or__(self, other: "Census") -> "Census":
        counts = self.operations + other.operations, self.equations + other.equations
        return Census(*counts, *map(max, self[2:], other[2:]))  # type: ignore[arg-type]


def census(functions: Sequence[Function]) -> Census:
    programs = [function.program.jaxpr for function in functions]
    counts = (_count(jaxpr, (_FIXED,) * (len(jaxpr.invars) - 1) + (_AFFINE,))[0] for jaxpr in programs)
    return functools.reduce(Census.__or__, counts, Census())


def _count(closed: Any, inputs: Sequence[int]) -> tuple[Census, list[int]]:
    """Also how each result depends on the variables."""
    jaxpr, total = compat.open_jaxpr(closed)[0], Census()
    kinds = dict(zip(jaxpr.invars, inputs))

    def read(atoms: Sequence[Any]) -> list[int]:
        return [_FIXED if isinstance(atom, Literal) else kinds.get(atom, _FIXED) for atom in atoms]

    for eqn in jaxpr.eqns:
        if any(operands := read(eqn.invars)):
            found, results = _of_equation(eqn, operands)
            total, kinds = total | found, kinds | dict(zip(eqn.outvars, results))
    return total, read(jaxpr.outvars)


def _of_equation(eqn: JaxprEqn, operands: list[int]) -> tuple[Census, list[int]]:
    name, bodies = eqn.primitive.name, compat.sub_programs(eqn)
    sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in (*eqn.invars, *eqn.outvars)]
    own = Census(0, 0, max(size for size, kind in zip(sizes, [*operands, *[1] * len(eqn.outvars)]) if kind))
    if name in compat.CALLS:
        return _count(eqn.params[compat.CALLS[name]], operands)
    if name in ("scan", "while", "cond"):
        trips = eqn.params.get("length", _LONG_LOOP if name == "while" else 1)
        counts = (_count(body, [_AFFINE] * len(body.in_avals))[0] for body in bodies)
        inner = functools.reduce(Census.__or__, counts, own)
        feeds_back = inner.feeds_back or (trips >= _LONG_LOOP and _has_curved_state(eqn))
        return inner._replace(operations=trips * inner.operations, feeds_back=feeds_back), [_CURVED] * len(eqn.outvars)
    scaled = name in ("mul", "dot_general") and not all(operands) or name == "div" and not operands[1]
    results = [max(operands) if name in _LINEAR + _MOVES or scaled else _CURVED] * len(eqn.outvars)
    if name == "dot_general":
        length = math.prod(eqn.invars[0].aval.shape[k] for k in eqn.params["dimension_numbers"][0][0])  # type: ignore[attr-defined]
        mixes = scaled and _CURVED in operands and min(length, sizes[operands.index(_FIXED)] // max(length, 1)) >= _DENSE
        return own._replace(operations=sizes[-1] * length, equations=1, mixes=mixes), results
    if name == "sort":
        return own._replace(operations=sizes[0] * eqn.invars[0].aval.shape[eqn.params["dimension"]], equations=1), results  # type: ignore[attr-defined]
    return own if name in _MOVES else own._replace(operations=own.largest, equations=1), results


def _has_curved_state(loop: JaxprEqn) -> bool:
    """Whether a trip is more than a linear step in the state, as a sum over data is not."""
    if loop.primitive.name == "scan":
        body, (fixed, carried) = loop.params["jaxpr"], compat.scan_layout(loop)
    else:
        body, fixed, carried = loop.params["body_jaxpr"], loop.params["body_nconsts"], len(loop.outvars)
    state = [_AFFINE * (fixed <= k < fixed + carried and aval.dtype.kind == "f") for k, aval in enumerate(body.in_avals)]
    return _CURVED in _count(body, state)[1][:carried]


def suits_models(counted: Census, variables: int) -> bool:
    if counted.operations > _HUGE:
        return counted.equations <= 10 * _MOST_EQUATIONS
    is_program = counted.operations > _LARGE or counted.mixes or counted.feeds_back
    return is_program and variables <= _MOST_VARIABLES and counted.equations <= _MOST_EQUATIONS


def default_degree(counted: Census, variables: int) -> int:
    """A higher degree needs fewer boxes, but each costs as many times more as there are monomials."""
    return 1 if variables > _MOST_VARIABLES else 3 if variables <= 3 else 2


def enclose_problem(problem: Problem, engine: str = "auto", degree: int | None = None) -> Lowered | Modelled:
    """The automatic choice falls back on models where the graph refuses an operation."""
    functions = problem.objective, problem.ineq, problem.eq
    counted = census(functions)
    if engine == "graph" or (engine == "auto" and degree is None and not suits_models(counted, problem.size)):
        try:
            return lower_problem(problem)
        except UnsupportedOperation:
            if engine == "graph":
                raise
    return Modelled(functions, degree or default_degree(counted, problem.size))
