"""The largest ball inside a polyhedron."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.layout import real_array
from jaxopt_global.entry_points.solve_qp import solve_lp


def with_radius(rows: Array) -> Array:
    """The rows of `rows @ x <= h`, extended so that they hold for a whole ball whose radius is one more variable."""
    return jnp.concatenate([rows, jnp.linalg.norm(rows, axis=1, keepdims=True)], 1)


def chebyshev_centre(G: Any, h: Any) -> tuple[Array, Array]:
    """The centre and the radius of a largest ball in `G @ x <= h`. A negative radius means that the set is empty."""
    rows = with_radius(real_array("G", G) * 1.0)
    solution = solve_lp(jnp.zeros_like(rows[0]).at[-1].set(-1), rows, h)
    return solution.x[:-1], -solution.value
