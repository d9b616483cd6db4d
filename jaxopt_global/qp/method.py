"""The base of the methods for convex quadratic programmes."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.core.batch import kernel
from jaxopt_global.core.solver import Solver, iterate
from jaxopt_global.core.status import RUNNING, Status
from jaxopt_global.qp.certificate import verified
from jaxopt_global.qp.problem import QP, QPState, fresh_qp, reported, symmetrised


def is_small(problem: QP) -> bool:
    """Whether to fuse its solve, which runs faster but compiles more slowly the larger it is."""
    return len(problem.low) <= 200


@dataclasses.dataclass(frozen=True)
class QPMethod(Solver):
    """A method stops with its claim as the status. `verified` then checks the claim on the original data."""

    solves: ClassVar[tuple[str, ...]] = ("solve_qp", "solve_lp")

    @abc.abstractmethod
    def prepare(self, P: Array | None, rows: Array) -> Any:
        """The work that depends on the matrices alone. A batch that shares them does it once."""

    @abc.abstractmethod
    def start(self, problem: QP, prepared: Any) -> Any:
        """The first state."""

    def init(self, problem: QP) -> Any:
        return self.start(problem, self.prepare(problem.P, problem.rows))

    def done(self, problem: QP, state: QPState) -> Array:
        return state.status != RUNNING

    def unchecked(self, problem: QP) -> QPState:
        """For use inside another kernel, by a caller that draws its own conclusions."""
        return reported(iterate(self, problem))

    def run(self, problem: QP, wanted: Array | None = None) -> QPState:
        """A lane that is not `wanted` costs nothing, and comes back unsolved."""

        def prepare(matrices: tuple[Array | None, Array]) -> Any:
            P = None if matrices[0] is None else symmetrised(matrices[0])
            return P, matrices[1], self.prepare(P, matrices[1])

        def solve(ready: Any, rest: QP) -> QPState:
            whole = dataclasses.replace(rest, P=ready[0], rows=ready[1])
            state = self.start(whole, ready[2])
            state = dataclasses.replace(state, status=jnp.where(whole.is_invalid(), Status.INVALID.value, state.status))
            found = verified(whole, iterate(self, whole, state))
            # A method that refuses to start has not shown P to be semidefinite, which the bound rests on.
            return dataclasses.replace(found, bound=jnp.where(state.status == RUNNING, found.bound, -jnp.inf))

        def solve_if(wanted: Array, matrices: Any, rest: QP) -> QPState:
            return lax.cond(wanted, lambda: solve(prepare(matrices), rest), lambda: QPState(**fresh_qp(rest)))

        fuse, parts = is_small(problem), ((problem.P, problem.rows), dataclasses.replace(problem, P=None, rows=None))  # type: ignore[arg-type]
        if wanted is None:
            return kernel(solve, prepare, fuse)(*parts)
        # An accelerator runs both sides of the condition, so there the step limit does the skipping.
        tol = dataclasses.replace(problem.tol, max_steps=jnp.where(wanted, problem.tol.max_steps, 0))
        return kernel(solve_if, fuse=fuse)(wanted, parts[0], dataclasses.replace(parts[1], tol=tol))
