"""`find_roots`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_global.core.problem import Problem, Tracing, UserFunction
from jaxopt_global.enclosure.graph.lowered import lower_problem
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.batch import on_any_device
from jaxopt_global.kernels.meshless import meshless
from jaxopt_global.kernels.records import detach
from jaxopt_global.local.true_slopes import autodiff_is_true
from jaxopt_global.points.listing import DEFAULT_STEPS, Listing, as_points, check_most, list_all
from jaxopt_global.points.points import Points
from jaxopt_global.points.root_expander import RootExpander
from jaxopt_global.sensitivity.roots import following_root


def find_roots(
    fun: UserFunction, lower: Any, upper: Any, *, most: int = 16, args: tuple[Any, ...] = (), max_steps: Any = None
) -> Points:
    """All the zeros of a square system in `lower <= x <= upper`, with a proof that there are no others.

    They are sorted by their first variable, then by the next. Each `unique` one is differentiable.

    Args:
        fun: `fun(x, *args)` returns as many numbers as there are variables, in any pytree.
        lower: a pytree of arrays, which gives `x` its shape and precision. Entries may be infinite.
        upper: likewise. Either may be a scalar.
        most: the number of slots. If there are more roots, the status is `CAPACITY` and they hold the first.
        args: as for `minimize`.
        max_steps: a limit on the nodes of each instance. Default: 2,000,000.

    >>> roots = jg.find_roots(lambda x: x**3 - x, -2.0, 2.0)
    >>> jg.Status(roots.status).name, (roots.x[roots.found].round(12) + 0).tolist()
    ('OPTIMAL', [-1.0, 0.0, 1.0])
    """
    tracing, limits = Tracing(lower, upper, args), (None, None, None, DEFAULT_STEPS if max_steps is None else max_steps)
    residuals, size = tracing.vector("fun", fun), len(tracing.lower)
    if residuals.size != size:
        raise ValueError(
            f"fun must return as many numbers as there are variables, which is {size}, not {residuals.size}"
        )
    problem = tracing.problem(tracing.scalar("fun", lambda *_: 0.0), None, None, None, limits)
    return _find(dataclasses.replace(problem, eq=residuals), check_most(most))


@functools.partial(jax.jit, static_argnames="most")
@meshless
def _find(problem: Problem, most: int) -> Points:
    fixed = detach(problem)
    listing, trusted = _search(fixed, most=most)
    x = jax.vmap(following_root, (None, 0, 0))(problem.eq, listing.x, trusted)
    return as_points(problem, listing, x, la.largest(jnp.abs(jax.vmap(fixed.eq)(listing.x)), 1), trusted)


@on_any_device
def _search(problem: Problem, most: int) -> tuple[Listing, jax.Array]:
    lowered = lower_problem(problem)
    listing = list_all(problem, lowered, RootExpander(lowered), problem.size, most)
    has_slopes = jax.vmap(lambda x: autodiff_is_true(problem, lowered, x, jnp.ones_like(x)))(listing.x)
    return listing, listing.unique & has_slopes
