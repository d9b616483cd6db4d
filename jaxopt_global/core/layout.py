"""Between a user's pytree of variables and the flat vector that algorithms work on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.jaxpr.insides import Tracer


@dataclasses.dataclass(frozen=True)
class Layout:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    def unflatten(self, vector: Array) -> Any:
        if len(self.shapes) == 1:
            return self.tree.unflatten([vector.reshape(self.shapes[0])])
        pieces = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.tree.unflatten([piece.reshape(shape) for piece, shape in zip(pieces, self.shapes)])

    def flatten(self, name: str, value: Any) -> Array:
        """`value` as a vector. A scalar stands for all the variables, or for all those of its leaf."""
        leaves, tree = _arrays(name, value)
        if _is_scalar(leaves, tree):
            leaves = leaves * len(self.shapes)
        elif tree != self.tree:
            raise ValueError(f"{name} has the structure {tree}, but the variables have {self.tree}")
        for leaf, shape in zip(leaves, self.shapes):
            if leaf.shape not in ((), shape):
                raise ValueError(f"{name} has shape {leaf.shape}, but the variables have shape {shape}")
        flat = [jnp.broadcast_to(leaf.astype(self.dtype), shape).ravel() for leaf, shape in zip(leaves, self.shapes)]
        return jnp.concatenate(flat)

    def mask(self, name: str, value: Any) -> Array | None:
        """Flags as a vector, or `None` if they are known to be all false. One may stand for a whole subtree."""
        if value is None:
            return None
        tree: Any
        leaves, tree = jax.tree.flatten(value, is_leaf=_is_number_list)
        try:
            groups = tree.flatten_up_to(self.tree.unflatten([np.empty(shape, bool) for shape in self.shapes]))
        except ValueError:
            raise ValueError(f"{name} has the structure {tree}, but the variables have {self.tree}") from None
        parts = [pair for leaf, group in zip(leaves, groups) for pair in _paired(name, _flags(name, leaf), group)]
        if not any(isinstance(own, Tracer) or own.any() for own, _ in parts):
            return None
        return jnp.concatenate([jnp.broadcast_to(own, shape).ravel() for own, shape in parts])


def _paired(name: str, flags: Any, group: Any) -> list[tuple[Any, tuple[int, ...]]]:
    """The flags and the shape of each leaf of a subtree. A list is matched by position only where the user gave one."""
    variables = jax.tree.leaves(group)
    if not flags.ndim or len(variables) <= 1:
        for variable in (variable for variable in variables if flags.shape not in ((), variable.shape)):
            raise ValueError(f"{name} has shape {flags.shape}, but the variables have shape {variable.shape}")
        return [(flags, variable.shape) for variable in variables]
    in_order = jax.tree.leaves(group, is_leaf=lambda part: not isinstance(part, list | tuple))
    items = group if isinstance(group, list | tuple) and len(group) == len(flags) else in_order
    if len(items) != len(flags) or not (items is group or all(isinstance(item, np.ndarray) for item in items)):
        raise ValueError(
            f"{name} has a list of {len(flags)} flags where the variables have the structure "
            f"{jax.tree.structure(group)}; give it that structure too, with a dict's flags under their keys"
        )
    return [pair for own, item in zip(flags, items) for pair in _paired(name, own, item)]


def _flags(name: str, value: Any) -> Any:
    """Known zeros and ones will do too, as in SciPy."""
    is_traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
    flags = (jnp if is_traced else np).asarray(value)
    if flags.dtype != bool and (is_traced or flags.dtype.kind not in "iuf" or not np.isin(flags, (0, 1)).all()):
        raise TypeError(f"{name} must hold booleans, got {value!r}")
    return flags.astype(bool)


def flatten_box(lower: Any, upper: Any, prefix: str = "", dtype: Any = None) -> tuple[Layout, Array, Array]:
    """The layout of a box, and its two corners as vectors."""
    names = prefix + "lower", prefix + "upper"
    (lows, tree), (highs, upper_tree) = _arrays(names[0], lower), _arrays(names[1], upper)
    leaves, tree = (highs, upper_tree) if _is_scalar(lows, tree) else (lows, tree)
    layout = Layout(tree, tuple(leaf.shape for leaf in leaves), dtype or working_dtype(*lows, *highs))
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{names[0]} and {names[1]} are empty")
    return layout, layout.flatten(names[0], lower), layout.flatten(names[1], upper)


def working_dtype(*arrays: Array) -> np.dtype:
    """The widest float type among `arrays`. Python numbers and integers defer to the others, then to JAX's default."""
    firm = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating) and not a.weak_type]
    return max([*firm, np.dtype("float32")], key=lambda t: t.itemsize) if firm else jnp.zeros(()).dtype


def real_array(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must hold real numbers, got {value!r}") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    return array


def _arrays(name: str, value: Any) -> tuple[list[Array], Any]:
    if value is None:
        raise TypeError(f"{name} must hold real numbers, got None; write jnp.inf for a missing bound")
    leaves, tree = jax.tree.flatten(value, is_leaf=_is_number_list)
    return [real_array(name, leaf) for leaf in leaves], tree


def _is_scalar(leaves: list[Array], tree: Any) -> bool:
    return tree == jax.tree.structure(0) and leaves[0].shape == ()


def _is_number_list(value: Any) -> bool:
    """Lists and plain tuples of scalars are read as arrays, as `jnp.asarray` reads them."""
    return type(value) in (list, tuple) and all(
        item is None or _is_number_list(item) or isinstance(item, int | float) or getattr(item, "shape", None) == ()
        for item in value
    )
