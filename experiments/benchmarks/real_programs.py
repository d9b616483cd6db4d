"""Networks, Gaussian processes, ODE fits and the other programs of `experiments/programs.py`, at default settings."""

import concurrent.futures
import multiprocessing
import resource
from typing import Any

import numpy as np
from scipy import linalg

import jaxopt_global as jg
from experiments import harness, programs
from experiments.benchmarks import peers
from experiments.harness import duration
from jaxopt_global.enclosure.taylor.modelled import Modelled


def _measured(name: str, **options: Any) -> dict[str, Any]:
    """Plain calls, with no `jit` around them."""
    fun, lower, upper, keywords = getattr(programs, name)(**options)
    seconds = []
    for _ in range(3):
        solution, taken = harness.clocked(lambda: jg.minimize(fun, lower, upper, **keywords))
        seconds.append(taken)
    enclosed = jg.BranchAndBound().enclosure(jg.make_problem(fun, lower, upper, **keywords))
    return {
        "engine": str(enclosed.form) if isinstance(enclosed, Modelled) else "graph",
        "status": harness.status(solution),
        "value": float(solution.value),
        "nodes": int(solution.stats["steps"]),
        "first": seconds[0],
        "warm": min(seconds[1:]),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10,
    }


def _in_a_new_process(name: str, **options: Any) -> dict[str, Any]:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, name, **options).result()


def report(_: dict[str, Any]) -> str:
    def row(name: str) -> dict[str, Any]:
        run = _in_a_new_process(name)
        found = {
            "program": f"`{name}`",
            "engine": run["engine"],
            "status": run["status"],
            "value": f"{run['value']:.6f}",
        }
        times = {"warm": duration(run["warm"]), "first call": duration(run["first"])}
        return found | {"nodes": f"{run['nodes']:,}"} | times | {"peak memory": f"{run['megabytes']} MB"}

    return harness.table([harness.logged(row(program.__name__)) for program in programs.PROGRAMS])


def data_size(settings: dict[str, Any]) -> str:
    def row(count: int) -> dict[str, Any]:
        run = _in_a_new_process("peak_fit", count=count)
        return {
            "points": f"{count:,}",
            "status": run["status"],
            "nodes": f"{run['nodes']:,}",
            "tracing and compiling": duration(run["first"] - run["warm"]),
            "warm": duration(run["warm"]),
            "a point and node": f"{run['warm'] / run['nodes'] / count * 1e9:.0f} ns",
            "peak memory": f"{run['megabytes']} MB",
        }

    return harness.table([harness.logged(row(count)) for count in settings["points"]])


def _times(matrix: Any, vector: list[Any]) -> list[Any]:
    return [sum(w * v for w, v in zip(row, vector) if w) for row in np.asarray(matrix).tolist()]


def _network() -> peers.Model:
    (layers,) = programs.network()[3]["args"]

    def model(x: Any, m: Any) -> Any:
        for k, (weights, bias) in enumerate(layers):
            x = [v + b for v, b in zip(_times(weights.T, [m.tanh(v) for v in x] if k else x), bias.tolist())]
        return x[0], [], []

    return model


def _confidence_bound() -> peers.Model:
    points, values, factor = programs.observations(0, 3, 50, programs.squared_exponential)
    weights, whitening = (
        linalg.cho_solve((factor, True), values),
        linalg.solve_triangular(factor, np.eye(50), lower=True),
    )

    def model(x: Any, m: Any) -> Any:
        similarity = [m.exp(-2 * sum((v - c) ** 2 for v, c in zip(x, point))) for point in points.tolist()]
        variance = 1 - sum(v**2 for v in _times(whitening, similarity))
        # MAiNGO refuses a root whose relaxed operand may be negative.
        return _times([weights], similarity)[0] - 2 * m.sqrt(m.at_least(variance, 1e-9)), [], []

    return model


def beside_maingo(settings: dict[str, Any]) -> str:
    def row(name: str, model: peers.Model) -> dict[str, Any]:
        ours, (_, lower, upper, _) = _in_a_new_process(name), getattr(programs, name)()
        theirs = peers.maingo(model, lower, upper, 1e-6, settings["time_limit"])
        return {
            "program": f"`{name}`",
            "ours, warm": duration(ours["warm"]),
            "MAiNGO": duration(theirs.seconds) + ("" if theirs.proved else ", not proved"),
            "speed-up": harness.rounded(theirs.seconds / ours["warm"]),
            "values differ by": f"{abs(theirs.value - ours['value']):.0e}",
        }

    models = {"network": _network(), "confidence_bound": _confidence_bound()}
    return harness.table([harness.logged(row(name, model)) for name, model in models.items()])
