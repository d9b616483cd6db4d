"""`solve_qp` and `solve_lp`."""

from typing import Any

import jax
from jax import Array

from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.backend.records import detach
from jaxopt_global.core.layout import Layout, real_array, working_dtype
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, check_integers, check_solver
from jaxopt_global.core.tolerances import QUADRATIC, make_tolerances
from jaxopt_global.qp.adaptive import AdaptiveMethod
from jaxopt_global.qp.default import default_steps
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.integer_qp.integer_search import IntegerSearch
from jaxopt_global.solve.quadratic import Quadratic, Statement
from jaxopt_global.solve.task import solve
from jaxopt_global.solve.watch import Progress, Watch


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    integrality: Any = None,
    solver: Solver | None = None,
    warm_start: Solution | None = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Minimises `x @ P @ x / 2 + q @ x` subject to `G @ x <= h`, `A @ x == b` and `lb <= x <= ub`.

    Args:
        P: the full positive semidefinite matrix. One triangle of it gives `INVALID`.
        q: the vector of costs.
        G, h: the inequalities, if there are any. An entry of `inf` in `h` masks its row.
        A, b: the equalities, if there are any.
        lb, ub: vectors or scalars. Variables are free by default.
        integrality: booleans that mark the variables which must be whole. They are found by branch and bound, and
            `max_steps` then counts nodes. The only `solver` for that is `BranchAndBound`, of which `capacity` is read.
        solver: `AdaptiveMethod`, `SupportMethod`, `Wolfe`, `DualActiveSet`, or `Complementarity` for an indefinite
            `P`. The default runs `DualActiveSet`, then `AdaptiveMethod` on the instances that it did not prove.
        warm_start: the solution of a nearby problem of the same shape.
        atol, rtol, feas_tol, max_steps: as for `minimize`. The tolerances default to 1e-9, or 1e-4 in float32.
        time_limit, progress: as for `minimize`. A pivoting method then starts again with twice the steps until it
            ends, which takes up to twice as long and can overrun the limit by as much.

    Returns:
        A `Solution`. Under `UNBOUNDED`, its `stats["ray"]` is a direction of endless descent.

    >>> solution = jg.solve_qp(jnp.eye(2), [-1, -1], G=[[1, 1]], h=[1])
    >>> solution.x.round(6).tolist(), solution.multipliers.ineq.round(6).tolist()
    ([0.5, 0.5], [0.5])
    """
    if P is None:
        raise TypeError("P must be a matrix, got None; solve_lp takes problems without one")
    given = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    limits, watch = (atol, rtol, feas_tol), Watch(time_limit, progress)
    return _enter("solve_qp", given, integrality, solver, warm_start, limits, max_steps, watch)


def solve_lp(
    c: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    integrality: Any = None,
    solver: Solver | None = None,
    warm_start: Solution | None = None,
    atol: Any = None,
    rtol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Minimises `c @ x` subject to `G @ x <= h`, `A @ x == b` and `lb <= x <= ub`.

    Args:
        c: the vector of costs.
        solver: the default runs `DualSimplex`, then `AdaptiveMethod` where needed.
        G, h, A, b, lb, ub, and the other keywords: as for `solve_qp`. Variables are free by default.

    Returns:
        A `Solution`, as from `solve_qp`.

    >>> jg.solve_lp([-1, -2], G=[[1, 1]], h=[1], lb=0).x.tolist()
    [0.0, 1.0]
    """
    given = {"c": c, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    limits, watch = (atol, rtol, feas_tol), Watch(time_limit, progress)
    return _enter("solve_lp", given, integrality, solver, warm_start, limits, max_steps, watch)


@keeping_interrupts()
def _enter(
    entry: str,
    given: dict[str, Any],
    integrality: Any,
    solver: Any,
    warm_start: Any,
    limits: tuple[Any, Any, Any],
    max_steps: Any,
    watch: Watch,
) -> Solution:
    if not (warm_start is None or isinstance(warm_start, Solution)):
        raise TypeError(f"warm_start must be a Solution, got {type(warm_start).__name__}")
    dense = {name: value.toarray() if hasattr(value, "toarray") else value for name, value in given.items()}
    arrays = {name: real_array(name, value) for name, value in dense.items() if value is not None or name in "qc"}
    dtype, cost = working_dtype(*arrays.values()), arrays["q" if "q" in arrays else "c"]
    integers = Layout(jax.tree.structure(0), (cost.shape,), dtype).mask("integrality", integrality)
    solver = _chosen(entry, solver, integers)
    if max_steps is None:
        size = sum(arrays[name].size for name in arrays.keys() & set("qchb"))
        max_steps = max(default_steps(size), 0 if solver is None else solver.default_steps)
    tol = make_tolerances(dtype, *limits, max_steps, QUADRATIC)
    return solve(Quadratic(solver), Statement(arrays, integers, tol, detach(warm_start)), watch)


def _chosen(entry: str, solver: Any, integers: Array | None) -> Any:
    """With integers, `BranchAndBound` may stand for the default, to set its capacity."""
    if integers is not None and (solver is None or type(solver) is BranchAndBound):
        return IntegerSearch(None if solver is None else solver.capacity)
    check_integers(check_solver(solver, entry, AdaptiveMethod()), integers)
    return solver
