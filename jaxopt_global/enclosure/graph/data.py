"""The arrays that do not depend on the variables, as leaves of a graph."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.records import is_float
from jaxopt_global.enclosure.graph.logic import maybe
from jaxopt_global.enclosure.graph.nodes import Graph, Node
from jaxopt_global.enclosure.refusal import UnsupportedOperation


def is_nodes(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def is_known(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def objects(nodes: Sequence[Node], shape: Any) -> np.ndarray:
    array = np.empty(len(nodes), object)
    array[:] = nodes
    return array.reshape(shape)


def _or_nan(node: Node, flag: Node) -> Node:
    return node if flag.number == 0 else node + maybe(flag).apply("nan_if")


class Data:
    """A NumPy array becomes literals, and a JAX array becomes inputs whose values are gathered here.

    Each array is taken as JAX computed it. One may also be given nodes that enclose its value in real arithmetic.
    """

    def __init__(self, graph: Graph, dtype: Any) -> None:
        self._graph, self._dtype = graph, dtype
        self._arrays: list[Array] = []
        self._homes: dict[Node, Array] = {}  # the array of each leaf
        self._infinities: dict[int, Node] = {}
        # By id. Each entry holds its array, so that the id is not used again.
        self._nodes: dict[int, tuple[Any, np.ndarray]] = {}
        self._exact: dict[int, tuple[Any, np.ndarray]] = {}

    @property
    def leaves(self) -> list[Node]:
        return list(self._homes)

    def nodes(self, value: Any) -> np.ndarray:
        """These hold both the computed value and the real one, if there is one."""
        if is_nodes(value):
            return value
        if id(value) not in self._nodes:
            if id(value) in self._exact:
                library = np if is_known(value) else jnp
                computed = self._entries(library.where(value == value, value, 0))
                entries = [
                    _or_nan(real.apply("hull", rounded), flag)
                    for real, rounded, flag in zip(
                        self.exact(value).flat, computed, self._entries(library.asarray(value != value))
                    )
                ]
            else:
                entries = self._entries(value)
            self._nodes[id(value)] = value, objects(entries, value.shape)
        return self._nodes[id(value)][1]

    def exact(self, value: Any) -> np.ndarray:
        return self._exact[id(value)][1] if id(value) in self._exact else self.nodes(value)

    def set_exact(self, value: Any, nodes: np.ndarray) -> None:
        self._exact[id(value)] = value, nodes

    def has_infinity(self, leaf: Node) -> Node:
        """Whether the array that a leaf comes from has an entry that is not finite: one test for a whole matrix."""
        array = self._homes.get(leaf)
        if array is None or not is_float(array):
            return self._graph.zero
        if id(array) not in self._infinities:
            (self._infinities[id(array)],) = self._inputs(~jnp.isfinite(array.astype(self._dtype)).all())
        return self._infinities[id(array)]

    def values(self, positions: Sequence[int]) -> Array:
        """Of the leaves at these positions."""
        flat = [array.ravel().astype(self._dtype) for array in self._arrays]
        return jnp.concatenate([*flat, jnp.zeros(1, self._dtype)])[np.array(positions, np.int32)]

    def _entries(self, value: Any) -> list[Node]:
        if jnp.iscomplexobj(value):
            raise UnsupportedOperation("complex")
        if is_known(value):
            return [self._graph.wrap(float(entry)) for entry in value.flat]
        leaves, changed = self._inputs(value), self._changed_by_narrowing(value)
        if changed is None:
            return leaves
        return [leaf.apply("rounded", flag) for leaf, flag in zip(leaves, self._inputs(changed))]

    def _inputs(self, value: Array) -> list[Node]:
        leaves = [self._graph.datum() for _ in range(value.size)]
        self._arrays.append(value)
        self._homes |= dict.fromkeys(leaves, value)
        return leaves

    def _changed_by_narrowing(self, value: Array) -> Array | None:
        """The entries that the working precision may not hold, or `None` if their type always fits."""
        info = jnp.finfo(self._dtype)
        if is_float(value):
            # XLA may skip a conversion there and back, but never this.
            return (
                lax.reduce_precision(value, info.nexp, info.nmant) != value if value.itemsize > info.bits // 8 else None
            )
        return (
            jnp.abs(value.astype(self._dtype)) >= 2.0 ** (info.nmant + 1) if 8 * value.itemsize > info.nmant else None
        )
