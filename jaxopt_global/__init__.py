"""Proved global optima of plain JAX functions, under `jit`, `vmap` and `grad`."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxopt_global.backend import interrupts as _interrupts

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxopt_global._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """The solvers, and JAX with them, are imported on first use, so that the command can answer `-v` at once."""
        if name == "__all__" or not name.startswith("_"):
            with _interrupts.keeping_interrupts():
                public = importlib.import_module("jaxopt_global._public")
            globals().update({each: getattr(public, each) for each in public.__all__}, __all__=public.__all__)
        if name not in globals():
            raise AttributeError(f"module 'jaxopt_global' has no attribute '{name}'")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
