"""Problems with tens of variables: proofs within a time limit beside SCIP, and the points of short searches."""

import functools
import itertools
import json
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import cases, harness
from experiments.benchmarks import peers
from experiments.harness import duration
from jaxopt_global.models.nl.segments import read_nl


class Case(NamedTuple):
    name: str
    arguments: dict[str, Any]  # of `minimize`
    model: peers.Model
    optimum: float = math.nan  # where it is published


def box_qp(size: int, density: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.integers(-50, 51, (size, size)) * (rng.random((size, size)) < density))
    return (upper + np.triu(upper, 1).T).astype(float), rng.integers(-100, 101, size).astype(float)


def _quadratic(x: Any, Q: Any, c: Any) -> Any:
    return x @ Q @ x / 2 + c @ x


def _quadratic_model(Q: np.ndarray, c: np.ndarray, x: Any, _: Any) -> tuple[Any, list[Any], list[Any]]:
    pairs = (Q[i, j] / (1 + (i == j)) * x[i] * x[j] for i, j in zip(*np.nonzero(np.triu(Q))))
    return sum(pairs) + sum(cost * entry for cost, entry in zip(c, x)), [], []


def _box_qps(settings: dict[str, Any]) -> Iterator[Case]:
    shapes = itertools.product(settings["sizes"], settings["densities"], range(settings["repeats"]))
    for seed, (size, density, _) in enumerate(shapes):
        data = box_qp(size, density, seed)
        arguments = {"fun": _quadratic, "lower": np.zeros(size), "upper": np.ones(size), "args": data}
        yield Case(f"density {density}", arguments, functools.partial(_quadratic_model, *data))


def _minlplib(has_integers: bool = False) -> Iterator[Case]:
    folder = cases.FOLDER / "minlplib"
    for entry in json.loads((folder / "index.json").read_text())["instances"] if folder.exists() else ():
        if bool(entry["integer_variables"]) == has_integers:
            model = read_nl((folder / f"{entry['name']}.nl").read_bytes())
            arguments = model.for_minimize() | {"integrality": model.integrality}
            yield Case(entry["name"], arguments, functools.partial(peers.stated, model), model.sign * entry["optimum"])


def _beside_scip(problems: Iterator[Case], limit: float) -> str:
    rows, proved, worse, false_bounds = [], {"jaxopt_global": 0, "SCIP": 0}, 0, 0
    for name, arguments, model, optimum in problems:
        solve = functools.partial(jg.minimize, **arguments, time_limit=limit)
        (_, cold), (ours, warm) = harness.clocked(solve), harness.clocked(solve)
        theirs = peers.scip(
            model, arguments["lower"], arguments["upper"], 1e-6, limit, arguments.get("integrality", False)
        )
        proved["jaxopt_global"] += bool(ours.success and warm <= limit)
        proved["SCIP"] += theirs.proved
        # SCIP's points may miss a constraint by 1e-6, and the published optima have ten digits.
        best = float(np.fmin(optimum, theirs.value))
        worse += bool(ours.value > theirs.value + 1e-5 * max(1, abs(theirs.value)))
        false_bounds += bool(ours.bound > (best if math.isnan(optimum) else optimum) + 1e-7 * max(1, abs(best)))
        row = {"problem": name, "n": ours.x.size, "status": harness.status(ours)}
        row |= {"nodes": f"{int(ours.stats['steps']):,}", "compile": duration(max(cold - warm, 1e-6))}
        row |= {"warm": duration(warm), "SCIP": duration(theirs.seconds) if theirs.proved else "not proved"}
        rows.append(harness.logged(row | {"value": f"{ours.value:.7g}", "SCIP's value": f"{theirs.value:.7g}"}))
    if not rows:
        return f"The problem set was not found in {cases.FOLDER.name}/."
    counts = ", ".join(f"{solver} {count}" for solver, count in proved.items())
    return (
        f"Proved within {limit} s, of {len(rows)}: {counts}. Points worse than SCIP's: {worse}. "
        f"False bounds: {false_bounds}.\n\n"
        f"<details><summary>Each problem</summary>\n\n{harness.table(rows)}\n\n</details>"
    )


def box_qps(settings: dict[str, Any]) -> str:
    return _beside_scip(_box_qps(settings), settings["time_limit"])


def minlplib(settings: dict[str, Any]) -> str:
    return _beside_scip(_minlplib(), settings["time_limit"])


def minlplib_integer(settings: dict[str, Any]) -> str:
    return _beside_scip(_minlplib(has_integers=True), settings["time_limit"])


def _best_of_starts(arguments: dict[str, Any], starts: int) -> float:
    """By SciPy's SLSQP. An infinite side is sampled as if it were 100 long."""
    from scipy import optimize

    def with_slopes(function: Callable[..., Any], sign: int) -> dict[str, Any]:
        def plain(x: Any) -> Any:
            return sign * jnp.asarray(function(x, *arguments.get("args", ())), float)

        return {"fun": jax.jit(plain), "jac": jax.jit(jax.jacfwd(plain))}

    lower, upper = arguments["lower"], arguments["upper"]
    sides = [
        (kind, sign)
        for kind, sign in (("ineq", -1), ("eq", 1))
        if kind in arguments and arguments[kind](jnp.asarray(lower))
    ]
    rows = [{"type": kind} | with_slopes(arguments[kind], sign) for kind, sign in sides]
    near = np.where(np.isfinite(lower), lower, np.minimum(upper, 50) - 100)
    points = np.random.default_rng(0).uniform(
        near, np.where(np.isfinite(upper), upper, near + 100), (starts, len(near))
    )
    options = with_slopes(arguments["fun"], 1) | {"bounds": list(zip(lower, upper)), "constraints": rows}
    ends = [optimize.minimize(x0=start, method="SLSQP", **options) for start in points]
    return min((end.fun for end in ends if end.success), default=math.inf)


def early_points(settings: dict[str, Any]) -> str:
    rows = []
    for name, arguments, _, _ in itertools.chain(_box_qps(settings), _minlplib()):
        row: dict[str, Any] = {"problem": name, "n": len(arguments["lower"])}
        row[f"{settings['starts']} starts of SLSQP"] = f"{_best_of_starts(arguments, settings['starts']):.6g}"
        for nodes in settings["nodes"]:
            row[f"`max_steps={nodes}`"] = f"{jg.minimize(**arguments, max_steps=nodes).value:.6g}"
        rows.append(harness.logged(row))
    return harness.table(rows)
