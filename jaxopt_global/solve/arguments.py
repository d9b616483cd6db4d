"""The arguments of a stage: their signature, tables, and the problem with its batch."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxopt_global.backend.batch import Batch
from jaxopt_global.backend.padding import EXACT, Padding
from jaxopt_global.backend.records import static
from jaxopt_global.enclosure.graph.tape import with_padded_tapes

naming: contextvars.ContextVar[Callable[[], Any]] = contextvars.ContextVar("naming", default=object)


def part_of_plan() -> Any:
    """Returns the `identity` of something that is made while planning: the plan, and a number within it."""
    return naming.get()()


class Signature(NamedTuple):
    """Describes the arguments or the results of a stage."""

    tree: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]

    def blanks(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in self.types]


def signature(leaves: Sequence[Any], tree: Any) -> Signature:
    arrays = (leaf if hasattr(leaf, "shape") else jax.typeof(leaf) for leaf in leaves)
    return Signature(tree, tuple((array.shape, array.dtype) for array in arrays))


@jax.tree_util.register_pytree_node_class
class Tables:
    """Holds a part of a plan, which is the same for all instances.

    Padded tables are data, so a stage that reads them serves any function of that size. All others are constants of
    the stage, and equal only to themselves.
    """

    def __init__(self, value: Any, padding: Padding = EXACT, dtype: Any = None) -> None:
        self.is_shared, self.identity = padding != EXACT, part_of_plan()
        self.value = with_padded_tapes(value, padding, dtype) if self.is_shared else value

    @functools.cached_property
    def _on_device(self) -> Any:
        return jax.device_put(self.value)

    def tree_flatten(self) -> tuple[Any, Any]:
        return ((self._on_device,), None) if self.is_shared else ((), self)

    @classmethod
    def tree_unflatten(cls, constant: Any, children: Any) -> "Tables":
        if constant is not None:
            return constant
        tables = object.__new__(cls)
        tables.is_shared, tables.value, tables._on_device = True, children[0], children[0]
        return tables


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mapped:
    """Holds the problem of all instances. Only the leaves that differ between them have a leading axis."""

    tree: Any
    axes: tuple[int | None, ...] = static()


def over_instances(function: Callable[..., Any], args: Sequence[Any], size: int | None) -> Any:
    """Calls a function of one instance for all of them. Other arguments than those above have a leading axis."""
    axes: list[int | None] = []
    for arg in args:
        axis = None if isinstance(arg, Tables) else 0
        axes += arg.axes if isinstance(arg, Mapped) else [axis] * len(jax.tree.leaves(arg))
    leaves, tree = jax.tree.flatten([arg.tree if isinstance(arg, Mapped) else arg for arg in args])
    return Batch(size, tuple(axes)).map(lambda *own: function(*jax.tree.unflatten(tree, own)))(*leaves)
