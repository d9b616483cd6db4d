"""The polyhedron of a problem's linear constraints, and the bounds that it implies for the root of a search."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.records import with_tables
from jaxopt_global.core.problem import HUGE
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.interval import Interval, up
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon, underflow
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.polytope.rows import Rows
from jaxopt_global.search.relaxation.lifting import Lifting
from jaxopt_global.search.relaxation.relax import RelaxationData, dense_forms


def has_huge_side(lower: Array, upper: Array) -> Array:
    """Says whether linear rows might tighten the box."""
    return ~(la.magnitude(jnp.stack([lower, upper])) < HUGE)


def linear_rows(lowered: Lowered) -> np.ndarray:
    """Their positions among the functions."""
    return np.array([k for k, function in enumerate(lowered.functions) if k and function.degree == 1], int)


def outer_rows(box: Interval, equality: Any, forms: Array, doubt: Array) -> Rows:
    """They hold every point that meets some linear constraints, whose coefficients are known to within `doubt`.

    Towards an infinite or huge bound, no side can make up for doubt in a slope. Mere rounding is passed over there.
    """
    size = jnp.append(jnp.maximum(-box.lo, box.hi), 1)
    excused = (size > 10 * HUGE) & (doubt <= 8 * epsilon(forms) * jnp.abs(forms))
    slack = up(la.total(la.times(jnp.where(excused, 0, doubt), size), 1) + underflow(size, len(size)), len(size) + 1)
    low, high = iv.add((-1, 1), Interval(forms[:, -1], forms[:, -1]), Interval(-slack, slack))
    return Rows(forms[:, :-1], jnp.where(equality, low, -jnp.inf), high)


@with_tables
class LinearRows:
    """Every other constraint counts as `0 <= 0`."""

    def __init__(self, lowered: Lowered, lifting: Lifting) -> None:
        rows, linear = np.arange(1, len(lowered.functions)), linear_rows(lowered)
        table = lifting.table[rows][:, np.r_[: len(lowered.variables), -1]]
        self._table = np.where(np.isin(rows, linear)[:, None], table, 0)
        self._equality, self._coefficients = rows > lowered.inequalities, len(lifting.coefficients)

    def tightened(self, roots: Array, data: Array) -> tuple[Array, Array]:
        """Returns the tightened roots and data of one part of a `ConstrainedExpander`."""
        n = self._table.shape[1] - 1
        root, coefficients, _ = RelaxationData.read(data, n, self._coefficients)
        rows = outer_rows(root, self._equality, *dense_forms(self._table, coefficients))
        box = jnp.stack(Polyhedron(rows, *root).tightened()[1:])
        return roots.reshape(2, -1).at[:, :n].set(box).reshape(roots.shape), data.at[: 2 * n].set(box.ravel())
