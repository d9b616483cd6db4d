"""Rewrites a problem as linear in its variables and in one new variable for each nonlinear operation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_global.backend.padding import EXACT, Padding
from jaxopt_global.enclosure.graph.curvature import known_curvature
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Node, fold, postorder
from jaxopt_global.enclosure.rules import RULES

_MOST_OPERATIONS = 120  # beyond this the relaxation's LP costs more than it saves


class Lifting(NamedTuple):
    """Columns are the variables, then `paired` and `opaque`. Forms are affine in the columns.

    The forms are the functions, the first operands of `paired`, then the second. Padding is zero, a product of zeros.
    """

    paired: list[Node]  # products, and curves: operations with one operand that depends on the variables
    opaque: list[Node]  # bounded only through their gradients
    coefficients: list[Node]  # all those that the forms use; they depend on the data alone
    table: np.ndarray  # (forms, columns + 1): indices into `coefficients`, the constant term last
    support: np.ndarray  # (operations, variables): which variables each operation depends on

    @property
    def operations(self) -> list[Node]:
        return [*self.paired, *self.opaque]

    @property
    def curvature(self) -> np.ndarray:
        """Of each operation: 1 for a convex curve, -1 for a concave one, and otherwise 0."""
        bends = [is_curve(node) and known_curvature(node) for node in self.paired]
        return np.array(bends + [0] * len(self.opaque), np.int32)

    @property
    def operands(self) -> list[Node]:
        return [operands(node)[k] for k in (0, 1) for node in self.paired]


def is_curve(paired: Node) -> bool:
    return paired.op not in ("mul", "const")


def operands(paired: Node) -> tuple[Node, ...]:
    return (operand(paired), paired.graph.zero) if is_curve(paired) else paired.args or (paired, paired)


def operand(curve: Node) -> Node:
    return next(arg for arg in curve.args if arg.degree)


def lift(functions: Sequence[Node], variables: Sequence[Node], padding: Padding = EXACT) -> Lifting:
    graph, functions = variables[0].graph, fold(functions, {}, _as_curves)
    whole: set[Node] = set()
    # The largest functions are left whole until the rest fit.
    for function in sorted(functions, key=lambda node: -len(postorder([node]))):
        if len(_operations(functions, whole)) > _MOST_OPERATIONS:
            whole.add(function)
    found = _operations(functions, whole)
    paired, opaque = ([node for node, is_opaque in found.items() if is_opaque == kind] for kind in (False, True))
    paired += [graph.zero] * (padding.operations(len(paired)) - len(paired))
    opaque += [graph.zero] * (padding.opaque(len(opaque)) - len(opaque))
    draft = Lifting(paired, opaque, [], np.zeros(0), np.zeros(0))
    columns = [*variables, *(graph.variable() for _ in draft.operations)]
    lifted = {node: column for node, column in zip(draft.operations, columns[len(variables) :]) if node in found}
    forms = graph.substitute([*functions, *draft.operands], lifted)
    constants = fold(forms, dict.fromkeys(columns, graph.zero), graph.merge)
    calculus, index = Differentiator(columns), {graph.zero: 0}
    table = [
        [index.setdefault(c, len(index)) for c in [*calculus.gradient(form), k]] for form, k in zip(forms, constants)
    ]
    coefficients = [*index, *[graph.zero] * (padding.coefficients(len(index)) - len(index))]
    marks = supports(draft.operations, variables)
    return draft._replace(coefficients=coefficients, table=np.array(table, np.int32), support=marks)


def supports(nodes: Sequence[Node], variables: Sequence[Node]) -> np.ndarray:
    """A row for each node, which marks the variables that it depends on."""
    units = dict(zip(variables, np.eye(len(variables), dtype=bool)))
    marks = fold(nodes, units, lambda _, inner: np.any([np.zeros(len(variables), bool), *inner], 0))
    return np.array(marks, bool).reshape(-1, len(variables))


def _as_curves(node: Node, args: list[Node]) -> Node:
    """A maximum, minimum or log-sum-exp of two varying operands is a curve in their difference."""
    if node.op in ("max", "min", "logaddexp") and args[0].degree and args[1].degree:
        return args[1] + (args[0] - args[1]).apply(node.op, 0.0)
    return args[0] if node.op == "held" else node.graph.rebuild(node, args)


def _operations(functions: Sequence[Node], whole: set[Node]) -> dict[Node, bool]:
    """With whether each is opaque."""
    found: dict[Node, bool] = {}
    pending, seen = list(functions), set()
    while pending:
        node = pending.pop()
        if node.degree <= 1 or node in seen:
            continue
        seen.add(node)
        varying = sum(arg.degree > 0 for arg in node.args)
        if node in whole or not (node.op in ("sum", "mul") or (varying == 1 and _has_slope(node))):
            found[node] = True
            continue
        if node.op != "sum" and (node.op != "mul" or varying == 2):
            found[node] = False
        pending += node.args
    return found


def _has_slope(node: Node) -> bool:
    return RULES[node.op].slopes is not None or RULES[node.op].curvature != 0
