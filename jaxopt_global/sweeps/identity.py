"""Digests that tell whether a checkpoint belongs to a sweep. They are the same in every process."""

import dataclasses
import enum
import hashlib
from collections.abc import Mapping, Set
from numbers import Number
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_global.backend.fusing import compilation_target
from jaxopt_global.backend.operation import Operation
from jaxopt_global.core.function import Function
from jaxopt_global.jaxpr.digest import Program, traced_rule
from jaxopt_global.jaxpr.insides import WITH_OWN_DERIVATIVE, JaxprEqn, Literal, equations, is_jaxpr, open_jaxpr
from jaxopt_global.solve.keys import OWN_CODE, key_of

_OPAQUE = "opaque"  # in place of the digest of a program that calls code outside itself


class _CallsOut(Exception):
    pass


class Identity(NamedTuple):
    parameters: str
    program: str
    environment: str

    def can_compare_programs(self, other: "Identity") -> bool:
        """Whether equal digests of the two programs mean equal results, and different ones another problem."""
        return self.environment == other.environment and _OPAQUE not in (self.program, other.program)


def identify(function: Function, leaves: list[Any]) -> Identity:
    try:
        program = _digest([function.program.jaxpr, function.constants()])
    except _CallsOut:
        program = _OPAQUE
    return Identity(_digest(leaves), program, _environment())


def _calls_out(eqn: JaxprEqn) -> bool:
    """To Python or to a foreign library, for a result. What those compute is not in the program."""
    name = eqn.primitive.name
    return name == "ffi_call" or ("callback" in eqn.params and not name.startswith("debug"))


def _environment() -> str:
    """Whatever else shapes a traced solve, or its random numbers."""
    return _digest([*compilation_target(), OWN_CODE, jax.config.values.get("jax_threefry_partitionable")])


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    _feed(digest, value)
    return digest.hexdigest()


def _feed(digest: Any, value: Any) -> None:
    if is_jaxpr(value):
        jaxpr, constants = open_jaxpr(value)
        numbers: dict[Any, int] = {}

        def names(atoms: Any) -> list[Any]:
            return [
                np.asarray(a.val) if isinstance(a, Literal) else f"{numbers.setdefault(a, len(numbers))}{a.aval}"
                for a in atoms
            ]

        _feed(digest, [list(constants), names([*jaxpr.constvars, *jaxpr.invars])])
        for eqn in jaxpr.eqns:
            if _calls_out(eqn):
                raise _CallsOut
            settings = [(key, setting) for key, setting in sorted(eqn.params.items()) if key != "name"]
            with eqn.ctx.manager:
                generator = jax.threefry_partitionable.value
            _feed(digest, [eqn.primitive.name, names([*eqn.invars, *eqn.outvars]), settings, generator])
        _feed(digest, names(jaxpr.outvars))
    elif isinstance(value, Operation):
        # The environment fixes what this package's own solvers do, so they need not be traced.
        _feed(digest, [key, value.tree] if (key := key_of(value.function)) else value.traced_program)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        _feed(digest, [value.node_data(), value.children()])
    elif isinstance(value, Program):
        # A solver follows the derivative rules of its functions, even if the sweep takes no derivative.
        rules = [traced_rule(eqn) for eqn in equations(value.jaxpr) if eqn.primitive.name in WITH_OWN_DERIVATIVE]
        _feed(digest, [value.jaxpr, value.fixed, rules])
    elif isinstance(value, tuple | list):
        digest.update(f"[{len(value)}".encode())
        for item in value:
            _feed(digest, item)
    elif isinstance(value, np.ndarray | jax.Array):
        keys = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if keys else value)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    elif isinstance(value, Mapping):
        _feed(digest, sorted(value.items(), key=lambda item: repr(item[0])))
    elif isinstance(value, Set):
        _feed(digest, sorted(map(_digest, value)))
    elif isinstance(value, str | bytes | Number | enum.Enum | slice | range | type | np.dtype | np.generic | None):
        digest.update(f"{value!r},".encode())
    elif dataclasses.is_dataclass(value):
        _feed(digest, [type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
    else:  # rules, shardings and the like hold addresses and paths, and do not change a result
        _feed(digest, type(value).__name__)
