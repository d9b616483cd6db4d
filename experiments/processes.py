"""Calls a function in a process of its own. That imports only the function's module, so a peer never waits for JAX."""

import compileall
import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).resolve().parents[1]


def in_a_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Its result, and the seconds from the start of the process to its end. Arguments and result travel as JSON."""
    call, start = json.dumps([function.__module__, function.__name__, *arguments]), time.perf_counter()
    output = subprocess.check_output([sys.executable, "-m", __name__, call], cwd=_ROOT)
    return json.loads(output.splitlines()[-1]), time.perf_counter() - start


def compile_bytecode() -> None:
    """As `pip` does for the package, unless it is installed for editing."""
    compileall.compile_dir(_ROOT / "jaxopt_global", quiet=1)


def use_cache(folder: str) -> None:
    os.environ["JAXOPT_GLOBAL_CACHE"] = folder


if __name__ == "__main__":
    module, name, *given = json.loads(sys.argv[1])
    print(json.dumps(getattr(importlib.import_module(module), name)(*given)))
