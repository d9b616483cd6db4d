"""Runs a jaxpr on Taylor models.

A value is `Entries` if it depends on the variables, and `Parts` if it is complex too. Anything else is data, which
JAX computes whatever the operation: a NumPy array if it is known now, and otherwise a JAX array.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.enclosure.complex_parts import Parts, has_complex, on_parts
from jaxopt_global.enclosure.formulas import by_formula
from jaxopt_global.enclosure.graph import moves, scalars
from jaxopt_global.enclosure.graph.data import is_known
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.form import Passes
from jaxopt_global.enclosure.taylor.model import Model, filled, moved, of_data
from jaxopt_global.enclosure.taylor.region import Entries, Region
from jaxopt_global.enclosure.taylor.substitution import Step, linear_step, refined
from jaxopt_global.enclosure.understood import check
from jaxopt_global.enclosure.walk import computed, walk
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn

# A rule takes the interpreter, the equation and its operands. `None` leaves the equation to the general treatment.
Rule = Callable[..., Any]
_ON_COMPLEX_TOO = ("scan", "while", "cond", "custom_linear_solve", "lu", "fft")


def varies(value: Any) -> bool:
    return isinstance(value, Entries | Parts)


def type_of(value: Any) -> jax.ShapeDtypeStruct:
    if isinstance(value, Parts):
        return jax.ShapeDtypeStruct(value.real.shape, np.result_type(value.real.dtype, np.complex64))
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


class Interpreter:
    def __init__(self, basis: Basis, columns: int, rules: Mapping[str, Rule], passes: Passes = Passes.NONE) -> None:
        self.basis, self.columns, self._rules, self.region = basis, columns, rules, Region(basis)
        self.passes = passes
        self.nan_in_data: list[Array] = []
        self._data: dict[int, tuple[Any, Entries]] = {}  # by id; each entry holds its array, so the id is not reused
        self._done: dict[Any, list[Any]] = {}

    def nested(self, basis: Basis) -> "Interpreter":
        """For the body of a loop, whose traced values must not outlive it."""
        return Interpreter(basis, self.columns, self._rules)

    def run(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        return walk(closed, operands, self.equation)

    def call(self, function: Callable[..., Any], *operands: Any, split: bool = False) -> Any:
        """Runs a JAX function. With `split`, it gets and gives complex numbers as `Parts`."""
        leaves, tree = jax.tree.flatten(operands, lambda v: isinstance(v, Entries) if split else varies(v))
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(tree, map(type_of, leaves)))
        return jax.tree.unflatten(jax.tree.structure(shapes), self.run(closed, leaves))

    def entries(self, model: Model, shape: tuple[int, ...], dtype: Any, moving: bool = True) -> Entries:
        """A model as a value, at which back substitution ends."""
        return self.of_step(Step(*self.laid_out(model, shape), is_curved=moving), shape, dtype, moving)

    def of_step(self, step: Step, shape: tuple[int, ...], dtype: Any, moving: bool = True) -> Entries:
        return Entries(self.region.leaf(step, moving), step.shape, shape, np.dtype(dtype))

    def laid_out(self, model: Model, shape: tuple[int, ...]) -> tuple[tuple[int, ...], Model]:
        """A single entry is kept as a scalar, which suits every shape that it is moved to."""
        if shape and math.prod(shape) == 1:
            return (), moved(lambda a: a.reshape(-1), filled(self.basis, model, shape, model.columns))
        return shape, model

    def image(
        self, model: Model, aval: Any, operands: Sequence[Any], apply: Callable[..., Array], magnify: Any = None
    ) -> Entries:
        """Returns the model of a linear map's result as a value, which back substitution can go through.

        Args:
            model: of the result.
            aval: its shape and its type.
            operands: the values that the map acts on.
            apply: the map, on arrays of their shapes.
            magnify: the same with absolute weights, for a matrix product. Other maps only move and add.
        """
        if not (self.passes and aval.dtype.kind == "f"):
            return self.entries(model, aval.shape, aval.dtype)
        given, (layout, model) = [(self.step(v), v.shape) for v in operands], self.laid_out(model, aval.shape)
        step = linear_step(self.basis, given, apply, magnify or apply, model, layout)
        if magnify and step.is_curved:
            step = dataclasses.replace(step, layers=step.layers + 1)
            step = dataclasses.replace(step, model=refined(self.basis, step)) if self.passes == Passes.FULL else step
        return self.of_step(step, aval.shape, aval.dtype)

    def result(self, eqn: JaxprEqn, model: Model, *linear_map: Any) -> Entries:
        """A model as the first result of an equation. That of a linear map comes with the arguments of `image`."""
        aval: Any = eqn.outvars[0].aval
        found = self.image(model, aval, *linear_map) if linear_map else self.entries(model, aval.shape, aval.dtype)
        return found._replace(node=scalars.in_its_type(found.node, eqn.primitive.name, found.dtype))

    def index(self, eqn: JaxprEqn, model: Model) -> Entries:
        """A `result` that the lookups which read it take case by case."""
        found = self.result(eqn, model)
        self.region.indices.add(found.node)
        return found

    def as_entries(self, value: Any) -> Entries:
        if isinstance(value, Entries):
            return value
        if is_known(value) and value.size and ((value == value.flat[0]).all() or np.isnan(value).all()):
            return Entries(self.region.graph.wrap(float(value.flat[0])), (), value.shape, value.dtype)
        if id(value) not in self._data:
            model = of_data(self.watched(value), self.basis.dtype)
            self._data[id(value)] = value, self.entries(model, value.shape, value.dtype, moving=False)
        return self._data[id(value)][1]

    def watched(self, data: Any) -> Any:
        """Notes whether data that meet the variables hold a NaN."""
        self.nan_in_data.append(jnp.isnan(data).any())
        return data

    def model(self, value: Any) -> Model:
        """With every array at the full shape of the value."""
        model = self.region.model(*self.as_entries(value)[:2])
        return filled(self.basis, model, value.shape, model.columns)

    def step(self, value: Any) -> Step:
        return self.region.step(*self.as_entries(value)[:2])

    def narrowed(self, value: Any) -> Model:
        """Returns `model(value)`, after a pass back from each of its entries if the program gets passes."""
        model = self.model(value)
        if not self.passes:
            return model
        found = refined(self.basis, self.step(value))._replace(doubt=model.doubt, void=model.void)
        return filled(self.basis, found, value.shape, found.columns)

    def equation(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        operands = [_unless_empty(value) for value in operands]
        if all(0 in insides.shape_of(var) for var in eqn.outvars):
            return [np.zeros(insides.shape_of(var), insides.dtype_of(var)) for var in eqn.outvars]
        if not any(map(varies, operands)):
            return _on_data(eqn, operands)
        # Equal moves give one leaf, so that `x[0] * x[0]` is seen to be a square.
        if eqn.primitive.name in moves.IN_NUMPY and all(isinstance(value, Entries) for value in operands):
            key = eqn.primitive, str(eqn.params), *operands
            if key not in self._done:
                self._done[key] = self._on_variables(eqn, operands)
            return self._done[key]
        return self._on_variables(eqn, operands)

    def _on_variables(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        found: Any = by_formula(eqn, operands, list(map(varies, operands)), self.run)
        if found is None and has_complex(eqn) and name not in (*insides.CALLS, *_ON_COMPLEX_TOO):
            found = on_parts(eqn, operands, self.run, self.as_entries)
        if found is None and name in self._rules:
            found = self._rules[name](self, eqn, *operands)
        if found is None:
            check(eqn)
            found = self._elementwise(eqn, operands)
        return found if isinstance(found, list) else [found]

    def lazily(self, rule: Callable[..., Node], operands: Sequence[Any], aval: Any) -> Entries:
        entries = [self.as_entries(value) for value in operands]
        layout = jnp.broadcast_shapes(*(value.layout for value in entries))
        return Entries(rule(*(value.node for value in entries)), layout, aval.shape, aval.dtype)

    def _elementwise(self, eqn: JaxprEqn, operands: list[Any]) -> Entries:
        name, target, region = eqn.primitive.name, insides.dtype_of(eqn.outvars[0]), self.region
        if name not in region.rules and name != "convert_element_type":
            raise UnsupportedOperation(name)

        def convert(node: Node, atom: Any) -> Node:
            return scalars.converted(node, insides.dtype_of(atom), target, self.basis.dtype, region.is_nan, True)

        def rule(*nodes: Node) -> Node:
            nodes = tuple(map(convert, nodes, eqn.invars)) if name in scalars.CONVERTING else nodes
            settings = {key: eqn.params[key] for key in eqn.params.keys() & scalars.SETTINGS}
            node = region.rules[name](*nodes, **settings) if name in region.rules else nodes[0]
            node = scalars.in_its_type(node, name, target)
            if name in ("floor", "ceil", "round"):
                region.indices.add(node)
            elif target.kind in "iu" and insides.dtype_of(eqn.invars[0]).kind == "f":
                region.indices.update([] if operands[0].node in region.indices else [node])
            return node

        return self.lazily(rule, operands, eqn.outvars[0].aval)


def checked(rule: Rule) -> Rule:
    """For a primitive whose parameters and types `understood` describes."""

    @functools.wraps(rule)
    def checking(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> Any:
        check(eqn, complex_too=True)
        return rule(run, eqn, *operands)

    return checking


def as_function(eqn: JaxprEqn, operands: Sequence[Any], places: Sequence[int], result: int = 0) -> Callable[..., Array]:
    """The primitive as a function of the operands at those places."""
    return lambda *given: insides.bind(eqn, list((dict(enumerate(operands)) | dict(zip(places, given))).values()))[
        result
    ]


def _unless_empty(value: Any) -> Any:
    """An array without entries depends on nothing."""
    return np.zeros(value.shape, value.dtype) if isinstance(value, Entries) and not value.size else value


def _on_data(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Small results of known operands stay known, so that the rules can see literals."""
    is_small = all(math.prod(getattr(var.aval, "shape", ())) <= 1 for var in eqn.outvars)
    if is_small or eqn.primitive.name in (*moves.IN_NUMPY, "convert_element_type"):
        return computed(eqn, operands)
    return insides.bind(eqn, operands)
