"""Runs a cutting method in rounds, each ended by a proof of feasibility for every index or by a counterexample."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import choose, has_nan, is_float, record
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import Solver, State, fresh, iterate
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.local.polish import LARGEST_POLISHED, Polished, polish, unpolished
from jaxopt_global.numerics import linalg as la
from jaxopt_global.semi_infinite.indices import IndexSet
from jaxopt_global.semi_infinite.proof import prove_violation
from jaxopt_global.semi_infinite.reduction import Peaks, find_peaks, reduced
from jaxopt_global.sensitivity import kinks

_MOST_ROUNDS = 60
_POLISH_STEPS = 16


@record
class _State(State):
    seeds: Any
    found: Polished  # its violation is the proved one
    peaks: Peaks
    counts: dict[str, Array]
    rounds: Array

    def details(self) -> dict[str, Any]:
        return self.counts | {"rounds": self.rounds, "found": self.found, "peaks": self.peaks}


@dataclasses.dataclass(frozen=True)
class Rounds(Solver):
    """`method` sees the constraint only where a grid and the seeds lead it. Each counterexample becomes a seed."""

    solves: ClassVar[tuple[str, ...]] = ()
    method: Solver

    def init(self, problem: Problem) -> _State:
        index_set, x = problem.parts["index_set"], problem.start()
        shapes = jax.eval_shape(lambda: (find_peaks(index_set, x), self.method.init(problem).details()))
        peaks, counts = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        unusable = ~(jnp.isfinite(index_set.upper - index_set.lower) & (index_set.lower <= index_set.upper)).all()
        no_value = jnp.full((), jnp.inf, x.dtype)
        switches = len(kinks.switch_kinds(problem)) if self.method.polish and problem.size <= LARGEST_POLISHED else 0
        return _State(
            **fresh(x, status=first_status((problem.is_invalid() | unusable | has_nan(index_set), Status.INVALID))),
            seeds=index_set.seeds,
            found=unpolished(reduced(problem, peaks), x, switches)._replace(value=no_value, violation=no_value),
            peaks=peaks,
            counts=counts,
            rounds=jnp.int32(0),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        tol, active = problem.tol, self.unfinished(problem, state)
        index_set: IndexSet = problem.parts["index_set"]._replace(seeds=state.seeds)
        remaining = dataclasses.replace(tol, max_steps=jnp.where(active, tol.max_steps - state.steps, 0))
        problem = dataclasses.replace(problem, parts={"index_set": index_set}, tol=remaining)
        inner = iterate(self.method, problem)
        bound, wanted = (
            jnp.maximum(state.bound, inner.bound),
            active & (inner.value < jnp.inf) & (inner.status != Status.NOT_CONVEX),
        )

        def refine(_: Array, carry: tuple[Polished, Peaks]) -> tuple[Polished, Peaks]:
            peaks = find_peaks(index_set, carry[0].x)
            # Newton's method knows only the present peaks. If it keeps landing on others, it is left out.
            return polish(
                reduced(problem, peaks), carry[0].x, bound, jnp.where(wanted & (state.rounds % 3 < 2), _POLISH_STEPS, 0)
            ), peaks

        found = state.found._replace(x=inner.x, value=problem.objective(inner.x))
        if self.method.polish:
            found, peaks = la.repeat(2, refine, (found, state.peaks))
        else:
            peaks = find_peaks(index_set, inner.x)
        proved, seen, place = prove_violation(problem, found.x, wanted)
        found = found._replace(violation=jnp.where(wanted, jnp.maximum(problem.violation(found.x), proved), jnp.inf))
        value = jnp.where(found.violation <= tol.feas_tol, found.value, jnp.inf)
        # A peak that the cuts missed either refutes the point, or made Newton's method give up some of its value.
        missed = jnp.where(value < jnp.inf, value - bound > tol.allowed_gap(value), seen > tol.feas_tol / 2)
        again = wanted & missed & (inner.bound >= tol.cutoff(inner.value)) & (state.rounds < _MOST_ROUNDS)
        found, peaks = choose(state.value < value, (state.found, state.peaks), (found, peaks))
        steps = state.steps + jnp.maximum(inner.steps, 1)
        stopped = jnp.where((inner.status == RUNNING) & (steps < tol.max_steps), Status.PRECISION, inner.status)
        # The first seed stays, as a place where the constraint is known to be defined.
        slot = 1 + state.rounds % (len(state.seeds.number) - 1)
        return _State(
            x=found.x,
            value=jnp.minimum(state.value, value),
            bound=bound,
            status=jnp.where(again, RUNNING.value, stopped),
            steps=steps,
            seeds=choose(again, jax.tree.map(lambda old, new: old.at[slot].set(new), state.seeds, place), state.seeds),
            found=found,
            peaks=peaks,
            counts=jax.tree.map(_carried_over, state.counts, inner.details()),
            rounds=state.rounds + 1,
        )


def _carried_over(old: Array, new: Array) -> Array:
    """Counts add up over the rounds. Anything else that the method reports is from the last."""
    return new if new.ndim or is_float(new) else old + new
