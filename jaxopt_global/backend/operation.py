"""Binds a whole solve as one operation, so that JAX's own dispatch picks its way.

| Rule | What it does |
|---|---|
| batching | merges nested maps into one axis, and binds again |
| evaluation | hands the known values to the host, which can then choose what to compile |
| abstract evaluation | traces one instance for the default device, so that errors appear at trace time |
| lowering | maps that trace over the batch, or traces again for another platform, and spreads it over the devices |
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import Batch
from jaxopt_global.backend.form import ACCELERATOR, CPU, current_form, forced_form, in_form
from jaxopt_global.backend.mapping import merged_axes
from jaxopt_global.backend.partition import lower_across_devices
from jaxopt_global.jaxpr import insides

F = TypeVar("F", bound=Callable[..., Any])

_is_inside = jax.make_user_context(False)  # a part of the keys of JAX's caches


class _Trace(NamedTuple):
    program: Any
    form: str


class Operation:
    """Stands for one call of a function that is not differentiated, and whose results have one shape in both forms.

    Args:
        function: takes the argument of one instance. It must get all its traced values that way.
        argument: a pytree of arrays.
        on_host: takes the argument of all instances and their `Batch`, once the values are known. It returns what
            `vmap` of `function` would. By default that is compiled as one program.
        shapes: may give the tree and the types of the results of one instance, which spares tracing the function.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        argument: Any,
        on_host: Callable[[Any, Batch], Any] | None = None,
        shapes: Callable[[], Any] | None = None,
    ) -> None:
        leaves, self.tree = jax.tree.flatten(argument)
        self.function, self._on_host, self._types = function, on_host, list(map(jax.typeof, leaves))
        self._forced, self._x64 = forced_form(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._shapes = shapes
        self._results: Any = None  # their tree, which the first rule to run finds out

    def __repr__(self) -> str:
        return type(self.function).__name__

    @property
    def identity(self) -> Any:
        return self.function, self.tree, self._types, self._forced, self._x64

    @functools.cached_property
    def outline(self) -> tuple[list[Any], Any]:
        """Returns the types of the results of one instance, and the effects."""
        with inside_operation(self._forced or current_form()):
            known = self._shapes and self._shapes()
        if not known:
            return self.traced_program.out_avals, self.traced_program.effects
        self._results = known.tree
        return [insides.ShapedArray(*kind) for kind in known.types], set()

    def bind(self, argument: Any) -> Any:
        """Returns the results of the function, by whichever rule applies."""
        leaves = jax.tree.leaves(argument)
        results = _solve.bind(*leaves, operation=self, batch=Batch(None, (None,) * len(leaves)))
        return self._results.unflatten(results)

    @property
    def traced_program(self) -> Any:
        """Returns the program of one instance."""
        return self._trace.program

    @functools.cached_property
    def _trace(self) -> _Trace:
        form = self._forced or current_form()
        with inside_operation(form), jax.enable_x64(self._x64):
            return _Trace(jax.make_jaxpr(self._of_leaves)(*self._types), form)

    def _of_leaves(self, *leaves: Array) -> list[Array]:
        results, self._results = jax.tree.flatten(self.function(jax.tree.unflatten(self.tree, leaves)))
        return results

    def evaluate(self, leaves: Sequence[Any], batch: Batch) -> list[Array]:
        """Computes the results from known values. Once they have been traced, they must keep those shapes."""
        if self._on_host is None or "_trace" in vars(self):
            with jax.disable_jit(False):
                return _compiled(*leaves, operation=self, batch=batch)
        results, self._results = jax.tree.flatten(self._on_host(jax.tree.unflatten(self.tree, leaves), batch))
        return results

    def lower(self, form: str, context: Any, values: Sequence[Any], batch: Batch) -> Any:
        """Emits the code for a platform of that form."""
        form = self._forced or form
        one = insides.as_function(self._trace.program) if form == self._trace.form else self._of_leaves
        with inside_operation(form), jax.enable_x64(self._x64):
            return lower_across_devices(batch.map(one), batch, context, values)


@contextlib.contextmanager
def inside_operation(form: str) -> Iterator[None]:
    """Whatever is traced in this context takes that form, and binds no further operation."""
    with in_form(form), _is_inside(True):
        yield


def on_any_device(function: F) -> F:
    """Makes each call of the function an `Operation`. Positional arguments are data, and keywords are static."""

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        if _is_inside.value:
            return function(*args, **static)
        return Operation(lambda args: function(*args, **static), args).bind(args)

    return cast(F, call)


def _abstract(*types: Any, operation: Operation, batch: Batch) -> tuple[list[Any], Any]:
    (results, effects), leading = operation.outline, () if batch.size is None else (batch.size,)
    return [insides.plain_type(aval, leading) for aval in results], effects


def _batch(leaves: Sequence[Any], dims: Sequence[int | None], operation: Operation, batch: Batch) -> list[Array]:
    leaves = [jnp.moveaxis(leaf, dim, 0) if dim else leaf for leaf, dim in zip(leaves, dims)]
    size = next(len(leaf) for leaf, dim in zip(leaves, dims) if dim is not None)
    axes = tuple(None if dim is axis is None else 0 for dim, axis in zip(dims, batch.axes))
    if batch.size is None:
        return _solve.bind(*leaves, operation=operation, batch=Batch(size, axes))
    merged = [
        leaf if dim is axis is None else merged_axes(leaf, dim is not None, axis is not None, size, batch.size)
        for leaf, dim, axis in zip(leaves, dims, batch.axes)
    ]
    results = _solve.bind(*merged, operation=operation, batch=Batch(size * batch.size, axes))
    return [result.reshape(size, batch.size, *result.shape[1:]) for result in results]


def _lowering(form: str) -> Callable[..., Any]:
    return lambda context, *values, operation, batch: operation.lower(form, context, values, batch)


_solve = insides.define_primitive(
    "solve",
    evaluate=lambda *leaves, operation, batch: operation.evaluate(leaves, batch),
    abstract=_abstract,
    batch=_batch,
    lowerings={None: _lowering(ACCELERATOR), "cpu": _lowering(CPU)},
)
_compiled = jax.jit(lambda *leaves, **params: _solve.bind(*leaves, **params), static_argnames=("operation", "batch"))
