"""`jaxopt-global solve FILE`."""

import argparse
import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_global.cli.errors import InputError, reading, warn
from jaxopt_global.cli.results import FORMAT_VERSION
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.status import Status
from jaxopt_global.models.files import open_model
from jaxopt_global.models.matrix_model import MatrixModel
from jaxopt_global.models.model import Model
from jaxopt_global.reverse_convex.complementarity import Complementarity


def run(options: argparse.Namespace) -> bool:
    """Returns whether the optimum was proved."""
    jax.config.update("jax_enable_x64", not options.float32)
    model = read(options.file)
    if options.float32:
        _check_single_precision(model)
    limits = {"atol": options.gap, "rtol": options.gap, "max_steps": options.max_steps}
    if options.nonconvex and isinstance(model, MatrixModel) and "P" in model.arguments:
        if model.integrality.any():
            model = dataclasses.replace(model, by_minimize=True)
        else:
            limits["solver"] = Complementarity()
    solution = model.solve(**limits, time_limit=options.time_limit)
    (_print_json if options.json else _print_text)(_report(model, solution))
    return bool(solution.status == Status.OPTIMAL)


def read(path: Path) -> Model:
    with reading(path):
        model = open_model(path)
    for warning in model.warnings:
        warn(f"{path}, {warning}")
    return model


def _report(model: Model, solution: Solution) -> dict[str, Any]:
    status = Status(int(solution.status))
    return {
        "status": status.name,
        "message": "The objective is not convex; pass --nonconvex." if status == Status.NOT_CONVEX else status.message,
        "sense": "minimize" if model.sign > 0 else "maximize",
        **{name: float(getattr(solution, name)) + 0 for name in ("value", "bound", "gap")},
        "x": {name: float(solution.x[name]) for name in model.names},
    }


def _print_json(report: dict[str, Any]) -> None:
    def finite(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: None if isinstance(v, float) and not math.isfinite(v) else v for name, v in fields.items()}

    print(json.dumps({"format_version": FORMAT_VERSION} | finite(report) | {"x": finite(report["x"])}, indent=2))


def _print_text(report: dict[str, Any]) -> None:
    print(f"status  {report['status']}: {report['message']}\nsense   {report['sense']}")
    print(*(f"{name:<7} {report[name]:.12g}" for name in ("value", "bound", "gap")), sep="\n")
    if math.isfinite(report["value"]):
        print("", *(f"{name} = {value + 0:.12g}" for name, value in report["x"].items()), sep="\n")


def _check_single_precision(model: Model) -> None:
    """A number that became zero or infinite would make it another model."""
    limits = np.finfo(np.float32)
    sizes = np.abs(model.numbers[np.isfinite(model.numbers) & (model.numbers != 0)])
    for size in sizes[(sizes < limits.tiny) | (sizes > limits.max)][:1]:
        raise InputError(f"the number {size:g} is outside the range of float32; leave out --float32")
