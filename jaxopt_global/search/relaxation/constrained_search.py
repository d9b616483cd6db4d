"""Sets up branch and bound for a problem with constraints."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.padding import Padding
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.entropy import with_split_logarithms
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.search.lagrangian.first_try import first_try
from jaxopt_global.search.multistart import TapedMultistart
from jaxopt_global.search.relaxation.expander import ConstrainedExpander
from jaxopt_global.search.relaxation.lifting import Lifting, lift
from jaxopt_global.search.relaxation.linear_rows import LinearRows, linear_rows
from jaxopt_global.search.relaxation.loosening import loosened, with_slacks
from jaxopt_global.search.tree_search import Setup, TreeSearch


def hinted(problem: Problem, lowered: Lowered | Modelled) -> tuple[Array, Array]:
    """The first point, and its value if it is a feasible hint."""
    x, nothing = problem.start(), jnp.full((), jnp.inf, problem.lower.dtype)
    if problem.x0 is None:
        return x, nothing
    proved = lowered.judge(x[None]).proved_value(problem.tol.feas_tol)[0]
    return x, jnp.maximum(proved, problem.feasible_value(x, 0.01))


def enclose_coefficients(lowered: Lowered, lifting: Lifting) -> Interval:
    return Tape([lowered.data], list(lifting.coefficients)).on_one_box(lowered.values)


def set_up_constrained(
    search: TreeSearch, problem: Problem, lowered: Lowered, padding: Padding, multistart: bool
) -> Setup:
    """Returns a search whose root the linear rows have yet to tighten."""
    start, lowered = hinted(problem, lowered), with_slacks(lowered, problem)
    padded = lowered.padded(padding)
    graphs = padded._replace(values=None, status=None)  # type: ignore[arg-type]  # the presolve outlives this trace
    loose = loosened(graphs)
    lifting = lift(with_split_logarithms(loose.functions), graphs.variables, padding)
    coefficients, lower, upper = enclose_coefficients(lowered, lifting), problem.lower, problem.upper
    anything = jnp.full(len(lifting.operations), jnp.inf, lower.dtype)
    root = jnp.concatenate([lower, -anything, upper, anything])
    data, expander = jnp.concatenate([lower, upper, *coefficients, padded.values]), ConstrainedExpander(graphs, lifting)
    forest, notes, _ = search.one_part(
        expander, root[None], data, *start, problem.tol, lowered.status, (), problem.integers
    )
    setup = Setup(dataclasses.replace(forest, presolve=functools.cache(lambda: first_try(loose))), notes)
    setup = setup.with_multistart(functools.partial(TapedMultistart, *graphs[:4])) if multistart else setup
    return setup._replace(linear_rows=LinearRows(loose, lifting) if len(linear_rows(loose)) else None)
