"""The walk through a jaxpr that both engines take."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxopt_global.enclosure.graph import moves
from jaxopt_global.enclosure.graph.data import is_known
from jaxopt_global.enclosure.refusal import UnsupportedOperation, blame, blamed_on, unless_refused
from jaxopt_global.kernels import compat


def walk(closed: Any, operands: Sequence[Any], equation: Callable[[JaxprEqn, list[Any]], Sequence[Any]]) -> list[Any]:
    """Hands each equation that matters to `equation`. Literals and constants come as NumPy arrays.

    A result may be a refusal, which is raised only if something reads it.
    """
    jaxpr, constants = compat.open_jaxpr(closed)
    known = (value if isinstance(value, jax.core.Tracer) else np.asarray(value) for value in constants)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *operands], strict=True))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val, compat.dtype_of(atom)) if isinstance(atom, Literal) else values[atom]

    for eqn in _needed(jaxpr):
        inputs = [unless_refused(read(atom)) for atom in eqn.invars]
        with blamed_on(eqn):
            results = equation(eqn, inputs)
        for result in results:
            if isinstance(result, UnsupportedOperation):
                blame(result, eqn)
        values.update(zip(eqn.outvars, results))
    return [read(atom) for atom in jaxpr.outvars]


def computed(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """The results as JAX gives them: in NumPy if the operands are."""
    name = eqn.primitive.name
    if not all(map(is_known, operands)):
        return compat.bind(eqn, operands)
    if name in moves.IN_NUMPY:
        return moves.move_in_numpy(eqn, operands)
    if name == "convert_element_type" and eqn.params["new_dtype"].kind == "f":
        with np.errstate(over="ignore"):
            return [operands[0].real.astype(eqn.params["new_dtype"])]
    with jax.ensure_compile_time_eval():
        results = compat.bind(eqn, operands)
        return [np.asarray(v) if isinstance(v.dtype, np.dtype) and v.dtype.kind != "c" else v for v in results]


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that the outputs depend on."""
    live, needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}, []
    for eqn in reversed(jaxpr.eqns):
        if not live.isdisjoint(eqn.outvars):
            needed.append(eqn)
            live.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    return needed[::-1]


def dependent_results(closed: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which results of a program depend on the marked inputs."""
    jaxpr = compat.open_jaxpr(closed)[0]
    marked = set(itertools.compress(jaxpr.invars, inputs))

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in marked for atom in atoms]

    for eqn in jaxpr.eqns:
        if any(operands := read(eqn.invars)):
            marked.update(itertools.compress(eqn.outvars, _dependent_through(eqn, operands)))
    return read(jaxpr.outvars)


def dependent_state(body: Any, inputs: list[bool], fixed: int, carried: int) -> list[bool]:
    """The same for the inputs of a loop's body after any number of trips. Its state follows `fixed` constants."""
    while True:
        state = map(max, inputs[fixed : fixed + carried], dependent_results(body, inputs))
        inputs, before = [*inputs[:fixed], *state, *inputs[fixed + carried :]], inputs
        if inputs == before:
            return inputs


def _dependent_through(eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
    name = eqn.primitive.name
    if name in compat.CALLS:
        return dependent_results(eqn.params[compat.CALLS[name]], operands)
    if name == "cond" and not operands[0]:
        return [any(case) for case in zip(*(dependent_results(b, operands[1:]) for b in eqn.params["branches"]))]
    if name == "while":  # one whose condition depends on them is refused
        tested, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        return dependent_state(eqn.params["body_jaxpr"], operands[tested:], fixed, len(eqn.outvars))[fixed:]
    if name == "scan":
        body, (fixed, carried) = eqn.params["jaxpr"], compat.scan_layout(eqn)
        inputs = dependent_state(body, operands, fixed, carried)
        return [*inputs[fixed : fixed + carried], *dependent_results(body, inputs)[carried:]]
    return [True] * len(eqn.outvars)
