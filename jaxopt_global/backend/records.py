"""Frozen pytree records, and the few operations on whole trees that every algorithm needs."""

import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_global.jaxpr.insides import Tracer

T = TypeVar("T")
_FIXED = (int, bool, tuple, jax.tree_util.PyTreeDef)


@dataclass_transform(frozen_default=True, kw_only_default=True)
def record(cls: type[T]) -> type[T]:
    """A frozen chex dataclass: every field is a pytree of arrays."""
    return chex.dataclass(cls, frozen=True, kw_only=True, mappable_dataclass=False)  # type: ignore


def with_tables(cls: type[T]) -> type[T]:
    """Makes a plain class a pytree, so that one compiled program can take the tables of any instance as arguments.

    Its integers, flags, tuples and tree structures are part of that program. All its other attributes are data.
    """

    def flatten(instance: T) -> tuple[list[Any], Any]:
        fields = {name: value for name, value in sorted(vars(instance).items()) if not _is_cached(cls, name)}
        fixed = {name: value for name, value in fields.items() if type(value) in _FIXED}
        tables = {name: value for name, value in fields.items() if name not in fixed}
        return list(tables.values()), (tuple(tables), tuple(fixed.items()))

    def unflatten(fields: Any, tables: Any) -> T:
        instance = object.__new__(cls)
        vars(instance).update(zip(fields[0], tables), **dict(fields[1]))
        return instance

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def _is_cached(cls: type, name: str) -> bool:
    return isinstance(getattr(cls, name, None), functools.cached_property)


def static(**options: Any) -> Any:
    """Marks a field of a `register_dataclass` pytree as part of the compiled program."""
    return dataclasses.field(metadata={"static": True}, **options)


def choose(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def is_inexact(leaf: Any) -> bool:
    """Says whether it is real or complex, and so can be NaN or carry a derivative."""
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def has_nan(tree: Any) -> Array:
    flags = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree) if is_inexact(leaf) and leaf.size]
    return functools.reduce(jnp.logical_or, flags, jnp.bool(False))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def detach(tree: T) -> T:
    """The same tree, with no derivatives flowing through it."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) and is_inexact(a) else a, tree)


def picked(tree: T, index: Any) -> T:
    """Those rows of every array."""
    return jax.tree.map(lambda rows: rows[index], tree)


def joined(*trees: T) -> T:
    """The rows of each tree in turn."""
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *trees)


def overwritten(tree: T, slots: Array, new: T) -> T:
    """With `new` rows in those slots. A slot past the end drops its row."""
    return jax.tree.map(lambda old, rows: old.at[slots].set(rows, mode="drop"), tree, new)
