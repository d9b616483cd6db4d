"""`jaxopt-global sweep CONFIG.toml`."""

import argparse
import importlib.util
import os
import sys
import time
from typing import Any

import jax
import numpy as np

from jaxopt_global import plot
from jaxopt_global.cli.config import load_problem, read_config
from jaxopt_global.cli.errors import InputError
from jaxopt_global.cli.parameters import read_parameters
from jaxopt_global.cli.results import check_destination, write_results
from jaxopt_global.core.solution import Solution, count_statuses
from jaxopt_global.core.status import Status
from jaxopt_global.sweeps.progress import ProgressBar
from jaxopt_global.sweeps.sweep import sweep


def run(options: argparse.Namespace) -> bool:
    """Returns whether every instance succeeded."""
    config = read_config(options.config)
    jax.config.update("jax_enable_x64", config.precision == "float64" and not options.float32)
    output, picture = options.output or config.output, options.plot or config.plot
    output = output or options.config.with_name(options.config.stem + "_results.csv")
    if config.parameters is not None and output.resolve() == config.parameters.resolve():
        raise InputError(f"the output {output} would overwrite the parameters")
    check_destination(output)
    function = load_problem(config)
    columns, used = read_parameters(config, function)
    varying = {name: columns[name] for name in used if (columns[name] != columns[name][0]).any()}
    if picture and importlib.util.find_spec("matplotlib") is None:
        raise InputError("plot needs matplotlib; install this package with its 'plot' extra")
    if picture and not (len(varying) in (1, 2) and all(column.ndim == 1 for column in varying.values())):
        raise InputError(f"plot needs one or two scalar parameters that vary, got {len(varying)}")

    def solve(row: dict[str, Any]) -> Solution:
        solution = function(**row)
        if not isinstance(solution, Solution) or solution.status.ndim:
            raise InputError(f"{config.problem} must return the Solution of one solve, got {type(solution).__name__}")
        return solution

    start, bar = time.perf_counter(), ProgressBar() if sys.stderr.isatty() else False
    solutions = sweep(
        solve,
        {name: columns[name] for name in used},
        chunk_size=config.chunk_size,
        checkpoint=options.checkpoint or config.checkpoint,
        progress=bar,
    )
    if jax.process_index() == 0:
        write_results(output, columns, solutions)
        seconds = time.perf_counter() - start
        print(f"{count_statuses(solutions.status)} in {seconds:.1f} s; wrote {os.path.normpath(output)}")
        for code in np.unique(np.asarray(solutions.status)[~np.asarray(solutions.success)]):
            print(f"{Status(code).name}: {Status(code).message}", file=sys.stderr)
        if picture:
            picture.parent.mkdir(parents=True, exist_ok=True)
            plot.sweep(varying, solutions).savefig(picture, dpi=110)
    return bool(solutions.success.all())
