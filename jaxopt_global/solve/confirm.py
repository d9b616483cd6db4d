"""Takes the value and the feasibility of an answer from enclosures, since plain floats can be far from the truth."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.points import Verdict, on_a_switch, provable, read_verdict, watched
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.taylor.modelled import verdict_on
from jaxopt_global.local.polish import Polished, is_near, surroundings
from jaxopt_global.sensitivity.kinks import functions_of


class Computed(NamedTuple):
    """By JAX, at each point."""

    value: Array
    violation: Array
    has_slopes: Any = None  # that are finite and true, at the first


def computed_at(problem: Problem, points: Array) -> Computed:
    return jax.vmap(lambda x: Computed(problem.objective(x), problem.violation(x)))(points)


@with_tables
class FinalCheck:
    """Judges points on a tape of the problem's graph."""

    def __init__(self, lowered: Lowered, has_pieces: bool) -> None:
        functions, inequalities, variables, data = lowered[:4]
        self._inequalities, switch = (
            np.int32(inequalities),
            on_a_switch(functions) if has_pieces else functions[0].graph.zero,
        )
        self._tape = Tape([variables, data], (switch, watched(functions)))

    def __call__(self, points: Array, instance: Any) -> tuple[Verdict, Array]:
        """Returns the verdict on each point, and whether a switch lies near the first. Without pieces, none does."""
        boxes = jax.tree.map(lambda near: jnp.vstack([points, near]), surroundings(points[0], instance))
        switch, judged = jax.vmap(self._tape.on_one_box, (0, None), -1)(boxes, instance.values)
        return read_verdict(jax.tree.map(lambda a: a[..., :-1], judged), self._inequalities), switch.hi[-1] > 0.5


def check_by_models(points: Array, instance: Any) -> tuple[Verdict, bool]:
    """Does the same by Taylor models of the instance's own programs, which watch no switches."""
    return verdict_on(functions_of(instance.problem), points.T), False


def confirmed(
    problem: Any, found: Polished, points: Array, verdict: Verdict, by_jax: Computed, bound: Array, strictly: bool
) -> Polished:
    """`found`, or the second point if only that one holds up. A point that does not has an infinite violation.

    Unless `strictly`, a point within rounding of the edge of a domain is inside if JAX gives it a value.
    Only the box and the tolerances of `problem` are read.
    """
    tol, (computed, violation, _) = problem.tol, by_jax
    defined = (verdict.undefined.hi if strictly else verdict.undefined.lo) < 0.5
    feasible = (
        defined & (verdict.violation <= provable(tol.feas_tol)) & (violation <= tol.feas_tol) & ~jnp.isnan(computed)
    )

    def closes(value: Array) -> Array:
        return value - bound <= tol.allowed_gap(value)

    # The value that JAX computes is the one to report, unless the upper end of its enclosure tells another story.
    worst, value = verdict.value.hi, jnp.where(jnp.isinf(computed), computed, jnp.clip(computed, *verdict.value))
    agrees = (closes(worst) == closes(value)) & (worst - value <= tol.allowed_gap(value))
    value = jnp.where(agrees | (value == -jnp.inf), value, worst)
    merit = jnp.where(feasible, value, jnp.inf)
    falls_back = ~closes(merit[0]) & (closes(merit[1]) | (merit[1] < merit[0] - tol.allowed_gap(merit[1])))
    x, value, violation = (
        jnp.where(falls_back, pair[1], pair[0]) for pair in (points, value, jnp.where(feasible, violation, jnp.inf))
    )
    return found._replace(x=x, value=value, violation=violation, regular=found.regular & is_near(x, found.x, problem))
