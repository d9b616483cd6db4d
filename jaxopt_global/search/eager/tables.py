"""What is made for each function: its tables, and small programs for the steps that only JAX can take."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import State
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.graph.tape import with_padded_tapes
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.finish.confirm import Computed, FinalCheck, computed_at
from jaxopt_global.finish.polish_stage import has_edges, keeps_slopes
from jaxopt_global.finish.solve import certified, refined
from jaxopt_global.kernels.form import CPU, in_form
from jaxopt_global.local.polish import Polished
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.local.taped_pieces import OnTapes, PieceTapes, on_tapes
from jaxopt_global.local.true_slopes import autodiff_is_true
from jaxopt_global.reuse.batch import Batch
from jaxopt_global.reuse.executables import Signature, compile_for, signature
from jaxopt_global.reuse.padding import Padding
from jaxopt_global.search.eager.stages import Candidates, Instance, Lanes, unpadded_multipliers
from jaxopt_global.search.multistart import Multistart
from jaxopt_global.sensitivity import kinks, switches
from jaxopt_global.sensitivity.implicit import is_twice_differentiable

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

    _piece_tapes: PieceTapes
    _pieces_fit_tapes = True  # until they are refused

    def __init__(self, problem: Signature, solver: Any, batch: Batch) -> None:
        self._solver, self._batch = solver, batch
        self._programs: dict[Hashable, Any] = {}
        self.is_small = (batch.size or 1) <= _SMALL_BATCH
        self.plant = compile_for(self._plant_all, "plant", problem, self.is_small)
        # Outside the trace, so that these are arrays.
        self.expander, self.opener, self.linear_rows, self.expansion, self.check = jax.device_put(self._tables)

    @functools.cached_property
    def multistart(self) -> Multistart:
        with in_form(CPU):
            return jax.device_put(with_padded_tapes(self._make_multistart(), self._padding, self._dtype))

    def measure(self, problem: Problem, candidates: Candidates) -> tuple[Computed, kinks.Piece]:
        """What JAX makes of the points, and the smooth piece around the first."""
        return self._run(self._measure, problem, candidates.points, candidates.found)

    def pieces(self, problem: Problem) -> OnTapes | None:
        """For the polish that can stop on a kink or an edge. They are made only once it is needed, if they can be."""
        if self._pieces_fit_tapes:
            try:
                data = self._run(self._plant_pieces, problem)
                self._piece_tapes = jax.device_put(self._piece_tapes)
                return OnTapes(self._piece_tapes, data)
            except UnsupportedOperation:
                self._pieces_fit_tapes = False
        return None

    def finish(self, problem: Problem, states: State) -> tuple[Solution, Polished]:
        """All that follows the search, for a function whose pieces need a polish of their own."""
        return self._run(self._finish, problem, states)

    def _run(self, step: Callable[..., Any], *args: Any) -> Any:
        key = step, signature(*args)
        if key not in self._programs:
            self._programs[key] = compile_for(self._batch.map(step), step.__name__, key[1], self.is_small)
        return self._programs[key](*args)

    def _plant_all(self, problem: Problem) -> tuple[Lanes, Instance]:
        lanes, instances = self._batch.map(self._plant)(problem)
        return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), lanes) if self._batch.size else lanes, instances

    def _plant(self, problem: Problem) -> tuple[Lanes, Instance]:
        lowered, functions = self._solver.enclosure(problem), kinks.functions_of(problem)
        if not isinstance(lowered, Lowered):
            raise _NeedsModels
        padding = self._padding = Padding(self._batch.size or 1, problem.size)
        (forest, notes), linear_rows = self._solver.draft(problem, lowered, padding)
        self.scouts, self._make_multistart = forest.multistart is not None, forest.multistart
        self._dtype = problem.lower.dtype
        self._autodiff_may_differ = lowered.autodiff_may_differ
        self._differentiable = self._solver.polish and is_twice_differentiable(functions, problem.lower)
        is_kinked = any(map(switches.has_kinks, functions))
        self.has_pieces = self._differentiable and (is_kinked or has_edges(problem, lowered))

        lowered = lowered.padded(padding)
        self.has_brief_polish = padding.instances * (problem.size + len(lowered.functions)) ** 3 <= _BRIEF_POLISH
        self.has_brief_polish &= padding.has_few_instances
        opener = forest.opener() if forest.may_open(len(forest.roots) * (self._batch.size or 1)) else None
        polish = TapedExpansion(lowered) if self._solver.polish else None, FinalCheck(lowered, self.has_pieces)
        tables = forest.expander, opener, linear_rows, *polish
        self._tables = with_padded_tapes(tables, padding, problem.lower.dtype)
        lanes = Lanes(forest.roots, forest.data, forest.x, forest.value, forest.tol, forest.integers)
        return lanes, Instance(problem.lower, problem.upper, problem.tol, problem.integers, lowered.values, notes)

    def _plant_pieces(self, problem: Problem) -> Array:
        tapes, data = on_tapes(problem, self._padding)
        self._piece_tapes = with_padded_tapes(tapes, self._padding, problem.lower.dtype)
        return data

    def _finish(self, problem: Problem, state: State) -> tuple[Solution, Polished]:
        found = refined(problem, state, solver=self._solver)
        return certified(found, state, problem.tol, (problem.ineq.size, problem.eq.size)), found

    def _measure(self, problem: Problem, points: Array, found: Polished) -> tuple[Computed, kinks.Piece]:
        x, piece, usable = points[0], found.piece, jnp.bool(True)
        y = unpadded_multipliers(found, problem.ineq.size + problem.eq.size)
        if self.has_pieces and not len(piece.positive):
            sides = switches.evaluate(kinks.functions_of(problem), x, None)[1].positive
            piece = kinks.blank_piece(x, len(sides))._replace(positive=sides)
            y = jnp.pad(y, (0, len(piece.watched)))
        if self._differentiable:
            usable &= keeps_slopes(problem, piece, x, y)
        if self._differentiable and self._autodiff_may_differ:
            usable &= autodiff_is_true(problem, lower_problem(problem), x, y)
        return computed_at(problem, points)._replace(has_slopes=usable), piece
