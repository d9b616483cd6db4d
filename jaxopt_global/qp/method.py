"""The base of the methods for convex quadratic programmes."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.fusing import stored
from jaxopt_global.core.solver import Solver, iterate
from jaxopt_global.core.status import RUNNING, Status
from jaxopt_global.numerics.loops import long_loop
from jaxopt_global.qp.curvature import proved_firmness
from jaxopt_global.qp.problem import QP, QPState, reported, symmetrised
from jaxopt_global.qp.progress import until_stalled
from jaxopt_global.qp.verdict import measured, verified


def is_small(problem: QP) -> bool:
    """Whether to fuse its solve, which runs faster but compiles more slowly the larger it is."""
    return len(problem.low) <= 200


class _Ready(NamedTuple):
    P: Array | None
    rows: Array
    prepared: Any
    firmness: Any


@dataclasses.dataclass(frozen=True)
class QPMethod(Solver):
    """A method stops with its claim as the status. `verified` then checks the claim on the original data."""

    solves: ClassVar[tuple[str, ...]] = ("solve_qp", "solve_lp")
    finds_rays: ClassVar[bool] = True

    @abc.abstractmethod
    def prepare(self, P: Array | None, rows: Array) -> Any:
        """The work that depends on the matrices alone. A batch that shares them does it once."""

    @abc.abstractmethod
    def start(self, problem: QP, prepared: Any) -> Any:
        """The first state."""

    @abc.abstractmethod
    def merit(self, problem: QP, state: Any) -> Array:
        """What the method drives down, with one entry for each of its phases: `inf` for those it is not in."""

    def firmness(self, P: Array, prepared: Any) -> Array:
        """A proved `f` with `P >= f * diag(P)`, or 0."""
        return proved_firmness(P)

    def init(self, problem: QP) -> Any:
        return self.start(problem, self.prepare(problem.P, problem.rows))

    def done(self, problem: QP, state: QPState) -> Array:
        return state.status != RUNNING

    def unchecked(self, problem: QP) -> QPState:
        """For use inside another kernel, by a caller that sets a short step limit and draws its own conclusions."""
        return reported(iterate(self, problem))

    def claim(self, problem: QP, state: Any) -> QPState:
        """Steps from `state` for as long as that makes progress. The result is not yet checked."""
        return reported(self.result(problem, until_stalled(self.step, self.merit, problem, state)))

    def run(self, problem: QP) -> QPState:
        return self._run(problem, lambda qp, state, firm: verified(qp, self.claim(qp, state), firm, self.finds_rays))

    def first_try(self, problem: QP) -> QPState:
        """For a caller that sets a short step limit, and passes any claim that `measured` leaves open to `verified`."""
        return self._run(
            problem, lambda qp, state, firm: measured(qp, iterate(self, qp, state, long_loop), firm, refine=False)
        )

    def _run(self, problem: QP, finish: Callable[[QP, Any, Any], QPState]) -> QPState:
        def prepare(matrices: tuple[Array | None, Array]) -> _Ready:
            P = None if matrices[0] is None else stored(symmetrised(matrices[0]))
            prepared = self.prepare(P, matrices[1])
            return _Ready(P, matrices[1], prepared, None if P is None else self.firmness(P, prepared))

        def solve(ready: _Ready, rest: QP) -> QPState:
            whole = dataclasses.replace(rest, P=ready.P, rows=ready.rows)
            state = self.start(whole, ready.prepared)
            state = dataclasses.replace(state, status=jnp.where(whole.is_invalid(), Status.INVALID.value, state.status))
            found = finish(whole, state, ready.firmness)
            # A method that refuses to start has no point to offer a bound from.
            started = (state.status == RUNNING) | (found.status == Status.INFEASIBLE)
            return dataclasses.replace(found, bound=jnp.where(started, found.bound, -jnp.inf))

        rest = dataclasses.replace(problem, P=None, rows=None)  # type: ignore[arg-type]
        return kernel(solve, prepare, is_small(problem))((problem.P, problem.rows), rest)
