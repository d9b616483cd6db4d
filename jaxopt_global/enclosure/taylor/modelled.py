"""A whole problem as Taylor models."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.function import Function
from jaxopt_global.enclosure.graph.points import Verdict, Watched, read_verdict
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor import (
    control_rules,
    integer_rules,
    matrix_rules,
    move_rules,
    product_rules,
    reduction_rules,
)
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.interpreter import Interpreter
from jaxopt_global.enclosure.taylor.model import Model, filled, moved, variables, with_all_parts
from jaxopt_global.enclosure.taylor.taped import run_program
from jaxopt_global.numerics import linalg as la

_RULES = {
    name: rule
    for table in (integer_rules, move_rules, reduction_rules, product_rules, matrix_rules, control_rules)
    for name, rule in table.RULES.items()
}


def model_of(functions: Sequence[Function], box: Interval, degree: int) -> tuple[Model, Array]:
    """Returns a model of all their outputs in a row, and whether the data that they read hold a NaN.

    The box has a row for each variable and a column for each column.
    """
    (size, columns), dtype = box.lo.shape, box.lo.dtype
    basis = Basis(size, degree, dtype)
    run = Interpreter(basis, columns, _RULES)
    x = run.entries(variables(basis, box), (size,), dtype)
    outputs = [run_program(run, f.program.jaxpr, [*f.constants(), x])[0] for f in functions if f.size]
    pattern = with_all_parts(degree, doubt=True, void=True)
    models = [filled(basis, run.model(output), output.shape, columns, [pattern]) for output in outputs]
    found = moved(lambda *parts: jnp.concatenate([part.reshape(-1, columns) for part in parts]), *models)
    return found, jnp.array(run.nan_in_data, bool).any()


def verdict_on(functions: Sequence[Function], points: Array) -> Verdict:
    """`functions` are the objective, the inequalities and the equalities. Points are columns."""
    model, _ = model_of(functions, Interval(points, points), 0)
    undefined = Interval(*(la.some(flag).astype(points.dtype) for flag in (model.void, model.doubt)))  # type: ignore[arg-type]
    value, residuals = (jax.tree.map(lambda end, rows=rows: end[rows], model.range) for rows in (0, slice(1, None)))
    return read_verdict(Watched(undefined, value, residuals), functions[1].size)


class Modelled(NamedTuple):
    functions: tuple[Function, Function, Function]  # the objective, the inequalities, the equalities
    degree: int

    def judge(self, points: Array) -> Verdict:
        """The verdict on each row of `points`."""
        return verdict_on(self.functions, points.T)
