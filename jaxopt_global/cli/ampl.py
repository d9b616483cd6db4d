"""`jaxopt-global STUB -AMPL key=value`: the way in which AMPL and Pyomo call a solver."""

import argparse
import math
import os
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxopt_global
from jaxopt_global.cli.errors import InputError, suggestion
from jaxopt_global.cli.solve_command import read
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.status import Status
from jaxopt_global.models.model import Model

_VARIABLES = "jaxopt-global_options", "jaxopt_global_options"  # Pyomo sets the first, and a shell can set the second
_OPTIONS: dict[str, Callable[[str], Any]] = dict.fromkeys(("gap", "atol", "rtol", "feas_tol", "time_limit"), float)
_OPTIONS |= {"max_steps": lambda text: int(float(text)), "wantsol": int}
# Below 200 a caller takes a result for solved, and from 400 for stopped by a limit.
_CODES = {Status.OPTIMAL: 0, Status.INFEASIBLE: 200, Status.UNBOUNDED: 300}
_CODES |= {Status.MAX_STEPS: 400, Status.CAPACITY: 401, Status.PRECISION: 402}
_FAILED = 500


def run(options: argparse.Namespace) -> bool:
    """Always true, since a caller does not read the result of a solver that exits with an error."""
    stub = options.stub.removesuffix(".nl")
    source, target = Path(f"{stub}.nl"), Path(f"{stub}.sol")
    target.unlink(missing_ok=True)  # an earlier result must not pass for this one
    jax.config.update("jax_enable_x64", True)
    limits = _limits([*(w for name in _VARIABLES for w in shlex.split(os.environ.get(name, ""))), *options.settings])
    model = read(source)
    solution = model.solve(**limits)
    message = f"jaxopt-global {jaxopt_global.__version__}: {solution.message}"
    message += f"\nvalue {solution.value:.12g}, bound {solution.bound:.12g}"
    print(message)
    target.write_text("".join(f"{line}\n" for line in (message, "", *_result(model, solution))))
    return True


def _limits(words: list[str]) -> dict[str, Any]:
    """Each is `key=value` or `key value`, and a later one overrules an earlier one."""
    parts, limits = " ".join(words).replace("=", " ").split(), dict[str, Any]()
    for key, text in zip(parts[::2], [*parts[1::2], ""]):
        if key not in _OPTIONS:
            raise InputError(f"unknown option '{key}'; {suggestion(key, _OPTIONS)}")
        try:
            value = _OPTIONS[key](text)
        except (ValueError, OverflowError):
            raise InputError(f"the option {key} must be a number, got '{text}'") from None
        limits |= {"gap": {"atol": value, "rtol": value}, "wantsol": {}}.get(key, {key: value})
    return limits


def _result(model: Model, solution: Solution) -> list[Any]:
    """Primal values only for a feasible point, and dual ones only for a proved optimum."""
    status = Status(int(solution.status))
    primals = [float(solution.x[name]) for name in model.names] if math.isfinite(solution.value) else []
    duals = [0 + float(y) for y in model.duals(solution).values()] if status == Status.OPTIMAL else []
    counts = len(model.rows.names), len(duals), len(model.names), len(primals)
    return ["Options", 3, 1, 1, 0, *counts, *duals, *primals, f"objno 0 {_CODES.get(status, _FAILED)}"]
