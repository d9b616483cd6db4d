"""SCIP and MAiNGO on one thread, given a model written once for any library of mathematical functions."""

import contextlib
import dataclasses
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

# model(x, functions) gives the objective, the inequalities (<= 0) and the equalities.
Model = Callable[[Any, Any], tuple[Any, Sequence[Any], Sequence[Any]]]


@dataclasses.dataclass(frozen=True)
class PeerResult:
    proved: bool
    value: float
    seconds: float  # model building included


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Native solvers write to the process's own output, and leave files in its folder."""
    sys.stdout.flush()
    saved = [os.dup(1), os.dup(2)]
    with open(os.devnull, "w") as sink, tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for stream in (1, 2):
            os.dup2(sink.fileno(), stream)
        try:
            yield
        finally:
            for stream, copy in enumerate(saved, 1):
                os.dup2(copy, stream)
                os.close(copy)


def _functions(library: Any, absolute: Callable[[Any], Any], **more: Any) -> SimpleNamespace:
    def lifted(name: str) -> Callable[[Any], Any]:
        return lambda v: getattr(math if isinstance(v, int | float) else library, name)(v)

    names = "sin", "cos", "exp", "log", "sqrt", "tanh"
    return SimpleNamespace(abs=absolute, **more, **{name: lifted(name) for name in names})


def stated(model: Any, x: Any, functions: Any, parameters: Sequence[float] = ()) -> Any:
    """A `Model` for a peer, from one that was read."""
    return tuple(part(x, functions, parameters) for part in (model.cost, model.inequalities, model.equalities))


def scip(
    model: Model, lower: np.ndarray, upper: np.ndarray, gap: float, limit: float, integrality: Any = False
) -> PeerResult:
    import pyscipopt

    with silenced():
        start = time.perf_counter()
        solver = pyscipopt.Model()
        solver.hideOutput()
        solver.setParams({"limits/gap": gap, "limits/absgap": gap, "limits/time": limit, "lp/threads": 1})
        x = [
            solver.addVar(
                lb=None if lo == -np.inf else lo, ub=None if hi == np.inf else hi, vtype="I" if whole else "C"
            )
            for lo, hi, whole in np.broadcast(lower, upper, integrality)
        ]
        objective, inequalities, equalities = model(x, _functions(pyscipopt, abs))
        if not (isinstance(objective, pyscipopt.Expr) and objective.degree() <= 1):
            level = solver.addVar(lb=None)
            inequalities, objective = [*inequalities, objective - level], level
        for row in [*(g <= 0 for g in inequalities), *(h == 0 for h in equalities)]:
            solver.addCons(row)
        solver.setObjective(objective)
        with contextlib.suppress(Exception):  # SCIP raises a bare Exception on numerical trouble
            solver.optimize()
        value = solver.getObjVal() if solver.getNSols() else math.inf
        return PeerResult(solver.getStatus() in ("optimal", "gaplimit"), value, time.perf_counter() - start)


def maingo(model: Model, lower: np.ndarray, upper: np.ndarray, gap: float, limit: float) -> PeerResult:
    import maingopy

    if not np.isfinite([lower, upper]).all():
        return PeerResult(False, math.inf, limit)

    class Wrapped(maingopy.MAiNGOmodel):
        def get_variables(self) -> list[Any]:
            return [maingopy.OptimizationVariable(maingopy.Bounds(lo, hi)) for lo, hi in zip(lower, upper)]

        def evaluate(self, x: Any) -> Any:
            result = maingopy.EvaluationContainer()
            result.objective, inequalities, equalities = model(
                list(x), _functions(maingopy, maingopy.fabs, at_least=maingopy.lb_func)
            )
            result.ineq, result.eq = list(inequalities), list(equalities)
            return result

    with silenced():
        start = time.perf_counter()
        wrapped = Wrapped()
        try:
            solver = maingopy.MAiNGO(wrapped)
            options = {
                "epsilonA": gap,
                "epsilonR": gap,
                "maxTime": limit,
                "loggingDestination": 0,
                "writeResultFile": 0,
            }
            for name, setting in options.items():
                solver.set_option(name, setting)
            proved = solver.solve() == maingopy.GLOBALLY_OPTIMAL
            return PeerResult(proved, solver.get_objective_value(), time.perf_counter() - start)
        except (RuntimeError, maingopy.MAiNGOException):  # a relaxation left its domain, or no point was found
            return PeerResult(False, math.inf, limit)


PEERS = {"SCIP": scip, "MAiNGO": maingo}
