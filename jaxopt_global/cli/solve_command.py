"""`jaxopt-global solve FILE`."""

import argparse
import json
import math
from typing import Any

import jax
import numpy as np

from jaxopt_global.cli.errors import InputError, reading, warn
from jaxopt_global.cli.results import FORMAT_VERSION
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import QUADRATIC, make_tolerances
from jaxopt_global.kernels.waiting import interruptibly
from jaxopt_global.models.builder import Model
from jaxopt_global.models.files import read_model
from jaxopt_global.qp.solve_qp import solve_lp, solve_qp
from jaxopt_global.reverse_convex.complementarity import Complementarity
from jaxopt_global.search.minimize import minimize


def run(options: argparse.Namespace) -> bool:
    """Returns whether the optimum was proved."""
    jax.config.update("jax_enable_x64", not options.float32)
    with reading(options.file):
        model = read_model(options.file)
    for warning in model.warnings:
        warn(f"{options.file}, {warning}")
    if options.float32:
        _check_single_precision(model)
    settings: dict[str, Any] = model.arguments | {
        "atol": options.gap,
        "rtol": options.gap,
        "max_steps": options.max_steps,
    }
    if "P" in settings:
        settings["solver"] = Complementarity() if options.nonconvex else None
    if "fun" in settings:
        solution = minimize(**settings)
    else:
        solution = interruptibly(lambda: jax.block_until_ready(_solve_quadratic(settings, model)))
    status, x = Status(int(solution.status)), dict(zip(model.names, solution.x.tolist()))
    numbers = {name: model.sign * float(getattr(solution, name)) + model.constant for name in ("value", "bound")} | {
        "gap": float(solution.gap)
    }
    message = "The objective is not convex; pass --nonconvex." if status == Status.NOT_CONVEX else status.message
    sense = "minimize" if model.sign > 0 else "maximize"
    if options.json:
        finite = {name: value if math.isfinite(value) else None for name, value in numbers.items()}
        x = {name: value if math.isfinite(value) else None for name, value in x.items()}
        print(
            json.dumps(
                {
                    "format_version": FORMAT_VERSION,
                    "status": status.name,
                    "message": message,
                    "sense": sense,
                    **finite,
                    "x": x,
                },
                indent=2,
            )
        )
    else:
        print(f"status  {status.name}: {message}\nsense   {sense}")
        print(*(f"{name:<7} {value:.12g}" for name, value in numbers.items()), sep="\n")
        if math.isfinite(numbers["value"]):
            print("", *(f"{name} = {value + 0:.12g}" for name, value in x.items()), sep="\n")
    return status == Status.OPTIMAL


def _solve_quadratic(settings: dict[str, Any], model: Model) -> Solution:
    """The relative tolerance is meant for the value with its constant, which the solvers do not see."""
    solve = solve_qp if "P" in settings else solve_lp
    solution = solve(**settings)
    tol = make_tolerances(solution.value.dtype, settings["atol"], settings["rtol"], None, 0, QUADRATIC)
    allowed = float(tol.allowed_gap(solution.value + model.sign * model.constant))
    if solution.status == Status.OPTIMAL and solution.gap > allowed:
        settings = settings | {"atol": allowed, "rtol": 0.0}
        return solve(**settings)
    return solution


def _check_single_precision(model: Model) -> None:
    """A number that became zero or infinite would make it another model."""
    limits = np.finfo(np.float32)
    sizes = np.abs(model.numbers[np.isfinite(model.numbers) & (model.numbers != 0)])
    for size in sizes[(sizes < limits.tiny) | (sizes > limits.max)][:1]:
        raise InputError(f"the number {size:g} is outside the range of float32; leave out --float32")
