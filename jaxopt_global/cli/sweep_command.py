"""`jaxopt-global sweep CONFIG.toml`."""

import argparse
import os
import sys
import time
from typing import Any

import jax
import numpy as np

from jaxopt_global.cli.config import read_config
from jaxopt_global.cli.errors import InputError, users_code
from jaxopt_global.cli.parameters import read_parameters
from jaxopt_global.cli.picture import check_picture, draw
from jaxopt_global.cli.problem import load_problem
from jaxopt_global.cli.results import check_columns, check_destination, write_results
from jaxopt_global.core.solution import Solution
from jaxopt_global.solve.watch import is_interactive
from jaxopt_global.sweeps.progress import ProgressBar
from jaxopt_global.sweeps.sweep import sweep
from jaxopt_global.verification.result import Verification


def run(options: argparse.Namespace) -> bool:
    """Returns whether every instance succeeded."""
    config = read_config(options.config)
    jax.config.update("jax_enable_x64", config.precision == "float64" and not options.float32)
    output, picture = options.output or config.output, options.plot or config.plot
    output = output or options.config.with_name(options.config.stem + "_results.csv")
    if config.parameters is not None and output.resolve() == config.parameters.resolve():
        raise InputError(f"the output {output} would overwrite the parameters")
    writes = jax.process_index() == 0
    if writes:
        check_destination(output)
    problem = load_problem(config)
    columns, used = read_parameters(config, problem.names, problem.required)
    parameters = {name: columns[name] for name in used}
    check_columns(output, columns)
    if writes and picture:
        check_picture(picture, parameters)

    def solve(row: dict[str, Any]) -> Solution | Verification:
        with users_code():
            solution = problem.solve(row)
        if not isinstance(solution, Solution | Verification) or solution.status.ndim:
            raise InputError(
                f"{config.problem} must return the Solution of one solve, or a Verification, "
                f"got {type(solution).__name__}"
            )
        return solution

    start, checkpoint = time.perf_counter(), options.checkpoint or config.checkpoint
    with ProgressBar() as bar:
        shown = bar if writes and is_interactive() else False
        solutions = sweep(solve, parameters, chunk_size=config.chunk_size, checkpoint=checkpoint, progress=shown)
    if writes:
        write_results(output, columns, solutions)
        seconds = time.perf_counter() - start
        print(f"{solutions.summary} in {seconds:.1f} s; wrote {os.path.normpath(output)}")
        for code in np.unique(np.asarray(solutions.status)[~np.asarray(solutions.success)]):
            print(solutions[int(np.argmax(solutions.status == code))].message, file=sys.stderr)
        if picture:
            draw(picture, parameters, solutions)
    return bool(solutions.success.all())
