"""Each operation of a scalar graph, applied to whole arrays of Taylor models."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import as_routine, stored_pair
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Graph, Node, fold
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.rules import RULES
from jaxopt_global.enclosure.taylor import arithmetic
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, constant, widened
from jaxopt_global.enclosure.taylor.smooth import compose

CHEAP = ("const", "less", "touch", "unbounded", "maybe", "not", "and", "or")  # not worth storing


def natural(dtype: Any, op: str, consts: Sequence[Any], operands: Sequence[Interval]) -> Interval:
    """The range by interval arithmetic alone."""
    if op == "const":
        return Interval(*(jnp.asarray(end, dtype) for end in iv.of_literal(consts[0], dtype)))
    numbers = [jnp.asarray(iv.to_float(number), dtype) for number in consts]
    if op != "sum":
        return RULES[op].interval(*numbers, *operands)
    if len(operands) == 1 and abs(consts[1]) == 1:
        return iv.add((consts[1], 1), operands[0], natural(dtype, "const", consts, ()))
    if consts[0] == 0 and [abs(weight) for weight in consts[1:]] == [1, 1]:
        return iv.add(consts[1:], *operands)
    return iv.combine(numbers, *operands)


def ranges(dtype: Any, roots: Sequence[Node], known: dict[Node, Interval]) -> list[Interval]:
    def visit(node: Node, operands: list[Interval]) -> Interval:
        reach = natural(dtype, node.op, node.consts, operands)
        return reach if node.op in CHEAP else Interval(*stored_pair(*reach))

    return fold(roots, known, visit)


def apply(basis: Basis, node: Node, operands: Sequence[Model]) -> Model:
    return apply_op(basis, node.op, node.consts, tuple(bool(arg.degree) for arg in node.args), operands)


def apply_op(basis: Basis, op: str, consts: Any, varying: tuple[bool, ...], operands: Sequence[Model]) -> Model:
    """`varying` marks the operands that depend on the variables."""
    if op == "held":
        return operands[0]
    if op in CHEAP and not (len(operands) == 2 and all(operand.degree for operand in operands)):
        return Model(natural(basis.dtype, op, consts, [operand.range for operand in operands]))
    return _apply((basis, op, consts, varying), operands)


@as_routine
def _apply(setting: tuple[Basis, str, tuple[Any, ...], tuple[bool, ...]], operands: Any) -> Model:
    basis, op, consts, varying = setting
    reach = Interval(*stored_pair(*natural(basis.dtype, op, consts, [operand.range for operand in operands])))
    if not any(operand.degree for operand in operands):
        return Model(reach)
    match op, operands:
        case "sum", _:
            offset = [Model(natural(basis.dtype, "const", consts, ()))] if consts[0] else []
            weights = [*map(iv.to_float, consts[1:]), 1.0]
            return arithmetic.weighted_sum(basis, reach, weights, [*operands, *offset])
        case ("mul", [a, b]) | ("square", [a as b]):
            return arithmetic.product(basis, reach, a, b)
        case "abs", [a]:
            opposite = arithmetic.weighted_sum(basis, iv.negate(a.range), [-1.0], [a])
            return arithmetic.extreme(basis, reach, 1, a, opposite, iv.add((1, 1), a.range, a.range))
        case "max", [a, b]:
            return arithmetic.extreme(basis, reach, 1, a, b, arithmetic.difference(basis, a, b).range)
        case "min", [a, b]:
            return arithmetic.extreme(basis, reach, -1, a, b, arithmetic.difference(basis, b, a).range)
        case "select", [condition, a, b]:
            return arithmetic.choice(basis, reach, condition.range, a, b)
        case "less" | "touch", [a, b] if a.degree and b.degree:
            lead, zero = arithmetic.difference(basis, a, b).range, jnp.zeros((), basis.dtype)
            return Model(iv.meet(reach, RULES[op].interval(lead, Interval(zero, zero))))
        case "meet", [a, _]:
            return a._replace(range=reach)
        case _ if RULES[op].slopes is None:
            return Model(reach)
        case _, [a, b] if all(varying):
            found, valid = _OF_TWO[op](basis, consts, a, b)
            found = widened(basis, found, jnp.where(valid, 0, INF).astype(basis.dtype))
            return found._replace(range=iv.meet(reach, found.range))
    return _smooth(basis, reach, op, consts, varying.index(True), operands)


def _smooth(basis: Basis, reach: Interval, op: str, consts: Any, moving: int, operands: Sequence[Model]) -> Model:
    """As a function of the one operand that depends on the variables."""
    graph = Graph()
    leaves = [graph.variable() if k == moving else graph.datum() for k in range(len(operands))]
    derivatives, calculus = [graph.node(op, tuple(leaves), consts)], Differentiator([leaves[moving]])
    while len(derivatives) < basis.degree + 2:
        derivatives += calculus.gradient(derivatives[-1])
    known = {leaf: operand.range for leaf, operand in zip(leaves, operands)}
    wanted = [regularity.rough(graph)(derivatives[0]), derivatives[1], derivatives[-1]]
    rough, slope, highest = ranges(basis.dtype, wanted, known | {derivatives[0]: reach})

    def at(point: Array) -> Interval:
        return ranges(basis.dtype, derivatives[:1], known | {leaves[moving]: Interval(point, point)})[0]

    steepest = jnp.where(rough.hi < 0.5, iv.absolute(slope).hi, INF)
    return compose(basis, reach, operands[moving], at, steepest, iv.absolute(highest).hi)


def _formula(
    basis: Basis, formula: Callable[..., Node], varying: Sequence[Model], fixed: Sequence[Model] = ()
) -> Model:
    graph = Graph()
    leaves = {graph.variable(): model for model in varying} | {graph.datum(): model for model in fixed}
    return fold([formula(*leaves)], dict(leaves), functools.partial(apply, basis))[0]


def _power(basis: Basis, consts: Any, a: Model, b: Model) -> tuple[Model, Array]:
    return _formula(basis, lambda a, b: ((b - consts[0]) * a.apply("log")).apply("exp"), (a, b)), a.range.lo > 0


def _log_add_exp(basis: Basis, _: Any, a: Model, b: Model) -> tuple[Model, Array]:
    finite = iv.absolute(b.range).hi < INF
    return _formula(basis, lambda a, b: b + (a - b).apply("logaddexp", 0.0), (a, b)), finite


def _angle(basis: Basis, consts: Any, y: Model, x: Model) -> tuple[Model, Array]:
    """Measured from the direction of the middle of the range, which must keep clear of the branch cut."""

    def along(y: Node, x: Node, sine: Node, cosine: Node) -> Node:
        return cosine * x + sine * y

    def turned(y: Node, x: Node, sine: Node, cosine: Node) -> Node:
        across = cosine * y - sine * x
        return sine.apply("atan2", cosine, consts=consts) + (across / along(y, x, sine, cosine)).apply("atan")

    middle = [Model(Interval(*[constant(side.range).centre] * 2)) for side in (y, x)]
    bounded = iv.absolute(y.range).hi + iv.absolute(x.range).hi < INF
    clear = bounded & ((x.range.lo > 0) | (y.range.lo > 0) | (y.range.hi < 0))
    return _formula(basis, turned, (y, x), middle), clear & (_formula(basis, along, (y, x), middle).range.lo > 0)


# Functions of two varying operands, by way of others. Each also says where its formula holds.
_OF_TWO = {"pow": _power, "logaddexp": _log_add_exp, "atan2": _angle}
