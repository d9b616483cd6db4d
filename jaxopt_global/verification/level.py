"""The level of a claim in the working precision, and the tolerances at which its search gives up."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.problem import Problem
from jaxopt_global.core.tolerances import GENERAL, Level
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.verification.counterexample import least_output, scattered

_SAMPLES = 4  # from which the size of the outputs is guessed


def rounded_up(at_least: Any, dtype: Any) -> Array:
    """Returns the least number of that type which is not below the level, and which XLA does not flush to zero."""
    library: Any = jnp if isinstance(at_least, Array) else np
    # No result has a derivative in the level, and `nextafter` has no rule for one.
    given = jax.lax.stop_gradient(at_least) if library is jnp else np.asarray(at_least)
    if given.shape or given.dtype.kind not in "iuf":
        raise TypeError(f"at_least must be a real scalar, got {at_least!r}")
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        near = given.astype(dtype)
        level = library.where(near.astype(given.dtype) < given, library.nextafter(near, np.inf), near)
    is_positive = given.view(f"int{8 * given.itemsize}") > 0  # a comparison of floats would pass over a subnormal one
    return library.where(is_positive, library.maximum(level, np.finfo(dtype).tiny), level).astype(dtype)


def level_of(problem: Problem) -> Level:
    """The tolerances decide only when to give up. They shrink with outputs that are small all over the box."""
    like, asked = problem.lower, problem.parts["at_least"]
    at_least = jnp.maximum(asked, jnp.finfo(like.dtype).min / 256)  # which leaves room for a value below it
    sampled = jax.vmap(least_output, (None, 0))(problem, scattered(problem, jnp.arange(_SAMPLES)))
    size = jnp.minimum(la.largest(la.finite_or(jnp.abs(sampled - at_least), 1)), 1)
    atol, rtol, _ = GENERAL[like.dtype.itemsize]
    slack = jnp.maximum(atol * size, rtol * la.finite_or(jnp.abs(asked), 0))
    usual = vars(problem.tol) | {"atol": by_precision(like, 1e-4, 1e-2) * slack, "rtol": 0 * slack}
    # With constraints, a point that is barely below the level may owe that to missing them.
    return Level(**usual, at_least=at_least, slack=slack, enough=at_least - slack * problem.constrained)
