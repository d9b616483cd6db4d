"""Digests that tell whether a checkpoint belongs to a sweep. They are the same in every process."""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxopt_global.core.function import Function
from jaxopt_global.kernels.compat import is_jaxpr, open_jaxpr
from jaxopt_global.kernels.fusing import compilation_target
from jaxopt_global.reuse.store import own_code


class Identity(NamedTuple):
    parameters: str
    program: str  # comparable only between equal environments
    environment: str


def identify(function: Function, leaves: list[Any]) -> Identity:
    return Identity(_digest(leaves), _digest([function.program.jaxpr, function.constants()]), _environment())


def _environment() -> str:
    """Whatever else shapes a traced solve."""
    return _digest([*compilation_target(), own_code()])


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
            settings = [(key, setting) for key, setting in sorted(eqn.params.items()) if key != "name"]
            _feed(digest, [eqn.primitive.name, names([*eqn.invars, *eqn.outvars]), settings])
        _feed(digest, names(jaxpr.outvars))
    elif isinstance(value, tuple | list):
        digest.update(f"[{len(value)}".encode())
        for item in value:
            _feed(digest, item)
    elif isinstance(value, np.ndarray | jax.Array):
        keys = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if keys else value)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    elif isinstance(value, str | int | float | np.dtype | np.generic) or value is None:
        digest.update(repr(value).encode())
    else:  # rules, shardings and the like hold addresses and paths, and do not change a result
        digest.update(type(value).__name__.encode())
