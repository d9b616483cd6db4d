"""`jaxopt-global solve FILE`."""

import argparse
import json
import math
from typing import Any

import jax

from jaxopt_global.cli.model_file import read_model
from jaxopt_global.cli.results import FORMAT_VERSION
from jaxopt_global.core.status import Status
from jaxopt_global.dc.complementarity import Complementarity
from jaxopt_global.qp.entry import solve_lp, solve_qp


def run(options: argparse.Namespace) -> bool:
    """Returns whether the optimum was proved."""
    jax.config.update("jax_enable_x64", not options.float32)
    model = read_model(options.file)
    settings: dict[str, Any] = model.arguments | {
        "atol": options.gap,
        "rtol": options.gap,
        "max_steps": options.max_steps,
    }
    if "P" in settings:
        solution = solve_qp(**settings, solver=Complementarity() if options.nonconvex else None)
    else:
        solution = solve_lp(**settings)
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
