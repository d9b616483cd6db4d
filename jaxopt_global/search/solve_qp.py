"""`solve_qp` and `solve_lp`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.integers import pinned
from jaxopt_global.core.layout import Layout, real_array, working_dtype
from jaxopt_global.core.solution import Solution, certify
from jaxopt_global.core.solver import Solver, State, check_integers, check_solver
from jaxopt_global.core.status import Status
from jaxopt_global.core.tolerances import QUADRATIC, Tolerances, make_tolerances
from jaxopt_global.finish.watched import Watch, can_watch, search_watched
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import on_any_device
from jaxopt_global.kernels.interrupts import keeping_interrupts
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.records import detach
from jaxopt_global.qp.adaptive import AdaptiveMethod
from jaxopt_global.qp.default import default_steps, solve_by_default
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.problem import QP
from jaxopt_global.qp.regularity import is_regular
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.integer_qp.integer_search import IntegerQP, IntegerSearch, polished
from jaxopt_global.sensitivity.assemble import assemble, with_derivatives
from jaxopt_global.sensitivity.implicit import Optimum


class _Data(NamedTuple):
    P: Array | None
    q: Array
    G: Array
    h: Array
    A: Array
    b: Array
    lower: Array
    upper: Array

    def matrices(self) -> tuple[Array, Array]:
        # XLA would fold the reductions of plain zeros lane by lane, which takes a minute for a million.
        zeros = jax.lax.optimization_barrier(jnp.zeros(2 * self.q.shape, self.q.dtype))
        hessian = zeros if self.P is None else (self.P + self.P.T) / 2
        return hessian, jnp.concatenate([self.G, self.A])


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
) -> Solution:
    """Minimises `x @ P @ x / 2 + q @ x` subject to `G @ x <= h`, `A @ x == b` and `lb <= x <= ub`.

    Args:
        P: the full positive semidefinite matrix. One triangle of it gives `INVALID`.
        h: an entry of `inf` masks its row.
        integrality: booleans that mark the variables which must be whole. They are found by branch and bound, and
            `max_steps` then counts nodes. The only `solver` for that is `BranchAndBound`, of which `capacity` is read.
        solver: `AdaptiveMethod`, `SupportMethod`, `Wolfe`, `DualActiveSet`, or `Complementarity` for an indefinite
            `P`. The default runs `DualActiveSet`, then `AdaptiveMethod` on the lanes that it did not prove.
        warm_start: the solution of a nearby problem of the same shape.
        time_limit: seconds for the search over integers, as for `minimize`. Without integers it has no effect.

    >>> solution = jg.solve_qp(jnp.eye(2), [-1, -1], G=[[1, 1]], h=[1])
    >>> solution.x.round(6).tolist(), solution.multipliers.ineq.round(6).tolist()
    ([0.5, 0.5], [0.5])
    """
    if P is None:
        raise TypeError("P must be a matrix, got None; solve_lp takes problems without one")
    given = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    return _enter("solve_qp", given, integrality, solver, warm_start, (atol, rtol, feas_tol), max_steps, time_limit)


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
) -> Solution:
    """Minimises `c @ x` subject to `G @ x <= h`, `A @ x == b` and `lb <= x <= ub`. Variables are free by default.

    The keywords are those of `solve_qp`. The default runs `DualSimplex`, then `AdaptiveMethod` where needed.

    >>> jg.solve_lp([-1, -2], G=[[1, 1]], h=[1], lb=0).x.tolist()
    [0.0, 1.0]
    """
    given = {"c": c, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    return _enter("solve_lp", given, integrality, solver, warm_start, (atol, rtol, feas_tol), max_steps, time_limit)


@keeping_interrupts()
def _enter(
    entry: str,
    given: dict[str, Any],
    integrality: Any,
    solver: Any,
    warm_start: Any,
    limits: tuple[Any, Any, Any],
    max_steps: Any,
    time_limit: float | None,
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
    tol, warm_start = detach((make_tolerances(dtype, *limits, max_steps, QUADRATIC), warm_start))
    found, watch = None, Watch(time_limit, progress=None)
    if integers is not None and can_watch((fixed := detach(arrays), integers, tol), watch):
        problem = _standard(_shaped(fixed, dtype), jax.tree.map(jnp.asarray, tol), None)
        found = search_watched(IntegerQP(problem, integers), solver, watch)
    return _solve(arrays, integers, tol, warm_start, found, solver)


def _chosen(entry: str, solver: Any, integers: Array | None) -> Any:
    """With integers, `BranchAndBound` may stand for the default, to set its capacity."""
    if integers is not None and (solver is None or type(solver) is BranchAndBound):
        return IntegerSearch(None if solver is None else solver.capacity)
    check_integers(check_solver(solver, entry, AdaptiveMethod()), integers)
    return solver


@functools.partial(jax.jit, static_argnames="solver")
@meshless
def _solve(
    arrays: dict[str, Array],
    integers: Array | None,
    tol: Tolerances,
    warm_start: Solution | None,
    found: State | None,
    solver: Any,
) -> Solution:
    """`found` is the result of a search over the integers, if the host has already run it."""
    data, bounds = _shaped(arrays, tol.atol.dtype), "lb" in arrays or "ub" in arrays
    problem, n, m = _standard(detach(data), tol, warm_start), len(data.q), len(data.h)
    if isinstance(solver, DualActiveSet):
        solver = dataclasses.replace(solver, bounds=bounds)
    run: Any = on_any_device(functools.partial(solve_by_default, bounds=bounds) if solver is None else solver.run)
    if integers is None:
        state = run(problem)
    else:
        mixed = IntegerQP(problem, integers)
        state = on_any_device(polished)(mixed, found or run(mixed))
    value, bound, gap, status = certify(state.value, state.bound, state.value < jnp.inf, state.status, tol)
    y, z = state.y[n : n + m + len(data.b)], state.y[:n]
    active = (y != 0) | (jnp.arange(len(y)) >= m)
    optimum = with_derivatives(_model, data, Optimum(state.x, value, y, z), active, integers)
    lower, upper = pinned((problem.low[:n], problem.high[:n]), state.x, integers)
    fixed = dataclasses.replace(problem, low=problem.low.at[:n].set(lower), high=problem.high.at[:n].set(upper))
    regular = on_any_device(is_regular)(fixed, state, has_equalities=len(data.b) > 0)
    stats = {"steps": state.steps, "ray": jnp.where(status == Status.UNBOUNDED, state.ray, 0)}
    return assemble(optimum, optimum.y[:m], optimum.y[m:], (bound, gap, status), regular, stats, lambda x: x)


def _model(data: _Data, x: Array) -> tuple[Array, Array]:
    value = la.matmul(data.q if data.P is None else data.q + la.matmul(data.P, x) / 2, x)
    return value, jnp.concatenate([la.matmul(data.G, x) - data.h, la.matmul(data.A, x) - data.b])


def _shaped(arrays: dict[str, Array], dtype: Any) -> _Data:
    arrays = {name: array.astype(dtype) for name, array in arrays.items()}
    cost = "q" if "q" in arrays else "c"
    if arrays[cost].ndim != 1 or not arrays[cost].size:
        raise ValueError(
            f"{cost} must be a vector with at least one entry, got shape {arrays[cost].shape}; batch with jax.vmap"
        )
    n = len(arrays[cost])

    def expect(name: str, array: Array, shape: tuple[int, ...]) -> Array:
        if array.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape} to match {cost} and the other arguments, got {arrays[name].shape}"
            )
        return array

    def rows(matrix: str, side: str) -> tuple[Array, Array]:
        if (matrix in arrays) != (side in arrays):
            raise ValueError(f"{matrix} and {side} must be given together")
        if matrix not in arrays or arrays[matrix].size == arrays[side].size == 0:
            return jnp.zeros((0, n), dtype), jnp.zeros(0, dtype)
        table = jnp.atleast_2d(arrays[matrix])
        return expect(matrix, table, (len(table), n)), expect(side, jnp.atleast_1d(arrays[side]), (len(table),))

    def side(name: str, default: float) -> Array:
        value = arrays.get(name, jnp.asarray(default, dtype))
        return jnp.broadcast_to(value, (n,)) if value.ndim == 0 else expect(name, value, (n,))

    P = expect("P", arrays["P"], (n, n)) if "P" in arrays else None
    return _Data(P, arrays[cost], *rows("G", "h"), *rows("A", "b"), side("lb", -jnp.inf), side("ub", jnp.inf))


def _standard(data: _Data, tol: Tolerances, warm_start: Solution | None) -> QP:
    # The pivoting methods need a row to pivot on, so a problem without any gets a masked one.
    filler = jnp.full(int(not (len(data.h) or len(data.b))), jnp.inf, data.q.dtype)
    problem = QP(
        P=data.P,
        q=data.q,
        rows=jnp.concatenate([data.G, data.A, jnp.zeros((len(filler), len(data.q)), data.q.dtype)]),
        low=jnp.concatenate([data.lower, jnp.full_like(data.h, -jnp.inf), data.b, -filler]),
        high=jnp.concatenate([data.upper, data.h, data.b, filler]),
        tol=tol,
    )
    if warm_start is None:
        return problem
    old = warm_start.multipliers
    if (warm_start.x.shape, old.ineq.shape, old.eq.shape) != (data.q.shape, data.h.shape, data.b.shape):
        raise ValueError("warm_start must be the solution of a problem of the same shape")
    y0 = jnp.concatenate([old.upper - old.lower, old.ineq, old.eq, jnp.zeros_like(filler)])
    return dataclasses.replace(problem, x0=warm_start.x.astype(data.q.dtype), y0=y0.astype(data.q.dtype))
