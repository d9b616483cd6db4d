"""Marabou (Wu et al., 2024) on a case of ACAS Xu, from an `.nnet` file. This module does not import JAX."""

import signal
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np


def _nnet(layers: list[tuple[np.ndarray, np.ndarray]]) -> str:
    """Returns the text of a file whose inputs and outputs are already normalised."""
    sizes = [len(layers[0][0]), *(len(bias) for _, bias in layers)]
    rows: list = [[len(layers), sizes[0], sizes[-1], max(sizes)], sizes, [0], [-1] * sizes[0], [1] * sizes[0]]
    rows += [[0] * (sizes[0] + 1), [1] * (sizes[0] + 1)]
    for weights, bias in layers:
        rows += [*weights.T.tolist(), *bias[:, None].tolist()]
    return "".join(",".join(map(repr, row)) + ",\n" for row in rows)


def decide(file: str, network: int, number: int, highest_score: float, time_limit: int) -> tuple[str, float]:
    """Returns `"unsat"` if that property holds, `"sat"` if it does not, or why Marabou stopped; and its seconds."""
    with warnings.catch_warnings(action="ignore"):  # of the parsers that it lacks
        from maraboupy import Marabou

    data = np.load(file)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "network.nnet")
        path.write_text(_nnet([(data[f"w{k}"][network], data[f"b{k}"][network]) for k in range(7)]))
        query = Marabou.read_nnet(str(path))
    first, *others = np.ravel(query.outputVars).tolist()
    for variable, lower, upper in zip(np.ravel(query.inputVars), data["lower"][number - 1], data["upper"][number - 1]):
        query.setLowerBound(variable, lower)
        query.setUpperBound(variable, upper)
    if number == 1:
        query.setLowerBound(first, highest_score)
    for other in others if number > 1 else ():
        query.addInequality([other, first], [1, -1] if number == 2 else [-1, 1], 0)
    signal.alarm(time_limit + 2)  # which ends the process, since Marabou can overrun its own limit without end
    start = time.perf_counter()
    verdict = query.solve(verbose=False, options=Marabou.createOptions(timeoutInSeconds=time_limit, verbosity=0))[0]
    return verdict, time.perf_counter() - start
