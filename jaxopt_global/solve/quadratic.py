"""The pipeline of an LP or a QP. Its methods verify their own claims, so it needs no polish and no enclosures."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import choose
from jaxopt_global.core import limits
from jaxopt_global.core.integers import pinned
from jaxopt_global.core.solution import Solution, certify
from jaxopt_global.core.solver import Solver
from jaxopt_global.core.status import RUNNING, Status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.default import first_try, is_decided, second_look, solve_by_default
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.problem import QP, QPState, fresh_qp
from jaxopt_global.qp.regularity import is_in_doubt, is_regular
from jaxopt_global.search.integer_qp.integer_search import IntegerQP, polished
from jaxopt_global.sensitivity.assemble import assemble, with_derivatives
from jaxopt_global.sensitivity.implicit import Optimum
from jaxopt_global.solve.chunks import Chunking
from jaxopt_global.solve.runners import Runner
from jaxopt_global.solve.task import Task, conclude
from jaxopt_global.solve.turns import InTurns

_FIRST_STEPS = 16  # of a method that is watched
_CHUNK_WORK = 2**24  # instances times the cost of a factorisation
_CHUNK_WITH_INTEGERS = 32


class Statement(NamedTuple):
    """Holds a problem as the user gave it."""

    arrays: dict[str, Array]  # by the names of the arguments
    integers: Array | None
    tol: Tolerances
    warm_start: Solution | None

    @property
    def data(self) -> "_Data":
        return _shaped(self.arrays, self.tol.atol.dtype)

    @property
    def sizes(self) -> tuple[int, int]:
        """Returns the numbers of variables and of rows, from the last axes of arrays that are not yet checked."""
        lengths = {name: math.prod(array.shape[-1:]) for name, array in self.arrays.items()}
        return lengths["q" if "q" in lengths else "c"], lengths.get("h", 0) + lengths.get("b", 0)

    @property
    def has_bounds(self) -> bool:
        return "lb" in self.arrays or "ub" in self.arrays

    @property
    def standard(self) -> QP:
        return _standard(self.data, self.tol, self.warm_start)


@dataclasses.dataclass(frozen=True)
class Quadratic(Task):
    """Its solver is `None` for the default, which tries two methods."""

    solver: Any

    def check_size(self, problem: Statement) -> None:
        n, rows = problem.sizes
        if "P" in problem.arrays:
            limits.QP_WORK.check(n * (n + rows) ** 2)
        else:
            limits.LP_ENTRIES.check(n * (n + rows))

    def pipeline(self, run: Runner, problem: Any) -> tuple[Solution, Any]:
        if self.solver is not None and self.solver.uses_pool:
            return super().pipeline(run, problem)
        if run.is_watched:
            return run.stage(conclude)(problem, run.search(InTurns(_Restarts(self.solver)), problem), task=self)
        state, solution, is_open = run.stage(_first_answer)(problem, method=self.solver)
        return run.stage(_final_answer)(problem, state, task=self) if run.may_hold(is_open) else (solution, None)

    def blank(self, problem: Statement) -> tuple[Solution, None]:
        qp = problem.standard
        return _certified(problem, QPState(**fresh_qp(qp)), jnp.bool(False)), None

    def chunking(self, problem: Statement, total: int) -> Chunking:
        n, rows = problem.sizes
        n = max(n, 1)  # the pipeline refuses an empty cost by name
        return Chunking(_CHUNK_WORK // (n * n * (n + rows)) if problem.integers is None else _CHUNK_WITH_INTEGERS)

    def posed(self, problem: Statement) -> QP | IntegerQP:
        return problem.standard if problem.integers is None else IntegerQP(problem.standard, problem.integers)

    def conclude(self, problem: Statement, state: Any) -> tuple[Solution, None]:
        qp, n = problem.standard, len(problem.data.q)
        if problem.integers is not None:
            state = polished(IntegerQP(qp, problem.integers), state)
            lower, upper = pinned((qp.low[:n], qp.high[:n]), state.x, problem.integers)
            qp = dataclasses.replace(qp, low=qp.low.at[:n].set(lower), high=qp.high.at[:n].set(upper))
        return _certified(problem, state, is_regular(qp, state, len(problem.data.b) > 0)), None

    def differentiable(self, problem: Statement, answer: Solution, extra: None) -> Solution:
        y = answer.multipliers
        optimum = Optimum(answer.x, answer.value, jnp.concatenate([y.ineq, y.eq]), y.upper - y.lower)
        active = jnp.concatenate([y.ineq != 0, jnp.ones(len(y.eq), bool)])
        return with_derivatives(answer, _model, problem.data, optimum, active, problem.integers)


def _first_answer(problem: Statement, method: Any) -> tuple[QPState, Solution, Array]:
    """Does all that most instances need. They are so short that a second stage would double their time.

    Returns:
        The state, the solution that it gives, and whether that needs the checks which take longest to compile.
    """
    qp = problem.standard
    state = first_try(qp, problem.has_bounds) if method is None else _solved(problem, method)
    is_open = is_in_doubt(qp, state) | (~is_decided(qp, state) & (method is None))
    return state, _certified(problem, state, state.stationary), is_open


def _final_answer(problem: Statement, state: QPState, task: Quadratic) -> tuple[Solution, Any]:
    return task.conclude(problem, second_look(problem.standard, state) if task.solver is None else state)


def _certified(problem: Statement, state: QPState, is_regular: Array) -> Solution:
    n, rows = len(state.x), (len(problem.data.h), len(problem.data.b))
    value, bound, gap, status = certify(state.value, state.bound, state.value < jnp.inf, state.status, problem.tol)
    stats = {"steps": state.steps, "ray": jnp.where(status == Status.UNBOUNDED, state.ray, 0)}
    return assemble(Optimum(state.x, value, state.y[n:], state.y[:n]), rows, (bound, gap, status), is_regular, stats)


def _solved(problem: Statement, method: Any) -> QPState:
    if method is None:
        return solve_by_default(problem.standard, problem.has_bounds)
    if isinstance(method, DualActiveSet):
        method = dataclasses.replace(method, bounds=problem.has_bounds)
    return method.run(problem.standard)


class _Attempt(NamedTuple):
    found: QPState
    limit: Array  # on its steps, or -1 before the first


@dataclasses.dataclass(frozen=True)
class _Restarts(Solver):
    """Solves again and again with twice the steps, so that each attempt is verified and the last is a plain solve."""

    method: Any

    def init(self, problem: Statement) -> _Attempt:
        shapes = jax.eval_shape(lambda: _solved(problem, self.method))
        return _Attempt(jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes), jnp.int32(-1))

    def step(self, problem: Statement, state: _Attempt) -> _Attempt:
        return self.advance(problem, state, jnp.int32(1))[0]

    def unfinished(self, problem: Statement, state: _Attempt) -> Array:
        return (state.limit < 0) | ((state.found.status == RUNNING) & (state.limit < problem.tol.max_steps))

    def advance(self, problem: Statement, state: _Attempt, steps: Array) -> tuple[_Attempt, Array]:
        """Makes one attempt. If there are no steps, that only verifies the first point of a solve that has none."""
        limit = jnp.where(steps > 0, 2 * jnp.clip(state.limit, _FIRST_STEPS // 2, 2**30 - 1), 0)
        is_due = jnp.where(steps > 0, self.unfinished(problem, state), state.limit < 0)
        tol = dataclasses.replace(problem.tol, max_steps=jnp.minimum(limit, problem.tol.max_steps)).only_if(is_due)
        return choose(is_due, _Attempt(_solved(problem._replace(tol=tol), self.method), limit), state), steps - 1

    def reported(self, problem: Statement, state: _Attempt) -> QPState:
        return state.found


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
        # XLA would fold the reductions of plain zeros instance by instance, which takes a minute for a million.
        zeros = jax.lax.optimization_barrier(jnp.zeros(2 * self.q.shape, self.q.dtype))
        hessian = zeros if self.P is None else (self.P + self.P.T) / 2
        return hessian, jnp.concatenate([self.G, self.A])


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
