"""The smooth pieces of a problem on tapes, whose inputs include the orders for its switches.

The graph is that of `switches.evaluate` itself, so a piece means the same here as it does to a derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.batch import chunked
from jaxopt_global.backend.device import POLISHED_TOGETHER
from jaxopt_global.backend.padding import EXACT, Padding
from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.function import trace
from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lagrangian import lagrangian
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.local import newton
from jaxopt_global.local.piecewise import Outline, outline_of
from jaxopt_global.local.polish import Polished, Start, polish_on_pieces
from jaxopt_global.numerics import linalg as la
from jaxopt_global.sensitivity import implicit, kinks, switches
from jaxopt_global.sensitivity.kinks import Piece
from jaxopt_global.sensitivity.switches import Switches


class _Terms(NamedTuple):
    """The objective, the constraints, then all the switches."""

    values: Any
    gradients: Any


@with_tables
class PieceTapes:
    """Padding is inequalities that always hold at the start, and switches that are never reached at the end."""

    def __init__(self, outline: Outline, inputs: list[list[Node]], terms: list[Node], truth: list[Node]) -> None:
        """`inputs` are the variables, the orders and the data. `truth` are the functions as they were written."""
        self.kinds, self.powers, self.may_have_edges, self.has_tips, self.inequalities, self.rows = outline
        (weighted, y), calculus = lagrangian(terms, skips_idle=True), Differentiator(inputs[0])
        first_order, hessian = _Terms(terms, calculus.jacobian(terms)), calculus.hessian(weighted)
        self.first_order = Tape(inputs, first_order)
        self.second_order = Tape([*inputs, y], (first_order, hessian, truth))


class OnTapes(NamedTuple):
    tapes: PieceTapes
    data: Array

    @property
    def outline(self) -> Outline:
        return Outline(*(getattr(self.tapes, name) for name in Outline._fields))

    def switches(self, x: Array, orders: Array) -> tuple[Switches, Array]:
        values, gradients = (part[1 + self.tapes.rows :] for part in self._terms(x, orders))
        return Switches(values, switches.sides(values, orders)), gradients

    def is_nan(self, x: Array, orders: Array) -> Array:
        return jnp.isnan(self._terms(x, orders).values[: 1 + self.tapes.rows]).any()

    def lagrangian(self, piece: Piece, x: Array, y: Array) -> tuple[Array, Array, Array]:
        values, gradients = self._on_piece(piece, self._terms(x, piece.positive))
        slope = gradients[0] + la.total(la.times(y[:, None], gradients[1:]))
        return *implicit.lagrangian(values[0], values[1:], y), slope

    def expand(self, piece: Piece, x: Array, y: Array, box: Any) -> tuple[newton.Local, Array, Array]:
        rows = self.tapes.rows
        by_switch = jnp.zeros(len(piece.positive), x.dtype).at[piece.watched].set(piece.signs * y[rows:])
        inputs = x, piece.positive.astype(x.dtype), self.data, jnp.concatenate([y[:rows], by_switch])
        terms, hessian, truth = self.tapes.second_order.at_one_point(*inputs)
        values, gradients = self._on_piece(piece, terms)
        slopes = gradients[0], values[1:], la.finite_or(gradients[1:], 0), la.finite_or(hessian, 0)
        excess = jnp.where(jnp.arange(rows) < self.tapes.inequalities, truth[1:], jnp.abs(truth[1:]))
        violation = jnp.where(jnp.isnan(excess), jnp.inf, excess).max(initial=0)
        return newton.Local(x, box.lower, box.upper, values[0], *slopes), truth[0], violation

    def _terms(self, x: Array, orders: Array) -> _Terms:
        return self.tapes.first_order.at_one_point(x, orders.astype(x.dtype), self.data)

    def _on_piece(self, piece: Piece, terms: _Terms) -> _Terms:
        """With only its watched switches."""

        def kept(part: Array) -> Array:
            functions, every_switch = jnp.split(part, [1 + self.tapes.rows])
            signs = jnp.expand_dims(piece.signs, range(1, part.ndim))
            return jnp.concatenate([functions, jnp.where(signs != 0, signs * every_switch[piece.watched], 0)])

        return _Terms(*map(kept, terms))


def on_tapes(problem: Problem, padding: Padding = EXACT) -> OnTapes:
    """Raises `UnsupportedOperation` for a search in a table."""
    functions = kinks.functions_of(problem)
    kinds, powers, has_edges, has_tips, inequalities, rows = outline_of(problem)

    def all_terms(x: Array, orders: Array) -> Array:
        (value, *residuals), met = switches.evaluate(functions, x, orders)
        return jnp.concatenate([value[None], *residuals, met.values])

    lowering = Lowering(problem.lower.dtype, known_calls={"_put_inside_the_edge": _with_slopes_of})
    graph, variables = lowering.graph, lowering.variables(problem.size)
    orders = [graph.datum() for _ in range(padding.switches(len(kinds)))]
    held = trace(all_terms, problem.lower, jax.ShapeDtypeStruct(kinds.shape, np.int8))
    terms = lowering.lower(held, variables, orders[: len(kinds)])
    truth = [node for function in functions for node in lowering.lower(function, variables)]
    data, values = lowering.data([*terms, *truth])

    idle, unreached = [graph.wrap(-1.0)] * (padding.rows(rows) - rows), len(orders) - len(kinds)
    unread = [graph.datum() for _ in range(padding.data(len(data)) - len(data))]
    terms, truth = ([objective, *idle, *rest] for objective, *rest in (terms, truth))
    kinds, inequalities = np.pad(kinds, (0, unreached)).astype(np.int8), np.int32(len(idle) + inequalities)
    powers = np.pad(powers, (0, unreached), constant_values=2)
    outline = Outline(kinds, powers, has_edges or padding != EXACT, has_tips, inequalities, len(idle) + rows)
    tapes = PieceTapes(outline, [variables, orders, data + unread], terms + [graph.wrap(np.inf)] * unreached, truth)
    return OnTapes(tapes, jnp.pad(values, (0, len(unread))))


def polish_on_tapes(tapes: PieceTapes, start: Start, data: Array) -> Polished:
    return chunked(lambda start, data: polish_on_pieces(OnTapes(tapes, data), start), POLISHED_TOGETHER)(start, data)


def _with_slopes_of(a: Node, place: Node) -> Node:
    """`meet` has no slope, and `held` keeps sums apart, so the difference is exactly 0."""
    return place + (a.apply("held") - a.apply("meet", a)).apply("held")
