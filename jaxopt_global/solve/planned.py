"""Makes a plan once for all problems of the same programs and shapes, and computes its arrays for each of them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.dependence import dependent_results
from jaxopt_global.search.forest import Forest
from jaxopt_global.solve.arguments import Mapped, Signature, naming, over_instances
from jaxopt_global.solve.keys import key_of


class Planned:
    """Holds a plan, and the program that computes its arrays from a problem."""

    def __init__(self, make: Callable[..., tuple[Any, Any]], of_one: Signature, settings: tuple[Any, ...]) -> None:
        def arrays(*leaves: Array) -> Any:
            self.plan, found = make(of_one.tree.unflatten(leaves), *settings)
            return found

        numbers = itertools.count()
        token = naming.set(lambda: (self, next(numbers)))
        try:
            # An expander may keep the traced values that it was made from, though it never reads them again.
            with jax.check_tracer_leaks(False):
                self._program, shapes = jax.make_jaxpr(arrays, return_shape=True)(*of_one.blanks())
        finally:
            naming.reset(token)
        self._tree, self._origin = jax.tree.structure(shapes), (make, of_one, settings)

    @functools.cached_property
    def identity(self) -> Any:
        """The program is a part of it, so that stages from two processes agree on where each datum lies."""
        return key_of(self._origin, self._program) or object()

    def arrays(self, problem: Any) -> Any:
        """Returns the arrays for one instance."""
        return jax.tree.unflatten(self._tree, insides.as_function(self._program)(*jax.tree.leaves(problem)))

    def varying(self, problem: Mapped) -> Any:
        """Marks the arrays that may differ between instances."""
        marks = dependent_results(self._program, [axis is not None for axis in problem.axes])
        return jax.tree.unflatten(self._tree, marks)


def set_up(problem: Mapped, planned: Planned, size: int | None) -> Any:
    """Computes the arrays of a plan for all instances. Large data that they agree on keep a single row."""

    def kept_once(arrays: Any, varies: Any) -> Any:
        if not (isinstance(arrays, Forest) and size):
            return arrays
        shared = jax.tree.map(lambda rows, differ: rows if differ else rows[:1], arrays.shared, varies.shared)
        return dataclasses.replace(arrays, shared=shared)

    found = over_instances(planned.arrays, [problem], size)
    return jax.tree.map(kept_once, found, planned.varying(problem), is_leaf=lambda node: isinstance(node, Forest))
