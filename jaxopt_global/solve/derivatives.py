"""Attaches its derivatives to the answer of a solve. Only asking for them traces anything more."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxopt_global.backend.meshless import meshless
from jaxopt_global.backend.records import detach, is_inexact
from jaxopt_global.solve.kept_call import kept_call, replaced, types_of


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def varying(task: Any, is_on_host: bool, problem: Any, answer: Any, extra: Any) -> Any:
    """Returns the answer of a `Task`, now varying with the problem. On the host its derivative is a stage."""
    return answer


@dataclasses.dataclass(frozen=True)
class _Along:
    """Takes the leaves of a problem, its answer and the extras, and then tangents for those that are `moving`."""

    task: Any
    tree: Any
    moving: tuple[int, ...]

    def jvp(self, leaves: Sequence[Any], dots: Sequence[Any]) -> tuple[Any, Any]:
        def answer(*values: Any) -> Any:
            problem, *fixed = self.tree.unflatten(replaced(leaves, self.moving, values))
            return _differentiable(problem, *detach(fixed), task=self.task)

        return jax.jvp(answer, [leaves[k] for k in self.moving], list(dots))

    def tangents(self, *operands: Array) -> list[Array]:
        dots = self.jvp(operands[: self.tree.num_leaves], operands[self.tree.num_leaves :])[1]
        return list(filter(is_inexact, jax.tree.leaves(dots)))

    def trust(self, *leaves: Array) -> list[Array]:
        """It depends on which leaves move, but not on how."""
        return [self.jvp(leaves, [leaves[k] for k in self.moving])[0].derivative_trusted]


@dataclasses.dataclass(frozen=True)
class _Method:
    """Stands for a bound method, which would equal only one of the very same object."""

    along: _Along
    name: str

    def __call__(self, *operands: Array) -> list[Array]:
        return getattr(self.along, self.name)(*operands)


def _tangents(task: Any, is_on_host: bool, primals: tuple[Any, Any, Any], tangents: Any) -> tuple[Any, Any]:
    (problem, answer, extra), dots = primals, jax.tree.leaves(tangents[0])
    moving = [k for k, dot in enumerate(dots) if not isinstance(dot, SymbolicZero) and is_inexact(jax.typeof(dot))]
    leaves, tree = jax.tree.flatten((problem, *detach((answer, extra))))
    along, dots = _Along(task, tree, tuple(moving)), [dots[k] for k in moving]
    if not is_on_host:
        return along.jvp(leaves, dots)
    if hasattr(answer, "derivative_trusted"):
        (trusted,) = kept_call(_Method(along, "trust"), detach(leaves), types_of([answer.derivative_trusted]))
        answer = dataclasses.replace(answer, derivative_trusted=trusted)
    results = jax.tree.leaves(answer)
    found = iter(kept_call(_Method(along, "tangents"), [*leaves, *dots], types_of(list(filter(is_inexact, results)))))
    answer_dot = jax.tree.map(lambda a: next(found) if is_inexact(a) else np.zeros(a.shape, jax.dtypes.float0), answer)
    return varying(task, True, problem, answer, extra), answer_dot


varying.defjvp(_tangents, symbolic_zeros=True)
_differentiable = jax.jit(meshless(lambda *args, task: task.differentiable(*args)), static_argnames="task")
