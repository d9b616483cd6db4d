"""Splits each function into convex, concave and general terms, and encloses what QBB needs to know of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import fused
from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.curvature import shapes
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.search.separable import summands


class OverBox(NamedTuple):
    """With a leading axis of functions."""

    undefined: Any
    rough: Any  # not Lipschitz, or with a kink among its general terms
    gradient: Any
    general_hessian: Any
    convex_hessian: Any


class AtPoint(NamedTuple):
    concave: Any  # with the linear terms
    convex: Any
    general: Any
    convex_gradient: Any
    general_gradient: Any


class Terms:
    """The functions are the objective, then the constraints as inequalities: an equality gives two."""

    def __init__(self, lowered: Lowered) -> None:
        functions, inequalities, variables, data = lowered[:4]
        graph, calculus = variables[0].graph, Differentiator(variables)
        rows = [*functions, *(-h for h in functions[1 + inequalities :])]
        convex, concave, general = map(list, zip(*map(_split_terms, rows)))
        undefined, rough, kinked = regularity.undefined(graph), regularity.rough(graph), regularity.kinked(graph)
        over_box = OverBox(
            [undefined(f) for f in rows],
            [rough(f).apply("or", kinked(g)) for f, g in zip(rows, general)],
            calculus.jacobian(rows),
            [calculus.hessian(g) for g in general],
            [calculus.hessian(c) for c in convex],
        )
        at_point = AtPoint(concave, convex, general, calculus.jacobian(convex), calculus.jacobian(general))
        self._over_box, self._at_point = Tape([variables, data], over_box), Tape([variables, data], at_point)

    def over(self, box: Interval, data: Array) -> OverBox:
        return self._over_box.read(fused(self._over_box.table)(box, data))

    def at(self, x: Array, data: Array) -> AtPoint:
        return self._at_point.intervals(x, data)

    def least_at(self, vertices: Array, data: Array) -> AtPoint:
        """The lower ends at each vertex, along an axis before that of the nodes."""
        count, n, nodes = vertices.shape
        found = self.at(vertices.transpose(1, 0, 2).reshape(n, -1), jnp.tile(data, (1, count)))
        return AtPoint(*(part.lo.reshape(*part.lo.shape[:-1], count, nodes) for part in found))


def _split_terms(function: Node) -> tuple[Node, Node, Node]:
    """The convex terms, the concave and linear ones, and the others."""
    terms = summands(function)
    groups: tuple[list[Node], ...] = [], [], []
    for term, shape in zip(terms, shapes(terms)):
        groups[1 if shape.concave else 0 if shape.convex else 2].append(term)
    convex, concave, general = map(function.graph.total, groups)
    return convex, concave, general
