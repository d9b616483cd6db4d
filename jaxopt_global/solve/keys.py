"""Keys for what is kept on disk. Equal keys must mean equal programs, since a stale one would give a false certificate.

So a key is made only of values whose whole meaning is known. Anything else, such as a user's own solver or another
library's primitive, has no key. Its stage is then traced, and found by the text of its program.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import re
import sys
import types
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxopt_global.backend.device import hardware
from jaxopt_global.backend.fusing import compilation_target
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.digest import structure

# `surroundings` has the versions of these.
_PINNED = ("jaxopt_global", "jax", "jaxlib", "numpy", "ml_dtypes", "builtins", "abc")
_MADE_AT_RUN_TIME = 1 << 9  # among the flags of a class
# JAX's options that change no program. All the others are a part of every key.
_IDLE_OPTIONS = re.compile(r"cache|log_|logging|traceback|num_cpu_devices|^jax_platform|^jax_default_device$")
# This is read on import, since an upgrade may replace the files while this process still runs the old code.
_SOURCES = [hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
OWN_CODE = hashlib.sha256("".join(_SOURCES).encode()).hexdigest() if _SOURCES else object()


class _Unknown(Exception):
    pass


def key_of(*values: Any) -> str | None:
    """Returns a digest of the values that is the same in every process, or `None` if one of them has no key.

    An object of this package that is no plain record can name what it stands for in an attribute `identity`.
    """
    try:
        return _Digests().of(values).hex()
    except (_Unknown, RecursionError):
        return None


def surroundings(devices: Sequence[Any]) -> tuple[Any, ...]:
    """Returns all that shapes a program for these devices, besides the stage and its arguments."""
    options = {name: value for name, value in jax.config.values.items() if not _IDLE_OPTIONS.search(name)}
    software = OWN_CODE, jaxlib.__version__, np.__version__, sys.version, os.environ.get("XLA_FLAGS")
    return *compilation_target(), hardware(devices), repr(sorted(options.items())), software


class _Digests:
    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, bytes]] = {}  # each with its value, which keeps that address taken

    def of(self, value: Any) -> bytes:
        if id(value) not in self._known:
            content = self._content(value)
            content = content if isinstance(content, bytes) else b"".join(map(self.of, content))
            self._known[id(value)] = value, hashlib.sha256(f"{_name(type(value))} ".encode() + content).digest()
        return self._known[id(value)][1]

    def _content(self, value: Any) -> bytes | Sequence[Any]:
        """Returns the bytes or the parts that tell a value from all others of its type."""
        if value is None or isinstance(value, int | float | complex | str | bytes | range | slice | enum.Enum):
            return repr(value).encode()
        if isinstance(value, np.dtype):
            return str(value).encode()
        if isinstance(value, jax.Array) and not isinstance(value, insides.Tracer) and isinstance(value.dtype, np.dtype):
            return value.weak_type, np.asarray(value)
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            return value.shape, value.dtype, value.tobytes()
        if type(value).__module__.startswith("jaxopt_global.") and hasattr(value, "identity"):
            return [value.identity]
        if isinstance(value, tuple | list):
            return value
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, Set):
            return b"".join(sorted(map(self.of, value)))
        if isinstance(value, jax.tree_util.PyTreeDef):
            return value.node_data(), value.children()
        if insides.is_jaxpr(value):
            return [structure(value)]
        if (description := insides.described(value)) is not None:
            return description.encode()
        if isinstance(value, type | types.FunctionType):
            return _name(value).encode()
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if dataclasses.is_dataclass(value):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        raise _Unknown(type(value))


def _name(code: Any) -> str:
    """Returns the name of a class or a function that the versions fix. A closure or a user's class has none.

    A wrapper copies a name, and a class from `exec` or `type` claims to be Python's. Such a name must lead back to it.
    """
    module = code.__module__ or ""
    named = functools.reduce(
        lambda a, name: getattr(a, name, None), code.__qualname__.split("."), sys.modules.get(module)
    )
    is_honest = isinstance(code, type) and not (module in ("builtins", "abc") and code.__flags__ & _MADE_AT_RUN_TIME)
    if module.partition(".")[0] not in _PINNED or not (is_honest or named is code):
        raise _Unknown(code)
    return f"{module}.{code.__qualname__}"
