"""The size and the structure of a traced program, which decide how it is best enclosed."""

import functools
import math
import operator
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
_KINKS = ("max", "min", "abs", "clamp", "select_n", "reduce_max", "reduce_min", "reduce_window_max")
_TESTS = ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "reduce_or")
_FIXED, _AFFINE, _CURVED = 0, 1, 2  # each layer that a curved value passes adds one
_NARROW, _FEWEST_KINKS = 6, 32  # the shorter side of the smallest matrix that counts as a layer
_COPIES = 16  # entries that a graph passes on in about the time that it takes to make a node


class Census(NamedTuple):
    """Of the steps of a program that depend on its variables."""

    operations: int = 0  # on scalars, with loops unrolled
    equations: int = 0
    copied: int = 0  # those operations that are entries of an array which is only read or written at an index
    kinks: int = 0  # entries that are the maximum or the minimum of others, or a choice among them
    curves: int = 0  # entries of all other nonlinear steps
    largest: int = 1  # array
    layers: int = 0  # matrices that act on nonlinear terms one after another, outside loops
    is_complex: bool = False
    trips: int = 0  # of the longest loop
    mixes: bool = False  # a dense matrix acts on nonlinear terms
    feeds_back: bool = False  # a long loop has a nonlinear state

    def __or__(self, other: "Census") -> "Census":
        return Census(*map(operator.add, self[:5], other[:5]), *map(max, self[5:], other[5:]))

    @property
    def is_piecewise_linear(self) -> bool:
        """Says whether many kinks are nearly all that is nonlinear."""
        return self.kinks >= max(_FEWEST_KINKS, 4 * self.curves)

    @property
    def in_a_graph(self) -> int:
        """Returns the operations as a graph feels them, which makes no node for an entry that stays as it is."""
        return self.operations - self.copied + self.copied // _COPIES


def of_functions(functions: Sequence[Function]) -> Census:
    """Their last input is the variables."""
    programs = [function.program.jaxpr for function in functions]
    counts = (of_program(jaxpr, [False] * (len(jaxpr.invars) - 1) + [True]) for jaxpr in programs)
    return functools.reduce(Census.__or__, counts, Census())


def variables(functions: Sequence[Function]) -> int:
    return functions[0].program.jaxpr.invars[-1].aval.size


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
        return whole._replace(kinks=0, curves=whole.operations, layers=0), [_CURVED] * len(eqn.outvars)
    scaled = name in ("mul", "dot_general") and not all(operands) or name == "div" and not operands[1]
    is_linear = name in _LINEAR + _MOVES or scaled
    results = [max(*operands, _AFFINE if is_linear else _CURVED)] * len(eqn.outvars)
    if not is_linear and name not in _TESTS:
        own = own._replace(kinks=largest) if name in _KINKS else own._replace(curves=largest)
    if name in ("dot_general", "conv_general_dilated") and scaled and max(operands) >= _CURVED:
        side = _shorter_side(eqn, sizes[operands.index(_FIXED)])
        results = [max(operands) + (side >= _NARROW)]
        own = own._replace(mixes=side >= _DENSE and name == "dot_general", layers=results[0] - _CURVED)
    if name == "dot_general":
        return own._replace(operations=sizes[-1] * _summed(eqn), equations=1), results
    if name == "sort":
        return own._replace(
            operations=sizes[0] * insides.shape_of(eqn.invars[0])[eqn.params["dimension"]], equations=1
        ), results
    if name in ("gather", "dynamic_update_slice") or name.startswith("scatter"):
        touched = sizes[{"gather": -1, "dynamic_update_slice": 1}.get(name, 2)]
        own = own._replace(copied=max(largest - touched, 0))
    return own if name in _MOVES else own._replace(operations=own.largest, equations=1), results


def _summed(product: JaxprEqn) -> int:
    """Returns the length of the sums in a matrix product or a convolution."""
    numbers, (left, right) = product.params["dimension_numbers"], map(insides.shape_of, product.invars)
    if product.primitive.name == "dot_general":
        return math.prod(left[k] for k in numbers[0][0])
    return math.prod(right[k] for k in numbers.rhs_spec[1:])


def _shorter_side(product: JaxprEqn, weights: int) -> int:
    """A convolution counts by the entries that each result reads, since it uses its weights many times."""
    length = _summed(product)
    return min(length, weights // max(length, 1)) if product.primitive.name == "dot_general" else length


def _has_curved_state(loop: JaxprEqn) -> bool:
    """Whether a trip is more than a linear step in the state, as a sum over data is not."""
    if loop.primitive.name == "scan":
        body, (fixed, carried) = loop.params["jaxpr"], insides.scan_layout(loop)
    else:
        body, fixed, carried = loop.params["body_jaxpr"], loop.params["body_nconsts"], len(loop.outvars)
    state = [_AFFINE * (fixed <= k < fixed + carried and is_float(aval)) for k, aval in enumerate(body.in_avals)]
    return max(_count(body, state)[1][:carried], default=_FIXED) >= _CURVED
