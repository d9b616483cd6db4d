"""Reads the outside problem sets, whose formulas are Python expressions in `x` and `t`."""

import importlib
import json
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(os.environ.get("JAXOPT_GLOBAL_CASES", Path(__file__).resolve().parents[2] / "shared" / "cases"))
_NAMES = "sin", "cos", "tan", "exp", "log", "sqrt", "abs"


def load(name: str) -> list[dict[str, Any]]:
    """The cases of one set; none if the folder is absent."""
    path = FOLDER / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else []


def formula(text: str, functions: dict[str, Any] | None = None) -> Callable[..., Any]:
    """With JAX's functions by default."""
    functions = functions or {name: getattr(importlib.import_module("jax.numpy"), name) for name in _NAMES}
    return eval(f"lambda x, t=None: {text}", {"pi": math.pi, "__builtins__": {}, **functions})


def formulas(texts: Sequence[str] | None) -> Callable[..., Any] | None:
    return formula("[" + ", ".join(texts) + "]") if texts else None


def model(case: dict[str, Any], x: Any, functions: Any) -> tuple[Any, list[Any], list[Any]]:
    """For a peer."""

    def read(text: str) -> Any:
        return formula(text, vars(functions))(x)

    return read(case["objective"]), list(map(read, case["inequalities"])), list(map(read, case["equalities"]))


def box(case: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """A case's bounds, where `null` means none."""
    lower = np.array([-np.inf if value is None else value for value in case["lower"]], float)
    return lower, np.array([np.inf if value is None else value for value in case["upper"]], float)


def quadratic_programs() -> dict[str, tuple[dict[str, np.ndarray], float]]:
    """The Maros-Meszaros problems as arguments of `solve_qp`, each with its optimum less its constant."""
    problems = {}
    for path in sorted((FOLDER / "maros_meszaros").glob("*.npz")):
        with np.load(path) as file:
            rows, low, high = file["A"], file["l"], file["u"]
            equal = low == high
            above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
            data = {"P": file["P"], "q": file["q"], "lb": file["lower"], "ub": file["upper"]}
            data |= {"G": np.vstack([rows[above], -rows[below]]), "h": np.concatenate([high[above], -low[below]])}
            problems[path.stem] = data | {"A": rows[equal], "b": low[equal]}, float(file["optimum"] - file["r"])
    return problems
