"""Rewrites a problem as linear in its variables and in one new variable for each nonlinear operation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Node, fold, postorder
from jaxopt_global.enclosure.rules import RULES

_MOST_OPERATIONS = 120  # beyond this the relaxation's LP costs more than it saves


class Lifting(NamedTuple):
    """Columns are the variables, then `products`, `curves` and `opaque`. Forms are affine in the columns.

    The forms are the functions, the products' first factors, their second factors, then the curves' operands.
    """

    products: list[Node]
    curves: list[Node]  # operations with one operand that depends on the variables
    opaque: list[Node]  # bounded only through their gradients
    coefficients: list[Node]  # all those that the forms use; they depend on the data alone
    table: np.ndarray  # (forms, columns + 1): indices into `coefficients`, the constant term last
    support: np.ndarray  # (operations, variables): which variables each operation depends on

    @property
    def operations(self) -> list[Node]:
        return [*self.products, *self.curves, *self.opaque]

    @property
    def operands(self) -> list[Node]:
        return [*(p.args[0] for p in self.products), *(p.args[1] for p in self.products), *map(operand, self.curves)]


def operand(curve: Node) -> Node:
    return next(arg for arg in curve.args if arg.degree)


def lift(functions: Sequence[Node], variables: Sequence[Node]) -> Lifting:
    graph, functions = variables[0].graph, fold(functions, {}, _as_curves)
    whole: set[Node] = set()
    # The largest functions are left whole until the rest fit.
    for function in sorted(functions, key=lambda node: -len(postorder([node]))):
        if len(_operations(functions, whole)) > _MOST_OPERATIONS:
            whole.add(function)
    found = _operations(functions, whole)
    kinds = [[node for node, kind in found.items() if kind == wanted] for wanted in ("product", "curve", "opaque")]
    draft = Lifting(kinds[0], kinds[1], kinds[2], [], np.zeros(0), np.zeros(0))
    columns = [*variables, *(graph.variable() for _ in found)]
    forms = graph.substitute([*functions, *draft.operands], dict(zip(draft.operations, columns[len(variables) :])))
    constants = fold(forms, dict.fromkeys(columns, graph.zero), graph.merge)
    calculus, index = Differentiator(columns), {graph.zero: 0}
    table = [
        [index.setdefault(c, len(index)) for c in [*calculus.gradient(form), k]] for form, k in zip(forms, constants)
    ]
    units = dict(zip(variables, np.eye(len(variables), dtype=bool)))
    support = fold(draft.operations, units, lambda _, inner: np.any([np.zeros(len(variables), bool), *inner], 0))
    return draft._replace(
        coefficients=list(index), table=np.array(table), support=np.reshape(support, (-1, len(variables)))
    )


def _as_curves(node: Node, args: list[Node]) -> Node:
    """A maximum, minimum or log-sum-exp of two varying operands is a curve in their difference."""
    if node.op in ("max", "min", "logaddexp") and args[0].degree and args[1].degree:
        return args[1] + (args[0] - args[1]).apply(node.op, 0.0)
    return args[0] if node.op == "held" else node.graph.rebuild(node, args)


def _operations(functions: Sequence[Node], whole: set[Node]) -> dict[Node, str]:
    found: dict[Node, str] = {}
    pending, seen = list(functions), set()
    while pending:
        node = pending.pop()
        if node.degree <= 1 or node in seen:
            continue
        seen.add(node)
        varying = sum(arg.degree > 0 for arg in node.args)
        if node in whole or not (node.op in ("sum", "mul") or (varying == 1 and _has_slope(node))):
            found[node] = "opaque"
            continue
        if node.op != "sum" and (node.op != "mul" or varying == 2):
            found[node] = "product" if node.op == "mul" else "curve"
        pending += node.args
    return found


def _has_slope(node: Node) -> bool:
    return RULES[node.op].slopes is not None or RULES[node.op].curvature != 0
