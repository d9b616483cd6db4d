"""The size and the structure of a traced program, which decide how it is best enclosed."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxopt_global.backend.records import is_float
from jaxopt_global.core.function import Function
from jaxopt_global.enclosure.complex_parts import has_complex
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import propagate
from jaxopt_global.jaxpr.insides import JaxprEqn

_LONG_LOOP, _DENSE = 16, 12  # trips, and the shorter side of a matrix, from which an interval Hessian loses its grip
_LINEAR = ("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy", "pad", "gather")
_MOVES = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "concatenate", "stack", "dynamic_slice")
_FIXED, _AFFINE, _CURVED = 0, 1, 2
_COPIES = 16  # entries that a graph passes on in about the time that it takes to make a node


class Census(NamedTuple):
    """Of the steps of a program that depend on its variables."""

    operations: int = 0  # on scalars, with loops unrolled
    equations: int = 0
    copied: int = 0  # those operations that are entries of an array which is only read or written at an index
    largest: int = 1  # array
    is_complex: bool = False
    trips: int = 0  # of the longest loop
    mixes: bool = False  # a dense matrix acts on nonlinear terms
    feeds_back: bool = False  # a long loop has a nonlinear state

    def __or__(self, other: "Census") -> "Census":
        counts = self.operations + other.operations, self.equations + other.equations, self.copied + other.copied
        return Census(*counts, *map(max, self[3:], other[3:]))  # type: ignore[arg-type]

    @property
    def in_a_graph(self) -> int:
        """Returns the operations as a graph feels them, which makes no node for an entry that stays as it is."""
        return self.operations - self.copied + self.copied // _COPIES


def of_functions(functions: Sequence[Function]) -> Census:
    """Their last input is the variables."""
    programs = [function.program.jaxpr for function in functions]
    counts = (of_program(jaxpr, [False] * (len(jaxpr.invars) - 1) + [True]) for jaxpr in programs)
    return functools.reduce(Census.__or__, counts, Census())


def of_program(closed: Any, varying: Sequence[bool]) -> Census:
    return _count(closed, [_AFFINE if moving else _FIXED for moving in varying])[0]


def all_operations(closed: Any) -> int:
    """Returns about how many scalars a program computes, from its data too."""
    return of_program(closed, [True] * len(closed.invars)).operations


def _count(closed: Any, inputs: Sequence[int]) -> tuple[Census, list[int]]:
    """Returns the census of a program, and how each of its results depends on the variables."""
    counts = [Census()]

    def count(eqn: JaxprEqn, operands: list[int]) -> list[int]:
        found, results = _of_equation(eqn, operands)
        counts.append(found)
        return results

    results = propagate(closed, inputs, count)
    return functools.reduce(Census.__or__, counts), results


def _of_equation(eqn: JaxprEqn, operands: list[int]) -> tuple[Census, list[int]]:
    name, bodies = eqn.primitive.name, insides.sub_programs(eqn)
    sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in (*eqn.invars, *eqn.outvars)]
    largest = max(size for size, kind in zip(sizes, [*operands, *[1] * len(eqn.outvars)]) if kind)
    own = Census(largest=largest, is_complex=has_complex(eqn))
    if name in insides.CALLS:
        return _count(eqn.params[insides.CALLS[name]], operands)
    if name in ("scan", "while", "cond"):
        trips = eqn.params.get("length", _LONG_LOOP if name == "while" else 1)
        counts = (_count(body, [_AFFINE] * len(body.in_avals))[0] for body in bodies)
        inner = functools.reduce(Census.__or__, counts, own)
        feeds_back = inner.feeds_back or (trips >= _LONG_LOOP and _has_curved_state(eqn))
        whole = inner._replace(operations=trips * inner.operations, copied=trips * inner.copied)
        whole = whole._replace(trips=max(trips, inner.trips), feeds_back=feeds_back)
        return whole, [_CURVED] * len(eqn.outvars)
    scaled = name in ("mul", "dot_general") and not all(operands) or name == "div" and not operands[1]
    results = [max(operands) if name in _LINEAR + _MOVES or scaled else _CURVED] * len(eqn.outvars)
    if name == "dot_general":
        length = math.prod(insides.shape_of(eqn.invars[0])[k] for k in eqn.params["dimension_numbers"][0][0])
        mixes = (
            scaled and _CURVED in operands and min(length, sizes[operands.index(_FIXED)] // max(length, 1)) >= _DENSE
        )
        return own._replace(operations=sizes[-1] * length, equations=1, mixes=mixes), results
    if name == "sort":
        return own._replace(
            operations=sizes[0] * insides.shape_of(eqn.invars[0])[eqn.params["dimension"]], equations=1
        ), results
    if name in ("gather", "dynamic_update_slice") or name.startswith("scatter"):
        touched = sizes[{"gather": -1, "dynamic_update_slice": 1}.get(name, 2)]
        own = own._replace(copied=max(largest - touched, 0))
    return own if name in _MOVES else own._replace(operations=own.largest, equations=1), results


def _has_curved_state(loop: JaxprEqn) -> bool:
    """Whether a trip is more than a linear step in the state, as a sum over data is not."""
    if loop.primitive.name == "scan":
        body, (fixed, carried) = loop.params["jaxpr"], insides.scan_layout(loop)
    else:
        body, fixed, carried = loop.params["body_jaxpr"], loop.params["body_nconsts"], len(loop.outvars)
    state = [_AFFINE * (fixed <= k < fixed + carried and is_float(aval)) for k, aval in enumerate(body.in_avals)]
    return _CURVED in _count(body, state)[1][:carried]
