"""A whole problem as Taylor models."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
from jaxopt_global.enclosure.taylor.form import Form, Passes, form_for
from jaxopt_global.enclosure.taylor.interpreter import Interpreter
from jaxopt_global.enclosure.taylor.model import Model, filled, moved, variables, with_all_parts
from jaxopt_global.enclosure.taylor.substitution import Planes, Step, planes
from jaxopt_global.enclosure.taylor.taped import run_program
from jaxopt_global.numerics import linalg as la

_MOST_FACED = 8  # variables
_RULES = {
    name: rule
    for table in (integer_rules, move_rules, reduction_rules, product_rules, matrix_rules, control_rules)
    for name, rule in table.RULES.items()
}


def model_of(
    functions: Sequence[Function], box: Interval, degree: int, passes: Passes = Passes.NONE
) -> tuple[Model, Array]:
    """Returns a model of all their outputs in a row, and whether the data that they read hold a NaN.

    The box has a row for each variable and a column for each column.
    """
    run, outputs = _interpreted(functions, box, Form(degree, passes))
    return _in_a_row(run, outputs, run.narrowed)


def with_planes(functions: Sequence[Function], box: Interval, form: Form) -> tuple[Model, Array, Planes]:
    """Does the same for an objective, inequalities and equalities, and bounds them by planes in one last pass.

    Returns:
        What `model_of` does, and the planes. First the objective has one for each of the `tangent_points`. Then each
        constraint has one, and last the negative of each equality. All from the objective's last one on have a blame.
    """
    run, outputs = _interpreted(functions, box, form)
    points, sizes = tangent_points(len(box.lo)).astype(box.lo.dtype), [function.size for function in functions]
    unit = np.eye(sum(sizes), dtype=box.lo.dtype)
    rows = np.concatenate([unit[[0] * (len(points) - 1)], unit, -unit[sum(sizes[:2]) :]])
    weights = [part for part in np.split(rows, np.cumsum(sizes)[:-1], 1) if part.size]
    seeds = [(run.step(output), part.reshape(-1, *output.shape)) for output, part in zip(outputs, weights)]
    blamed = len(rows) - len(points) + 1
    found = planes(run.basis, seeds, np.pad(points, ((0, blamed - 1), (0, 0))), blamed)
    found = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], run.columns)), found)
    return *_in_a_row(run, outputs, run.model), found


def tangent_points(size: int) -> np.ndarray:
    """Returns the middles of the cube's faces if they are few, and last its own middle."""
    faces = np.eye(size * (size <= _MOST_FACED), size)
    return np.concatenate([faces, -faces, np.zeros((1, size))])


def _interpreted(functions: Sequence[Function], box: Interval, form: Form) -> tuple[Interpreter, list[Any]]:
    (size, columns), dtype = box.lo.shape, box.lo.dtype
    run = Interpreter(Basis(size, form.degree, dtype), columns, _RULES, form.passes)
    x = run.of_step(Step(*run.laid_out(variables(run.basis, box), (size,))), (size,), dtype)
    return run, [run_program(run, f.program.jaxpr, [*f.constants(), x])[0] for f in functions if f.size]


def _in_a_row(run: Interpreter, outputs: Sequence[Any], model: Callable[[Any], Model]) -> tuple[Model, Array]:
    pattern = with_all_parts(run.basis.degree, doubt=True, void=True)
    models = [filled(run.basis, model(output), output.shape, run.columns, [pattern]) for output in outputs]
    found = moved(lambda *parts: jnp.concatenate([part.reshape(-1, run.columns) for part in parts]), *models)
    return found, jnp.array(run.nan_in_data, bool).any()


def verdict_on(functions: Sequence[Function], points: Array | Interval) -> Verdict:
    """`functions` are the objective, the inequalities and the equalities. Points are columns."""
    box = points if isinstance(points, Interval) else Interval(points, points)
    # In float32 the rounding of a deep program would outgrow any gap, if it too were not substituted back.
    passes = form_for(functions, 1).passes if box.lo.dtype.itemsize < 8 else Passes.NONE
    model, _ = model_of(functions, box, 0, passes if passes == Passes.FULL else Passes.NONE)
    undefined = Interval(*(la.some(flag).astype(box.lo.dtype) for flag in (model.void, model.doubt)))  # type: ignore[arg-type]
    value, residuals = (jax.tree.map(lambda end, rows=rows: end[rows], model.range) for rows in (0, slice(1, None)))
    return read_verdict(Watched(undefined, value, residuals), functions[1].size)


class Modelled(NamedTuple):
    functions: tuple[Function, Function, Function]  # the objective, the inequalities, the equalities
    form: Form

    def judge(self, points: Array | Interval) -> Verdict:
        """The verdict on each row of `points`, which may be small boxes."""
        return verdict_on(self.functions, jax.tree.map(jnp.transpose, points))
