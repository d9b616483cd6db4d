"""What is made for each function: its tables, and two small programs for the steps that only JAX can take."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import State
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.graph.points import may_rest_on_an_edge
from jaxopt_global.enclosure.graph.tape import with_padded_tapes
from jaxopt_global.finish.confirm import Computed, FinalCheck, computed_at
from jaxopt_global.finish.solve import refined
from jaxopt_global.local.polish import Polished
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.local.true_slopes import autodiff_is_true
from jaxopt_global.reuse.batch import Batch
from jaxopt_global.reuse.executables import Signature, compile_for, signature
from jaxopt_global.reuse.padding import Padding
from jaxopt_global.search.eager.stages import Instance, Lanes
from jaxopt_global.search.forest import FEWEST_LANES
from jaxopt_global.sensitivity import kinks, switches
from jaxopt_global.sensitivity.implicit import has_slopes, is_twice_differentiable, may_lose_slopes

_SMALL_BATCH = 4096  # a single pass over it is brief
_BRIEF_POLISH = 40_000  # instances times the cube of the variables and constraints


class _NeedsModels(Exception):
    """The function is not enclosed as a graph."""


@functools.lru_cache(128)
def tables_of(problem: Signature, solver: Any, batch: Batch, trace_context: Hashable) -> "Tables | None":
    """The last argument is only a key, since a setting can change what a function computes."""
    try:
        return Tables(problem, solver, batch)
    except _NeedsModels:
        return None


class Tables:
    """`plant` computes a batch's lanes and instances from its problem."""

    def __init__(self, problem: Signature, solver: Any, batch: Batch) -> None:
        self._solver, self._batch = solver, batch
        self._programs: dict[Callable[..., Any], Any] = {}
        self.is_small = (batch.size or 1) <= _SMALL_BATCH
        self.plant = compile_for(self._plant_all, "plant", problem, self.is_small)
        # Outside the trace, so that these are arrays.
        self.expander, self.opener, self.linear_rows, self.expansion, self.check = jax.device_put(self._tables)

    def measure(self, problem: Problem, points: Array, y: Array) -> tuple[Computed, kinks.Piece]:
        """What JAX makes of the points, and the smooth piece around the first."""
        return self._run(self._measure, self.is_small, problem, points, y)

    def refine(self, problem: Problem, state: State) -> Polished:
        """The polish that can stop on a kink or an edge. It is slow to compile, so that waits until it is needed."""
        return self._run(self._refine, False, problem, state)

    def _run(self, step: Callable[..., Any], brief: bool, *args: Any) -> Any:
        if step not in self._programs:
            self._programs[step] = compile_for(self._batch.map(step), step.__name__, signature(*args), brief)
        return self._programs[step](*args)

    def _plant_all(self, problem: Problem) -> tuple[Lanes, Instance]:
        lanes, instances = self._batch.map(self._plant)(problem)
        return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), lanes) if self._batch.size else lanes, instances

    def _plant(self, problem: Problem) -> tuple[Lanes, Instance]:
        lowered, functions = self._solver.enclosure(problem), kinks.functions_of(problem)
        if not isinstance(lowered, Lowered):
            raise _NeedsModels
        padding = Padding(self._batch.size or 1, problem.size)
        (forest, notes), linear_rows = self._solver.draft(problem, lowered, padding)
        self._autodiff_may_differ = lowered.autodiff_may_differ
        self._differentiable = self._solver.polish and is_twice_differentiable(functions, problem.lower)
        self._kinked = self._differentiable and any(map(switches.has_kinks, functions))
        self.has_pieces = self._kinked or (self._differentiable and may_rest_on_an_edge(lowered.functions))

        lowered = lowered.padded(padding)
        self.has_brief_polish = padding.instances * (problem.size + len(lowered.functions)) ** 3 <= _BRIEF_POLISH
        self.has_brief_polish &= padding.has_few_instances
        opener = forest.opener() if len(forest.roots) * (self._batch.size or 1) >= FEWEST_LANES else None
        polish = TapedExpansion(lowered) if self._solver.polish else None, FinalCheck(lowered, self._kinked)
        tables = forest.expander, opener, linear_rows, *polish
        self._tables = with_padded_tapes(tables, padding, problem.lower.dtype)
        lanes = Lanes(forest.roots, forest.data, forest.x, forest.value, forest.tol)
        return lanes, Instance(problem.lower, problem.upper, problem.tol, lowered.values, notes)

    def _measure(self, problem: Problem, points: Array, y: Array) -> tuple[Computed, kinks.Piece]:
        functions, x, usable = kinks.functions_of(problem), points[0], jnp.bool(True)
        piece = kinks.blank_piece(x, len(kinks.switch_kinds(problem)) if self.has_pieces else 0)
        if self.has_pieces:
            piece = piece._replace(positive=switches.evaluate(functions, x, None)[1].positive)
        y = jnp.pad(y[len(y) - problem.ineq.size - problem.eq.size :], (0, len(piece.watched)))
        if self._differentiable and may_lose_slopes(functions):
            usable &= has_slopes(kinks.model, kinks.Smoothed(problem, piece), x, y)
        if self._differentiable and self._autodiff_may_differ:
            usable &= autodiff_is_true(problem, lower_problem(problem), x, y)
        return computed_at(problem, points)._replace(has_slopes=usable), piece

    def _refine(self, problem: Problem, state: State) -> Polished:
        return refined(problem, state, solver=self._solver)
