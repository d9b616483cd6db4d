"""Chooses how a program is enclosed: as a graph of scalars, or by Taylor models of its arrays."""



from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure import census
from jaxopt_global.enclosure.graph.lowered import Lowered, lower_problem
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.modelled import Modelled

ENGINES = ("auto", "graph", "taylor")
HIGHEST_DEGREE = 4

_MOST_VARIABLES = 12  # for a quadratic model
_MOST_EQUATIONS = 600  # each costs compile time in a model, and nothing in a graph
_LARGE = 4000  # operations; a smaller graph is fast, and has the sharper tests of its derivatives
_HUGE = 300_000  # a larger graph takes minutes to build


def suits_models(counted: census.Census, variables: int) -> bool:
    if counted.operations > _HUGE:
        return counted.equations <= 10 * _MOST_EQUATIONS
    is_program = counted.operations > _LARGE or counted.mixes or counted.feeds_back or counted.is_complex
    return is_program and variables <= _MOST_VARIABLES and counted.equations <= _MOST_EQUATIONS


def default_degree(counted: census.Census, variables: int) -> int:
    """A higher degree needs fewer boxes, but each costs as many times more as there are monomials."""
    return 1 if variables > _MOST_VARIABLES else 3 if variables <= 3 else 2


def enclose_problem(problem: Problem, engine: str = "auto", degree: int | None = None) -> Lowered | Modelled:
    """The automatic choice falls back on models where the graph refuses an operation."""
    functions = problem.objective, problem.ineq, problem.eq
    counted = census.of_functions(functions)
    if engine == "graph" or (engine == "auto" and degree is None and not suits_models(counted, problem.size)):
        try:
            return lower_problem(problem)
        except UnsupportedOperation:
            if engine == "graph":
                raise
    return Modelled(functions, degree or default_degree(counted, problem.size))
