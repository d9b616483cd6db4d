"""Chooses how a program is enclosed: as a graph of scalars, or by Taylor models of its arrays."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from jaxopt_global.core import limits
from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure import census
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.form import MOST_VARIABLES, Form, form_for
from jaxopt_global.enclosure.taylor.modelled import Modelled, model_of

T = TypeVar("T")
ENGINES = ("auto", "graph", "taylor")
HIGHEST_DEGREE = 4

_MOST_EQUATIONS = 600  # each costs compile time in a model, and nothing in a graph
_LARGE = 4000  # operations; a smaller graph is fast, and has the sharper tests of its derivatives
_FEW_VARIABLES = 4  # with more, those tests and the search of independent parts are worth a larger graph
_MOST_OPERATIONS = 50_000  # for a method that needs no graph of its own; this many add about a second of tracing
_HUGE = 300_000  # a larger graph takes minutes to build


def suits_models(functions: Sequence[Function], engine: str, degree: int | None, is_endless: bool) -> bool:
    """Says whether Taylor models are asked for, or are the better engine if they accept the functions.

    On an infinite side a model is only a range, where a graph can still show monotonicity or convexity.
    """
    if engine != "auto" or degree is not None:
        return engine != "graph"
    counted, variables = census.of_functions(functions), census.variables(functions)
    if counted.operations > _HUGE:
        return counted.equations <= 10 * _MOST_EQUATIONS
    if counted.layers > (1 if counted.mixes else 2) or (counted.mixes and counted.is_piecewise_linear):
        return not is_endless and counted.equations <= _MOST_EQUATIONS
    is_large = counted.operations > (_LARGE if variables <= _FEW_VARIABLES else 10 * _LARGE)
    is_program = is_large or counted.mixes or counted.feeds_back or counted.is_complex
    return is_program and not is_endless and variables <= MOST_VARIABLES and counted.equations <= _MOST_EQUATIONS


def by_best_engine(
    functions: Sequence[Function],
    by_graph: Callable[[], T],
    by_models: Callable[[Form], T],
    engine: str = "auto",
    degree: int | None = None,
    is_endless: bool = False,
) -> T:
    """Calls one of the two, the second with a form. The automatic choice falls back on the engine that accepts."""
    is_chosen = engine == "taylor" or degree is not None
    if not (is_chosen or (suits_models(functions, engine, degree, is_endless) and has_models(functions))):
        try:
            return by_graph()
        except UnsupportedOperation:
            if engine == "graph":
                raise
    counted = census.of_functions(functions)
    limits.TRIPS.check(counted.trips)
    limits.MODEL_WORK.check(counted.operations * census.variables(functions))
    return by_models(form_for(functions, degree))


def has_models(functions: Sequence[Function]) -> bool:
    """Whether Taylor models accept all their operations."""
    leaves, tree = jax.tree.flatten(functions)
    return _accepts(tree, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves))


@functools.lru_cache(maxsize=64)
def _accepts(tree: Any, leaves: Any) -> bool:
    functions = tree.unflatten(leaves)
    x = functions[0].program.jaxpr.invars[-1].aval
    points = jax.ShapeDtypeStruct((x.size, 2), x.dtype)  # as many as confirm a result, which then reuses the traces
    try:
        jax.eval_shape(lambda functions, x: model_of(functions, Interval(x, x), 0), functions, points)
    except UnsupportedOperation:
        return False
    return True


def enclose_problem(problem: Problem, engine: str = "auto", degree: int | None = None) -> Lowered | Modelled:
    functions = problem.objective, problem.ineq, problem.eq
    by_graph: Callable[[], Lowered | Modelled] = functools.partial(lower_problem, problem)
    return by_best_engine(
        functions, by_graph, functools.partial(Modelled, functions), engine, degree, problem.is_endless
    )


def is_cheap_to_lower(functions: Sequence[Function]) -> bool:
    return sum(census.all_operations(function.program.jaxpr) for function in functions) <= _MOST_OPERATIONS


def lower_if_cheap(problem: Problem) -> Lowered | None:
    """Returns the graph of a problem, unless it is large or has an operation that no graph can hold."""
    if is_cheap_to_lower([problem.objective, problem.ineq, problem.eq]):
        with contextlib.suppress(UnsupportedOperation):
            return lower_problem(problem)
    return None
