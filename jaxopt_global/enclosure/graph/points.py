"""What enclosures say of single points. Only a point that they show to be feasible may close a gap."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.curvature import shapes
from jaxopt_global.enclosure.graph.nan import NanTest
from jaxopt_global.enclosure.graph.nodes import Node, postorder
from jaxopt_global.enclosure.interval import Interval, absolute
from jaxopt_global.numerics.linalg import largest
from jaxopt_global.numerics.precision import by_precision

_JUMPS = ("less", "touch", "floor", "round")
_EDGE_AT_ZERO = ("sqrt", "real_power", "pow", "xlogx", "odd_root")  # the last for the tip of a 3-norm
_OTHER_EDGES = ("asin", "acos", "acosh", "nan_if")


def provable(feas_tol: Array) -> Array:
    """The violation that an enclosure must rule out.

    In float32 the enclosure of a row with terms of a few hundred is already wider than the default tolerance.
    """
    return by_precision(feas_tol, 1, 10) * feas_tol


def rounding_floor(value: Interval, widths: Any = 1) -> Array:
    """Returns the bound from which only rounding keeps a node below that value, so that cutting it is of no use."""
    noise = value.hi - value.lo
    return jnp.where(noise < jnp.inf, value.lo - widths * noise, jnp.inf)


class Verdict(NamedTuple):
    """Points are on the last axis."""

    value: Interval
    violation: Array  # at most this
    undefined: Interval

    def proved_value(self, feas_tol: Array) -> Array:
        """The objective is at most this. It is `inf` unless the point is shown to be feasible."""
        feasible = (self.violation <= provable(feas_tol)) & (self.undefined.hi < 0.5) & (self.value.lo > -jnp.inf)
        return jnp.where(feasible, self.value.hi, jnp.inf)

    def hides(self, natural: Interval, gap: Array) -> Array:
        """Whether rounding blurs this ordinary point of a box as much as the box does, so that cutting is of no use."""
        noise = self.value.hi - self.value.lo
        blurred = (noise > gap / 2) | (self.undefined.lo < self.undefined.hi)
        reach = jnp.maximum(noise, gap)
        alike = (natural.lo >= self.value.lo - reach / 16) & (natural.hi <= self.value.hi + reach)
        return blurred & alike & (noise < jnp.inf)


class Watched(NamedTuple):
    """The outputs of a tape that a verdict is read from."""

    undefined: Any
    objective: Any
    residuals: Any


def watched(functions: Sequence[Node]) -> Watched:
    """`functions` are the objective, the inequalities and the equalities."""
    return Watched(NanTest(functions[0].graph)(*functions), functions[0], list(functions[1:]))


def watched_at(place: Sequence[Node], functions: Sequence[Node], variables: Sequence[Node]) -> Watched:
    """The same, with those inputs for the variables."""
    nan, *copies = functions[0].graph.substitute(
        [watched(functions).undefined, *functions], dict(zip(variables, place))
    )
    return Watched(nan, copies[0], copies[1:])


def on_edges(place: Sequence[Node], functions: Sequence[Node], variables: Sequence[Node]) -> Watched:
    """A second point to judge, if the objective has edges. Otherwise one that is infeasible and hides nothing."""
    graph = functions[0].graph
    return (
        watched_at(place, functions[:1], variables) if has_edges(functions[0]) else Watched(graph.one, graph.zero, [])
    )


def read_verdict(found: Watched, inequalities: Any = 0) -> Verdict:
    equality = np.arange(len(found.residuals.hi))[:, None] >= inequalities
    violation = largest(jnp.where(equality, absolute(found.residuals).hi, found.residuals.hi))
    return Verdict(found.objective, jnp.maximum(violation, 0), found.undefined)


def has_edges(function: Node) -> bool:
    """Whether it jumps or has a limited domain, so that rounding can move a point across."""
    jumps = any(node.op in _JUMPS and node.degree for node in postorder([function]))
    return jumps or regularity.undefined(function.graph)(function) is not function.graph.zero


def on_a_switch(functions: Sequence[Node]) -> Node:
    """Returns the condition that a box meets a kink, a jump or the tip of a norm, which a smooth model would miss."""
    graph = functions[0].graph

    def own(node: Node) -> Sequence[Node]:
        is_tip = node.op in ("sqrt", "real_power", "odd_root") and node.args[0].op in ("sum", "square")
        kind = "breaks" if node.op in _JUMPS or is_tip else "kinks"
        return regularity.conditions(node, kind) if node.degree else ()

    return regularity.Trouble(graph, own, in_value=False)(*functions)


def may_rest_on_an_edge(functions: Sequence[Node]) -> bool:
    """Whether a minimum could lie on a jump, or on an edge of a domain at which the function is finite."""
    nodes = [node for node in postorder(functions) if node.degree]
    operands = [node.args[0] for node in nodes if node.op in _EDGE_AT_ZERO]
    positive = (a.terms()[0] > 0 and shape.nonnegative for a, shape in zip(operands, shapes(operands)))
    return not all(positive) or any(node.op in _JUMPS + _OTHER_EDGES for node in nodes)
