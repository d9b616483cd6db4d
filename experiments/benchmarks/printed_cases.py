"""The worked examples of the methods' sources, with our counts beside the printed ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxopt_global as jg
from experiments import cases, harness
from experiments.cases import formula, formulas

CONCAVE = {
    "default": None,
    "TuyCuts": jg.TuyCuts(),
    "with minorant": jg.TuyCuts(minorant=True),
    "ConeBisection A": jg.ConeBisection(),
    "ConeBisection B": jg.ConeBisection(bound="B"),
    "ConeSplitting": jg.ConeSplitting(),
    "OuterApproximation": jg.OuterApproximation(),
}
PRINTED_AS = {
    "TuyCuts": "tuy_cuts",
    "ConeBisection A": "cone_bisection_bound_A",
    "ConeBisection B": "cone_bisection_bound_B",
}
PRINTED_AS |= {
    "ConeSplitting": "cone_omega_splitting",
    "OuterApproximation": "outer_approximation",
    "VertexRanking": "cuts",
    "TwoPhase": "two_phase",
}
REVERSE = {
    "default": None,
    "EdgeCuts": jg.EdgeCuts(lazy=False),
    "lazy": jg.EdgeCuts(),
    "EdgeSearch": jg.EdgeSearch(),
    "VertexRanking": jg.VertexRanking(),
    "TwoPhase": jg.TwoPhase(),
    "variant 1": jg.TwoPhase(variant=1),
    "variant 2": jg.TwoPhase(variant=2),
}


def verdict(solution: jg.Solution, optimum: float | None, printed: Any = None) -> str:
    """The steps taken, with the status unless it is `OPTIMAL`. A wrong answer stops the experiment."""
    slack = 0 if optimum is None else 10 * np.finfo(solution.value.dtype).eps ** 0.5 * max(1, abs(optimum))
    if optimum is not None and (
        solution.bound > optimum + slack or (solution.success and abs(solution.value - optimum) > 10 * slack)
    ):
        raise AssertionError(f"{solution} contradicts the optimum {optimum}")
    return (
        f"{int(solution.stats.get('descents', solution.stats['steps']))}"
        + (f" ({printed})" if printed else "")
        + ("" if solution.success else f" {harness.status(solution)}")
    )


def semi_infinite(settings: dict[str, Any]) -> str:
    rows = []
    for case in [*cases.load("semi_infinite"), *cases.load("semi_infinite_literature")]:
        if case.get("objective") is None:
            continue
        index = case.get("index_set") or {"lower": case["index_lower"], "upper": case["index_upper"]}
        problem = (
            formula(case["objective"]),
            formulas(case.get("constraints") or [case["constraint"]]),
            *cases.box(case),
            index["lower"],
            index["upper"],
        )
        row = {
            "problem": case["name"],
            "n": case["n"],
            "Exchange": verdict(jg.minimize_semi_infinite(*problem), case["optimum"]),
        }
        if "index_set" in case:
            printed = ((case["printed"] or {}).get("with_rule_2") or {}).get("iterations")
            row["CentralCuttingPlane (printed)"] = verdict(
                jg.minimize_semi_infinite(*problem, solver=jg.CentralCuttingPlane()), case["optimum"], printed
            )
            row["reference run"] = (case.get("reference_run") or {}).get("iterations", "–")
        rows.append(harness.logged(row))
    return harness.table(rows)


def fractional(settings: dict[str, Any]) -> str:
    solvers = {
        "normalised": jg.Dinkelbach(),
        "dinkelbach": jg.Dinkelbach(normalised=False),
        "dual": jg.DualDinkelbach(),
    }
    solvers |= {
        "prox, weak": jg.ProximalDinkelbach(),
        "prox, strong": jg.ProximalDinkelbach(strong=True),
        "linear dual": jg.LinearDualDinkelbach(),
    }
    rows = []
    for case in filter(lambda case: case["kind"] == "fractional", cases.load("fractional")):
        row, reference = {"problem": case["name"]}, case.get("reference_run", {})
        for name, solver in solvers.items():
            if name == "normalised" or ("linear_data" in case if name == "linear dual" else reference):
                ratios = formulas(case["numerators"]), formulas(case["denominators"])
                solution = jg.minimize_fractional(
                    *ratios, *cases.box(case), ineq=formulas(case["constraints"]), x0=case["x0"], solver=solver
                )
                row[name.replace("dinkelbach", "plain")] = verdict(solution, case["optimum"], reference.get(name))
        rows.append(harness.logged(row))
    return harness.table(rows)


def _quadratic(text: str, n: int) -> tuple[Any, ...]:
    """A formula as data, so that cases of one size share a compilation."""
    function, origin = formula(text), np.zeros(n)
    return jax.hessian(function)(origin), jax.grad(function)(origin), np.float64(function(origin))


def _value(form: tuple[Any, ...], x: Any) -> Any:
    return x @ form[0] @ x / 2 + form[1] @ x + form[2]


def _printed_count(case: dict[str, Any], method: str) -> Any:
    entry = (case["printed"] or {}).get(PRINTED_AS.get(method), {})
    entry = entry[0] if isinstance(entry, list) else entry
    return entry.get("cones") or entry.get("iterations") or entry.get("outer_iterations")


def _attempts(case: dict[str, Any]) -> tuple[dict[str, Any], Callable[..., jg.Solution]]:
    data, n, sign = case["data"], case["n"], -1 if case["data"]["sense"] == "max" else 1
    spare = 5 - len(data["b"])
    A, b, objective = (
        np.pad(np.array(data["A"], float), ((0, spare), (0, 0))),
        np.pad(np.array(data["b"], float), (0, spare)),
        _quadratic(data["objective"], n),
    )
    rows = {"ineq": lambda x: (A @ x - b, formula(data["h"])(x) if "h" in data else [])}
    if "g" in data:
        reverse = functools.partial(_value, _quadratic(data["g"], n))
        cost = sign * objective[1]
        return dict(list(REVERSE.items())[: 3 if "h" in data else None]), functools.partial(
            jg.minimize_reverse_convex, lambda x: cost @ x, reverse, data["lb"], np.inf, **rows
        )
    if case["class"] == "indefinite_qp":
        return {}, jg.minimize
    return CONCAVE, functools.partial(jg.minimize_concave, lambda x: -_value(objective, x), data["lb"], np.inf, **rows)


def concave_and_reverse(settings: dict[str, Any]) -> str:
    tables: dict[bool, list[dict[str, Any]]] = {False: [], True: []}
    for case in filter(lambda case: case["data"], cases.load("dc")):
        data, (methods, solve) = case["data"], _attempts(case)
        optimum = case["optimum"] * (-1 if data["sense"] == "max" else 1)
        row = {"problem": case["name"]} | {
            name: verdict(solve(solver=solver), optimum, _printed_count(case, name)) for name, solver in methods.items()
        }
        for name, cutting in {"Complementarity": False, "KKT cuts": True}.items() if "H" in data else ():
            P, q = -np.array(data["H"], float), -np.array(data["d"], float)
            solution = jg.solve_qp(
                P, q, data["A"], data["b"], lb=data["lb"], solver=jg.Complementarity(cutting=cutting)
            )
            printed = (case["printed"] or {}).get("iterations") if cutting else None
            row[name] = verdict(solution, optimum + data["const"], printed)
        tables["g" in data].append(harness.logged(row))
    return "\n\n".join(map(harness.table, tables.values()))
