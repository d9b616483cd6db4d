"""Proves that a point meets a semi-infinite constraint, by branch and bound over the index."""

import contextlib
import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import has_nan
from jaxopt_global.convex.oracle import Tags
from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure.engine import by_best_engine, has_models, is_cheap_to_lower
from jaxopt_global.enclosure.graph import regularity, scalars
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.form import Form
from jaxopt_global.enclosure.taylor.modelled import model_of
from jaxopt_global.numerics import linalg as la
from jaxopt_global.search.box.box_search import BoxSearch
from jaxopt_global.search.taylor.taylor_search import TaylorSearch
from jaxopt_global.search.tree_search import searched
from jaxopt_global.semi_infinite.indices import IndexSet

_MOST_NODES = 1_000_000
_ROUGHLY = 0.01  # far from zero, on either side, the exact worst value does not matter


def prove_violation(problem: Problem, x: Array, wanted: Array) -> tuple[Array, Array, Tags]:
    """A bound on the constraint over the whole index set, the worst value seen, and where."""
    index_set: IndexSet = problem.parts["index_set"]
    tol = problem.tol.absolute(problem.tol.feas_tol / 4, jnp.where(wanted, _MOST_NODES, 0))
    tol, nothing = dataclasses.replace(tol, rtol=tol.rtol + _ROUGHLY), trace(lambda t: t[:0], index_set.lower)
    slack = trace(lambda t: _least_slack(index_set.constraint(x, t)), index_set.lower)
    box = Problem(slack, nothing, nothing, index_set.lower, index_set.upper, None, tol, {}, problem.layout)

    def by_graph() -> State:
        lowered = _lower_slack(index_set, x, enclose_x=False)
        if is_cheap_to_lower([index_set.constraint]):
            with contextlib.suppress(UnsupportedOperation):
                enclosed = _lower_slack(index_set, x, enclose_x=True)
                lowered = enclosed._replace(status=jnp.maximum(lowered.status, enclosed.status))
        return searched(BoxSearch().set_up_lowered(box, lowered))

    def by_models(form: Form) -> State:
        # The zero makes the steps on x alone depend on t, so that their rounding is enclosed too.
        enclosed = trace(lambda t: _least_slack(index_set.constraint(x + 0 * t[0], t)), box.lower)
        objective = enclosed if has_models([enclosed]) else slack
        found = TaylorSearch(form=form).run(dataclasses.replace(box, objective=objective))
        _, stranded = model_of([slack], Interval(box.lower[:, None], box.upper[:, None]), 0)
        return dataclasses.replace(found, bound=jnp.where(stranded, -jnp.inf, found.bound))

    found = by_best_engine([slack], by_graph, by_models)
    values = index_set.constraint(x, found.x)
    return -found.bound, -found.value, Tags(la.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values)), found.x)


def _least_slack(families: Array) -> Array:
    """A family imposes nothing where it is NaN, but the others still do."""
    return -(families[0] if len(families) == 1 else jnp.where(jnp.isnan(families), -jnp.inf, families).max())


def _lower_slack(index_set: IndexSet, x: Array, enclose_x: bool) -> Lowered:
    """The least slack among the families, as a function of t. It is `INVALID` if x is outside their domain.

    Unless `enclose_x`, JAX computes the steps that act on x alone.
    """
    lowering = Lowering(x.dtype)
    t = lowering.variables(len(index_set.lower))
    families = lowering.lower(index_set.constraint, lowering.nodes(x) if enclose_x else x, t)
    slack, stranded = -_highest(families), regularity.undefined_by_data(lowering.graph)(*families)
    data, values = lowering.data([slack, stranded])
    invalid = has_nan((x, values))
    if stranded is not lowering.graph.zero:
        whole = Interval(index_set.lower, index_set.upper)
        invalid |= Tape([t, data], stranded).on_one_box(whole, values).lo > 0.5
    return Lowered([slack], 0, t, data, values, first_status((invalid, Status.INVALID)))


def _highest(families: Sequence[Node]) -> Node:
    """As in `_least_slack`."""
    if len(families) > 1:
        undefined = regularity.undefined(families[0].graph)
        families = [undefined(family).choose(-jnp.inf, family) for family in families]
    return scalars.pairwise(lambda a, b: scalars.extreme("max", a, b), list(families))
