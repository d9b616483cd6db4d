"""Runs a jaxpr over arrays of graph nodes.

A value is one of three things: a NumPy array known now, a JAX array that does not depend on the variables, or an
object array of nodes. JAX computes the second kind, whatever its operations; it enters the graph as data.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.records import is_float
from jaxopt_global.core import limits
from jaxopt_global.core.function import Function
from jaxopt_global.enclosure import census
from jaxopt_global.enclosure.complex_parts import Parts, has_complex, on_parts
from jaxopt_global.enclosure.formulas import by_formula
from jaxopt_global.enclosure.graph import moves, scalars
from jaxopt_global.enclosure.graph.data import Data, is_known, is_nodes, objects
from jaxopt_global.enclosure.graph.logic import touch
from jaxopt_global.enclosure.graph.nan import NanTest, NanTestOnFiniteData
from jaxopt_global.enclosure.graph.nodes import Node, postorder
from jaxopt_global.enclosure.graph.regularity import undefined
from jaxopt_global.enclosure.graph.simplify import Simplifier, Verbatim
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.understood import check, special_function
from jaxopt_global.enclosure.walk import computed, walk
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn, Tracer

_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_JUMPS = ("floor", "ceil", "round", "sign", "rem")
_MOST_TRIPS = 10_000


def _each(rule: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    return objects([rule(*entry) for entry in zip(*(a.flat for a in spread))], spread[0].shape)


def _along(reduce: Callable[[list[Node]], Node], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    array = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = array.shape[: array.ndim - len(axes)]
    rows = array.reshape(math.prod(shape), math.prod(array.shape[len(shape) :]))
    return objects([reduce(list(row)) for row in rows], shape)


class Lowering:
    """Builds one `graph` from any number of functions, and gathers the data that it reads.

    With `strict`, arithmetic on data is enclosed too, where otherwise its rounded results count as exact,
    and a test for NaN also allows for infinite variables and for overflow.
    `known_calls` are elementwise rules that stand in for the `jit` functions of those names.
    """

    def __init__(self, dtype: Any, strict: bool = False, known_calls: dict[str, Any] | None = None) -> None:
        self.dtype, self.strict, self._verbatim, self._known_calls = dtype, strict, Verbatim(), known_calls or {}
        self._data, self._simplify = Data(self._verbatim, dtype), Simplifier(self._verbatim)
        self._is_nan = NanTest(self._verbatim, self._data.has_infinity, anywhere=strict)
        self._rules = scalars.elementwise_rules(self._is_nan)
        self.graph = self._simplify.graph
        self.met_user_rule = False  # a derivative rule of the user's own acts on the variables

    def variables(self, count: int) -> list[Node]:
        return [self.graph.variable() for _ in range(count)]

    def lower(self, function: Function, *inputs: list[Node] | Array | np.ndarray) -> list[Node]:
        """The nodes of the function's outputs. An input is a list of leaves of `graph`, or data, or their `nodes`."""
        return self.simplified(self.verbatim(function, *inputs))

    def verbatim(self, function: Function, *inputs: list[Node] | Array | np.ndarray) -> list[Node]:
        """The same as they were written, in a graph of their own."""
        limits.GRAPH_OPERATIONS.check(census.of_functions([function]).in_a_graph)
        leaves = [objects(list(map(self._simplify.leaf, v)), len(v)) if isinstance(v, list) else v for v in inputs]
        result = self.run(function.program.jaxpr, [*function.constants(), *leaves])[0]
        return list(self.nodes(result).flat)

    def simplified(self, nodes: list[Node]) -> list[Node]:
        """Verbatim nodes as nodes of `graph`."""
        return self._simplify(nodes)

    def flagged(self, leaves: list[Node], voids: list[Node] | None, doubts: list[Node] | None) -> np.ndarray:
        """An operand for `run`, from leaves of `graph`: its values, whether each is NaN, and whether it may be."""
        parts = [
            [self._verbatim.zero] * len(leaves) if p is None else map(self._simplify.leaf, p)
            for p in (leaves, voids, doubts)
        ]
        return objects([a.apply("flagged", *flags) for a, *flags in zip(*parts)], len(leaves))

    def with_flags(self, results: list[Node]) -> tuple[list[Node], ...]:
        """The same three, as nodes of `graph`, for results of `run`. The last takes the data to be finite."""
        outside, is_nan = undefined(self._verbatim), NanTestOnFiniteData(self._verbatim)
        parts = results, list(map(outside, results)), list(map(is_nan, results))
        return tuple(map(self._simplify.without_domains, parts))

    def data(self, roots: Sequence[Node]) -> tuple[list[Node], Array]:
        """The data nodes under `roots`, and their values."""
        used, simplified = set(postorder(roots)), self._simplify.known
        chosen = {k: simplified[leaf] for k, leaf in enumerate(self._data.leaves) if simplified.get(leaf) in used}
        return list(chosen.values()), self._data.values(list(chosen))

    def nodes(self, value: Any) -> np.ndarray:
        return self._data.nodes(value)

    def run(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        return walk(closed, operands, self._equation)

    def _equation(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        varying = [is_nodes(value) or isinstance(value, Parts) for value in operands]
        if any(varying) and (found := by_formula(eqn, operands, varying, self.run)) is not None:
            return found
        if name in insides.CALLS and (self.strict or any(varying)):
            self.met_user_rule |= name in insides.WITH_OWN_DERIVATIVE and insides.name_in_jax(eqn) is None
            if any(varying) and (special := special_function(eqn)):
                return [_each(self._rules[special], *map(self.nodes, operands))]
            if rule := self._known_calls.get(eqn.params.get("name", "")):
                return [_each(rule, *map(self.nodes, operands))]
            return self.run(eqn.params[insides.CALLS[name]], operands)
        if any(varying):
            return on_parts(eqn, operands, self.run, self.nodes) if has_complex(eqn) else self._on_nodes(eqn, operands)
        results = computed(eqn, operands)
        # Where rounding decides a comparison or a jump, the decision is the one that JAX takes.
        if self.strict and name not in _JUMPS and any(map(is_float, operands)) and any(map(is_float, results)):
            with contextlib.suppress(UnsupportedOperation):
                exact = self._on_nodes(eqn, [self._data.exact(v) if is_float(v) else v for v in operands])
                for result, nodes in zip(results, exact):
                    if is_float(result) and not any(result is operand for operand in operands):
                        self._data.set_exact(result, self.nodes(nodes))
        return results

    def _on_nodes(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        check(eqn)
        if name in moves.IN_NUMPY:
            return moves.move_in_numpy(eqn, [self.nodes(value) for value in operands])
        if moves.is_indexed(eqn):
            return [self._indexed(eqn, operands)]
        if name in ("scan", "while", "cond", "sort"):
            return getattr(self, "_" + name)(eqn, operands)
        if name.startswith("scatter"):
            return [self._in_its_type(eqn, self._scatter(eqn, *operands))]
        return [self._in_its_type(eqn, self._arithmetic(eqn, [self.nodes(value) for value in operands]))]

    def _in_its_type(self, eqn: JaxprEqn, result: np.ndarray) -> np.ndarray:
        name, dtype = eqn.primitive.name, insides.dtype_of(eqn.outvars[0])
        return result if dtype.kind == "f" else _each(lambda a: scalars.in_its_type(a, name, dtype), result)

    def _converted(self, array: np.ndarray, source: Any, target: Any) -> np.ndarray:
        if source == target:
            return array
        return _each(lambda a: scalars.converted(a, source, target, self.dtype, self._is_nan, self.strict), array)

    def _arithmetic(self, eqn: JaxprEqn, arrays: list[np.ndarray]) -> np.ndarray:
        name, params = eqn.primitive.name, eqn.params
        if name in scalars.CONVERTING:
            target = insides.dtype_of(eqn.outvars[0])
            arrays = [self._converted(a, insides.dtype_of(atom), target) for a, atom in zip(arrays, eqn.invars)]
        if name == "convert_element_type":
            return arrays[0]
        if name in self._rules:
            settings = {key: params[key] for key in params.keys() & scalars.SETTINGS}
            return _each(functools.partial(self._rules[name], **settings), *arrays)
        if name == "dot_general":
            return self._dot(*arrays, *params["dimension_numbers"])
        if name.removeprefix("reduce_") in _COMBINERS:
            return _along(functools.partial(self._reduce, name.removeprefix("reduce_")), arrays[0], params["axes"])
        if name.removeprefix("cum") in _COMBINERS:
            array = np.moveaxis(arrays[0], params["axis"], 0)
            order = slice(None, None, -1 if params["reverse"] else 1)
            combine = functools.partial(_each, self._rules[_COMBINERS[name.removeprefix("cum")]])
            rows = list(itertools.accumulate((array[k, ...] for k in range(len(array))[order]), combine))
            return np.moveaxis(np.stack(rows[order]), 0, params["axis"])
        raise UnsupportedOperation(name)

    def _reduce(self, kind: str, nodes: list[Node]) -> Node:
        if kind == "sum":
            return self._verbatim.total(nodes)
        neutral = {"prod": 1.0, "max": -math.inf, "min": math.inf, "and": 1.0, "or": 0.0}[kind]
        return scalars.pairwise(self._rules[_COMBINERS[kind]], nodes or [self._verbatim.wrap(neutral)])

    def _dot(self, a: np.ndarray, b: np.ndarray, contracted: Any, batched: Any) -> np.ndarray:
        def arrange(array: np.ndarray, side: int) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*batched[side], *contracted[side])]
            return array.transpose([*batched[side], *free, *contracted[side]])

        a, b, shared, summed = arrange(a, 0), arrange(b, 1), len(batched[0]), len(contracted[0])
        free_a, free_b = a.ndim - shared - summed, b.ndim - shared - summed
        a = np.expand_dims(a, tuple(range(shared + free_a, shared + free_a + free_b)))
        b = np.expand_dims(b, tuple(range(shared, shared + free_a)))
        return _along(self._verbatim.total, _each(Node.__mul__, a, b), range(a.ndim - summed, a.ndim))

    def _indexed(self, eqn: JaxprEqn, operands: list[Any]) -> np.ndarray:
        moved = moves.INDEXED[eqn.primitive.name]
        if any(is_nodes(value) for k, value in enumerate(operands) if k not in moved):
            raise UnsupportedOperation(eqn.primitive.name, " with an index that depends on the variables")
        entries = [node for k in moved for node in self.nodes(operands[k]).flat]
        filler = self._verbatim.wrap(moves.filler(eqn))
        positions = moves.sources(eqn, operands, moved)
        if not isinstance(positions, Tracer):
            return objects([*entries, filler], -1)[np.asarray(positions).ravel()].reshape(positions.shape)

        def look_up(position: Node) -> Node:
            found = self._verbatim.total(
                position.apply("touch", k).choose(entry, 0.0) for k, entry in enumerate(entries)
            )
            return position.apply("less", 0.0).choose(filler, found)

        return _each(look_up, self.nodes(positions))

    def _scatter(self, eqn: JaxprEqn, base: Any, indices: Any, updates: Any) -> np.ndarray:
        """Each update in turn is combined with the entry that it lands on, by the scatter's own function."""
        if is_nodes(indices):
            raise UnsupportedOperation(eqn.primitive.name, " with an index that depends on the variables")
        if eqn.params["update_consts"]:
            raise UnsupportedOperation(eqn.primitive.name, " with a function that closes over arrays")
        landing = moves.destinations(eqn, base.shape, indices, updates.shape)
        landing = landing if isinstance(landing, Tracer) else np.asarray(landing)
        arriving: list[list[tuple[Node, Node]]] = [[] for _ in range(base.size)]
        for place, update in zip(self.nodes(landing).flat, self.nodes(updates).flat):
            for k in range(base.size) if place.number is None else [int(place.number)] * (place.number >= 0):
                arriving[k].append((touch(place, self._verbatim.wrap(k)), update))

        def combine(entry: Node, arrivals: list[tuple[Node, Node]]) -> Node:
            if eqn.primitive.name == "scatter-add":  # as one sum, which rounds less
                return self._verbatim.total([entry, *(lands.choose(update, 0.0) for lands, update in arrivals)])
            for lands, update in arrivals:
                (updated,) = self.run(eqn.params["update_jaxpr"], [objects([entry], ()), objects([update], ())])
                entry = lands.choose(self.nodes(updated).item(), entry)
            return entry

        return objects(list(map(combine, self.nodes(base).flat, arriving)), base.shape)

    def _loop_operands(self, operands: list[Any]) -> list[Any]:
        # Data join the graph here, or an unrolled loop would leave JAX operations behind at every trip.
        return [self.nodes(v) if isinstance(v, Array) and is_float(v) else v for v in operands]

    def _scan(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        fixed, carried = insides.scan_layout(eqn)
        operands = self._loop_operands(operands)
        carry, length = operands[fixed : fixed + carried], eqn.params["length"]
        outputs: list[Any] = [None] * length
        for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            rows = [value[k, ...] for value in operands[fixed + carried :]]
            results = self.run(eqn.params["jaxpr"], [*operands[:fixed], *carry, *rows])
            carry, outputs[k] = results[:carried], results[carried:]
        if not length:
            return [*carry, *(np.zeros(var.aval.shape) for var in eqn.outvars[carried:])]  # type: ignore[attr-defined]
        return [*carry, *(self._stack(column) for column in zip(*outputs))]

    def _stack(self, rows: Sequence[Any]) -> Any:
        if any(map(is_nodes, rows)):
            return np.stack([self.nodes(row) for row in rows])
        return np.stack(rows) if all(isinstance(row, np.ndarray) for row in rows) else jnp.stack(rows)

    def _while(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        tested, fixed = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        operands = self._loop_operands(operands)
        carry = operands[fixed:]
        for _ in range(_MOST_TRIPS):
            (going,) = self.run(eqn.params["cond_jaxpr"], [*operands[:tested], *carry])
            if not is_known(going):
                break
            if not going:
                return carry
            carry = self.run(eqn.params["body_jaxpr"], [*operands[tested:fixed], *carry])
        raise UnsupportedOperation("while", " without a fixed number of trips")

    def _cond(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        index, *rest = operands
        if is_known(index):
            return self.run(eqn.params["branches"][int(index)], rest)
        results = [self.run(branch, rest) for branch in eqn.params["branches"]]
        return [_each(self._rules["select_n"], self.nodes(index), *map(self.nodes, cases)) for cases in zip(*results)]

    def _sort(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if len(operands) > 1:
            raise UnsupportedOperation("sort", " by key")
        array = np.moveaxis(self.nodes(operands[0]), eqn.params["dimension"], 0).copy()

        def smaller(a: Node, b: Node) -> Node:  # NaN sorts last
            return self._is_nan(a).choose(b, self._is_nan(b).choose(a, self._rules["min"](a, b)))

        for sweep in range(len(array)):  # odd-even transposition
            left, right = array[sweep % 2 : -1 : 2], array[sweep % 2 + 1 :: 2]
            left[...], right[...] = _each(smaller, left, right), _each(self._rules["max"], left, right)
        return [np.moveaxis(array, 0, eqn.params["dimension"])]
