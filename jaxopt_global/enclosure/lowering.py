"""Runs a jaxpr over arrays of graph nodes.

A value is one of three things: a NumPy array known now, a JAX array that does not depend on the variables, or an
object array of nodes. JAX computes the second kind, whatever its operations; it enters the graph as data.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxopt_global.core import compat
from jaxopt_global.core.function import Function
from jaxopt_global.core.records import is_float
from jaxopt_global.enclosure import moves, scalars
from jaxopt_global.enclosure.graph import Graph, Node, postorder

_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_MOST_TRIPS = 10_000


class UnsupportedOperation(NotImplementedError, TypeError, ValueError):
    """The function applies to its variables an operation that has no enclosure."""

    def __init__(self, name: str, detail: str = "") -> None:
        super().__init__(
            f"cannot enclose the operation '{name}'{detail}. docs/enclosures.md lists the supported operations; "
            "any operation may be applied to values that do not depend on the variables."
        )


def _is_nodes(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _objects(nodes: Sequence[Node], shape: Any) -> np.ndarray:
    array = np.empty(len(nodes), object)
    array[:] = nodes
    return array.reshape(shape)


def _each(rule: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    return _objects([rule(*entry) for entry in zip(*(a.flat for a in spread))], spread[0].shape)


def _along(reduce: Callable[[list[Node]], Node], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    array = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = array.shape[: array.ndim - len(axes)]
    rows = array.reshape(math.prod(shape), math.prod(array.shape[len(shape) :]))
    return _objects([reduce(list(row)) for row in rows], shape)


class Lowering:
    """Builds one graph from any number of functions, and gathers the data that it reads.

    With `strict`, arithmetic on data is enclosed too, where otherwise its rounded results count as exact.
    """

    def __init__(self, dtype: Any, strict: bool = False) -> None:
        self.graph, self.dtype, self.strict = Graph(), dtype, strict
        self._rules = scalars.elementwise_rules(self.graph)
        self._sources: dict[int, tuple[Array, np.ndarray]] = {}
        self._data: list[Node] = []

    def variables(self, count: int) -> list[Node]:
        return [self.graph.variable() for _ in range(count)]

    def lower(self, function: Function, *inputs: Sequence[Node]) -> list[Node]:
        """The nodes of the function's outputs."""
        operands = [*function.constants(), *(_objects(nodes, len(nodes)) for nodes in inputs)]
        return list(self.nodes(self._run(function.program.jaxpr, operands)[0]).flat)

    def data(self, roots: Sequence[Node]) -> tuple[list[Node], Array]:
        """The data nodes under `roots`, and their values."""
        used = set(postorder(roots))
        return (chosen := [node for node in self._data if node in used]), self.values(chosen)

    def values(self, chosen: Sequence[Node]) -> Array:
        arrays = [array.ravel().astype(self.dtype) for array, _ in self._sources.values()]
        position = {node: k for k, node in enumerate(self._data)}
        return jnp.concatenate([*arrays, jnp.zeros(1, self.dtype)])[np.array([position[n] for n in chosen], np.int32)]

    def nodes(self, value: Any) -> np.ndarray:
        if _is_nodes(value):
            return value
        if jnp.iscomplexobj(value):
            raise UnsupportedOperation("complex")
        if isinstance(value, np.ndarray):
            return _objects([self.graph.wrap(float(entry)) for entry in value.flat], value.shape)
        if id(value) not in self._sources:
            leaves = [self.graph.datum() for _ in range(value.size)]
            self._data += leaves
            if is_float(value) and value.dtype.itemsize > self.dtype.itemsize:
                leaves = [self.graph.node("sum", (leaf,), (0.0, 1.0)) for leaf in leaves]  # pads for the narrowing
            self._sources[id(value)] = value, _objects(leaves, value.shape)
        return self._sources[id(value)][1]

    def _run(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr, constants = compat.open_jaxpr(closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(np.asarray, constants), *operands], strict=True))

        def read(atom: Any) -> Any:
            return np.asarray(atom.val, compat.dtype_of(atom)) if isinstance(atom, Literal) else values[atom]

        for eqn in _needed(jaxpr):
            values.update(zip(eqn.outvars, self._equation(eqn, [read(atom) for atom in eqn.invars])))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        known = all(isinstance(value, np.ndarray) and not _is_nodes(value) for value in operands)
        if known and name in moves.IN_NUMPY:
            return moves.move_in_numpy(eqn, operands)
        if known and name == "convert_element_type":
            return [operands[0].astype(eqn.params["new_dtype"])]
        enclosed = self.strict and name != "iota" and any(is_float(atom.aval) for atom in eqn.invars)
        if not (enclosed or any(map(_is_nodes, operands))):
            if not known:
                return compat.bind(eqn, operands)
            with jax.ensure_compile_time_eval():
                return [
                    np.asarray(v) if is_float(v) or v.dtype.kind in "biu" else v for v in compat.bind(eqn, operands)
                ]
        if name in compat.CALLS:
            return self._run(eqn.params[compat.CALLS[name]], operands)
        if name in moves.IN_NUMPY:
            return moves.move_in_numpy(eqn, [self.nodes(value) for value in operands])
        if name in moves.INDEXED:
            return [self._indexed(eqn, operands)]
        if name in ("scan", "while", "cond", "sort"):
            return getattr(self, "_" + name)(eqn, operands)
        if name == "scatter-add":
            return [self._scatter_add(eqn, *operands)]
        return [self._arithmetic(eqn, [self.nodes(value) for value in operands])]

    def _arithmetic(self, eqn: JaxprEqn, arrays: list[np.ndarray]) -> np.ndarray:
        name, params = eqn.primitive.name, eqn.params
        source, target = compat.dtype_of(eqn.invars[0]), compat.dtype_of(eqn.outvars[0])
        if target.kind == "c" or (
            source.kind in "iu" and name.removeprefix("reduce_") in ("and", "or", "xor", "not", "div", "rem")
        ):
            raise UnsupportedOperation(name, f" on {target}")
        if name == "convert_element_type":
            if target.kind == "b" and source.kind != "b":
                return _each(lambda a: self._rules["ne"](a, self.graph.zero), arrays[0])
            return _each(scalars.truncate, arrays[0]) if target.kind in "iu" and source.kind == "f" else arrays[0]
        if name in self._rules:
            return _each(functools.partial(self._rules[name], **{k: params[k] for k in params.keys() & {"y"}}), *arrays)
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
            return self.graph.total(nodes)
        neutral = {"prod": 1.0, "max": -math.inf, "min": math.inf, "and": 1.0, "or": 0.0}[kind]
        return scalars.pairwise(self._rules[_COMBINERS[kind]], nodes or [self.graph.wrap(neutral)])

    def _dot(self, a: np.ndarray, b: np.ndarray, contracted: Any, batched: Any) -> np.ndarray:
        def arrange(array: np.ndarray, side: int) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*batched[side], *contracted[side])]
            return array.transpose([*batched[side], *free, *contracted[side]])

        a, b, shared, summed = arrange(a, 0), arrange(b, 1), len(batched[0]), len(contracted[0])
        free_a, free_b = a.ndim - shared - summed, b.ndim - shared - summed
        a = np.expand_dims(a, tuple(range(shared + free_a, shared + free_a + free_b)))
        b = np.expand_dims(b, tuple(range(shared, shared + free_a)))
        return _along(self.graph.total, _each(Node.__mul__, a, b), range(a.ndim - summed, a.ndim))

    def _indexed(self, eqn: JaxprEqn, operands: list[Any]) -> np.ndarray:
        moved = moves.INDEXED[eqn.primitive.name]
        if any(_is_nodes(value) for k, value in enumerate(operands) if k not in moved):
            raise UnsupportedOperation(eqn.primitive.name, " with an index that depends on the variables")
        entries = [node for k in moved for node in self.nodes(operands[k]).flat]
        filler = eqn.params.get("fill_value")
        filler = self.graph.wrap(math.nan if filler is None else float(filler))
        positions = moves.sources(eqn, operands, moved)
        if not isinstance(positions, jax.core.Tracer):
            return _objects([*entries, filler], -1)[np.asarray(positions).ravel()].reshape(positions.shape)

        def look_up(position: Node) -> Node:
            found = self.graph.total(position.apply("touch", k).choose(entry, 0.0) for k, entry in enumerate(entries))
            return position.apply("less", 0.0).choose(filler, found)

        return _each(look_up, self.nodes(positions))

    def _scatter_add(self, eqn: JaxprEqn, base: Any, indices: Any, updates: Any) -> np.ndarray:
        if _is_nodes(indices):
            raise UnsupportedOperation("scatter-add", " with an index that depends on the variables")
        landing = moves.destinations(eqn, base.shape, indices, updates.shape)
        landing = landing if isinstance(landing, jax.core.Tracer) else np.asarray(landing)
        terms = [[node] for node in self.nodes(base).flat]
        for place, update in zip(self.nodes(landing).flat, self.nodes(updates).flat):
            if place.number is None:
                for k, entry in enumerate(terms):
                    entry.append(place.apply("touch", k).choose(update, 0.0))
            elif place.number >= 0:
                terms[int(place.number)].append(update)
        return _objects([self.graph.total(entry) for entry in terms], base.shape)

    def _loop_operands(self, operands: list[Any]) -> list[Any]:
        # Data join the graph here, or an unrolled loop would leave JAX operations behind at every trip.
        return [self.nodes(v) if isinstance(v, Array) and is_float(v) else v for v in operands]

    def _scan(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        fixed, carried = compat.scan_layout(eqn)
        operands = self._loop_operands(operands)
        carry, length = operands[fixed : fixed + carried], eqn.params["length"]
        outputs: list[Any] = [None] * length
        for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            rows = [value[k, ...] for value in operands[fixed + carried :]]
            results = self._run(eqn.params["jaxpr"], [*operands[:fixed], *carry, *rows])
            carry, outputs[k] = results[:carried], results[carried:]
        if not length:
            return [*carry, *(np.zeros(var.aval.shape) for var in eqn.outvars[carried:])]  # type: ignore[attr-defined]
        return [*carry, *(self._stack(column) for column in zip(*outputs))]

    def _stack(self, rows: Sequence[Any]) -> Any:
        if any(map(_is_nodes, rows)):
            return np.stack([self.nodes(row) for row in rows])
        return np.stack(rows) if all(isinstance(row, np.ndarray) for row in rows) else jnp.stack(rows)

    def _while(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        tested, fixed = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        operands = self._loop_operands(operands)
        carry = operands[fixed:]
        for _ in range(_MOST_TRIPS):
            (going,) = self._run(eqn.params["cond_jaxpr"], [*operands[:tested], *carry])
            if not isinstance(going, np.ndarray) or _is_nodes(going):
                break
            if not going:
                return carry
            carry = self._run(eqn.params["body_jaxpr"], [*operands[tested:fixed], *carry])
        raise UnsupportedOperation("while", " without a fixed number of trips")

    def _cond(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        index, *rest = operands
        if isinstance(index, np.ndarray) and not _is_nodes(index):
            return self._run(eqn.params["branches"][int(index)], rest)
        results = [self._run(branch, rest) for branch in eqn.params["branches"]]
        return [_each(self._rules["select_n"], self.nodes(index), *map(self.nodes, cases)) for cases in zip(*results)]

    def _sort(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if len(operands) > 1:
            raise UnsupportedOperation("sort", " by key")
        array = np.moveaxis(self.nodes(operands[0]), eqn.params["dimension"], 0).copy()
        if self._rules["ne"](*[self.graph.total(array.flat)] * 2) is not self.graph.zero:
            raise UnsupportedOperation("sort", " of values that may be NaN")
        for sweep in range(len(array)):  # odd-even transposition
            left, right = array[sweep % 2 : -1 : 2], array[sweep % 2 + 1 :: 2]
            left[...], right[...] = _each(self._rules["min"], left, right), _each(self._rules["max"], left, right)
        return [np.moveaxis(array, 0, eqn.params["dimension"])]


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that the outputs depend on."""
    live, needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}, []
    for eqn in reversed(jaxpr.eqns):
        if not live.isdisjoint(eqn.outvars):
            needed.append(eqn)
            live.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    return needed[::-1]
