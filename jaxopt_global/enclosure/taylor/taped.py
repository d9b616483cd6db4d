"""Runs a program of many steps on small arrays from a tape of scalars.

On arrays each step is compiled apart. A tape compiles each kind of step once, however many there are.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import fused, stored
from jaxopt_global.enclosure import census
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph import tape
from jaxopt_global.enclosure.graph.data import is_nodes
from jaxopt_global.enclosure.graph.lowering import Lowering
from jaxopt_global.enclosure.graph.nodes import Node, postorder
from jaxopt_global.enclosure.graph.poles import sharpened
from jaxopt_global.enclosure.graph.straight import Arithmetic
from jaxopt_global.enclosure.graph.table import ARITY
from jaxopt_global.enclosure.interval import INF, Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation, unless_refused
from jaxopt_global.enclosure.taylor import arithmetic, operations
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.interpreter import Interpreter, varies
from jaxopt_global.enclosure.taylor.model import Model, Polynomial, either, filled, is_unbounded, with_all_parts

FEWEST_STEPS, _LARGEST_ARRAY, _MOST_OPERATIONS, _LONGEST_LOOP = 12, 128, 5000, 8
_CHOICES = 2  # for each operation


def run_program(run: Interpreter, closed: Any, operands: Sequence[Any]) -> list[Any]:
    """A whole function or the body of a loop, from a tape if it suits one."""
    counted = census.of_program(closed, list(map(varies, operands)))
    is_small = counted.largest <= _LARGEST_ARRAY and counted.operations <= _MOST_OPERATIONS
    is_real = not any(aval.dtype.kind == "c" for aval in _types(closed) if isinstance(aval.dtype, np.dtype))
    is_long = counted.equations >= FEWEST_STEPS and counted.trips <= _LONGEST_LOOP
    if is_small and is_real and is_long and not run.passes:
        with contextlib.suppress(UnsupportedOperation):
            if (results := _from_tape(run, closed, operands, _CHOICES * counted.operations)) is not None:
                return results
    return list(map(unless_refused, run.run(closed, operands)))


def _types(closed: Any) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    return [atom.aval for atom in (*jaxpr.invars, *jaxpr.outvars)]


def _from_tape(run: Interpreter, closed: Any, operands: Sequence[Any], most_choices: int) -> list[Any] | None:
    """Gives up if indices are among the data, since a tape then chooses among all entries that they could reach."""
    basis, lowering = run.basis, Lowering(run.basis.dtype)
    leaves: list[Node] = []
    rows: list[Array] = []

    def leaf(model: Model, shape: tuple[int, ...]) -> list[Node]:
        rows.append(_packed(basis, filled(basis, model, shape, run.columns)))
        leaves.extend(new := lowering.variables(len(rows[-1])))
        return new

    def with_flags(value: Any) -> np.ndarray:
        model = run.model(value)
        doubt = either(model.doubt, is_unbounded(model))  # the graph expects finite leaves
        flags = [None if flag is None else leaf(_truth(basis, flag), value.shape) for flag in (model.void, doubt)]
        return lowering.flagged(leaf(model, value.shape), *flags).reshape(value.shape)

    results = lowering.run(closed, [with_flags(value) if varies(value) else value for value in operands])
    outputs = [lowering.with_flags(list(result.flat)) for result in results if is_nodes(result)]
    if not outputs:
        return results
    outputs = [(sharpened(values), *flags) for values, *flags in outputs]
    roots = [node for output in outputs for part in output for node in part]
    if sum(node.op == "select" and not node.args[0].degree for node in postorder(roots)) > most_choices:
        return None
    data, values = lowering.data(roots)
    rows.append(
        _packed(basis, filled(basis, Model(iv.between(values[:, None], values[:, None])), values.shape, run.columns))
    )
    program = tape.Tape([leaves, data], tuple(outputs), _kind)
    found = iter(zip(outputs, fused(functools.partial(_walk, basis, program))(jnp.concatenate(rows))))
    invalid = jnp.isnan(run.watched(values)).any()  # which a graph does not allow for

    def entries(aval: Any) -> Any:
        (_, voids, _), parts = next(found)
        model, surely, maybe = (_unpacked(basis, part.reshape(*aval.shape, *part.shape[1:])) for part in parts)
        void = None if all(node.number == 0 for node in voids) else (surely.range.lo > 0.5) & ~invalid
        model = model._replace(doubt=either(maybe.range.hi > 0.5, ~jnp.isfinite(values).all()), void=void)
        return run.entries(_unless(invalid, model), aval.shape, aval.dtype)

    return [entries(aval) if is_nodes(v) else v for v, aval in zip(results, _types(closed)[len(operands) :])]


def _unless(invalid: Array, model: Model) -> Model:
    p, reach = (
        model.polynomial,
        Interval(jnp.where(invalid, -INF, model.range.lo), jnp.where(invalid, INF, model.range.hi)),
    )
    return model._replace(range=reach, polynomial=p and p._replace(radius=jnp.where(invalid, INF, p.radius)))


def _truth(basis: Basis, flag: Array) -> Model:
    return Model(Interval(*[flag.astype(basis.dtype)] * 2))


def _packed(basis: Basis, model: Model) -> Array:
    """Returns one array for each entry: its range, centre, radius, sizes and terms, and then the columns."""
    *shape, columns = model.range.lo.shape
    reach, p, _, _ = filled(basis, model, tuple(shape), columns, [with_all_parts(basis.degree)])
    rows = (
        jnp.stack(reach) if p is None else jnp.concatenate([jnp.stack([*reach, p.centre, p.radius, *p.sizes]), p.terms])
    )
    return jnp.moveaxis(rows.reshape(len(rows), -1, columns), 0, 1)


def _unpacked(basis: Basis, packed: Array, with_polynomial: bool = True) -> Model:
    rows, first_term = jnp.moveaxis(packed, -2, 0), 4 + basis.degree
    if not (basis.degree and with_polynomial):
        return Model(Interval(rows[0], rows[1]))
    return Model(Interval(rows[0], rows[1]), Polynomial(rows[2], rows[first_term:], tuple(rows[4:first_term]), rows[3]))


def _kind(node: Node) -> tuple[Any, ...]:
    """What a step is compiled for. All sums are of one kind, and take their weights from the tape."""
    if node.op == "sum":
        return node.op, ARITY, 1 + ARITY, (), (True,) * ARITY
    varying = tuple(bool(arg.degree) and arg.op not in operations.CHEAP for arg in node.args)
    return node.op, len(varying), 0, node.consts, varying


def _walk(basis: Basis, program: tape.Tape, inputs: Array) -> Any:
    def step(op: str, numbers: list[Array], rows: list[Array], consts: Any, varying: tuple[bool, ...]) -> Array:
        rows = [jnp.where(weight == 0, 0, row) for weight, row in zip(numbers[1:], rows)] or rows
        operands = [_unpacked(basis, row, moving) for row, moving in zip(stored(rows), varying)]
        if op != "sum":
            return _packed(basis, operations.apply_op(basis, op, consts, varying, operands))[0]
        reach = Interval(*stored(jnp.stack(tape.on_intervals(op, numbers, rows))))
        if not operands[0].degree:
            return _packed(basis, Model(reach))[0]
        offset = Model(Interval(numbers[0], numbers[0]))
        return _packed(basis, arithmetic.weighted_sum(basis, reach, [*numbers[1:], 1.0], [*operands, offset]))[0]

    ends = program.literals(basis.dtype)
    literals = _packed(basis, Model(Interval(jnp.asarray(ends[:, 0]), jnp.asarray(ends[:, 1]))))
    return program.outputs(program.run(inputs, literals, Arithmetic(step)))
