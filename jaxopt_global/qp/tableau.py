"""The tableau of Wolfe's and Lemke's pivoting on a `KKTForm`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.fusing import stored, stores
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.qp.kkt_form import KKTForm


def pivot_tolerance(like: Array) -> float:
    """The data are equilibrated, so a smaller entry is rounding."""
    return by_precision(like, 1e-10, 2e-5)


class Tableau(NamedTuple):
    """Variables have labels: z from 0, then w, then Wolfe's artificials, then the one covering variable."""

    table: Array  # basic = table @ (nonbasic, 1, a perturbation that breaks ties as the lexicographic rule does)
    basic: Array
    nonbasic: Array
    left: Array  # the variable that the last pivot made nonbasic

    @property
    def size(self) -> int:
        return len(self.basic)

    @property
    def cover(self) -> int:
        """Its label."""
        return 3 * self.size

    @property
    def values(self) -> Array:
        return self.table[:, -2]

    def is_artificial(self, label: Array) -> Array:
        return label >= 2 * self.size

    def partner(self, label: Array) -> Array:
        """The other variable of a complementary pair."""
        return jnp.where(label < self.size, label + self.size, label - self.size)

    def z(self, of_basic: Array) -> Array:
        """The vector z, from numbers for the basic variables."""
        return la.total(jnp.where(self.basic[:, None] == jnp.arange(self.size), of_basic[:, None], 0))

    def edge(self, column: Array) -> Array:
        """How z moves as that column's variable rises."""
        return self.z(la.at(self.table, column, 1)) + la.one_hot(la.at(self.nonbasic, column), self.size)

    @stores
    def ratio_test(self, column: Array, watched: Any) -> tuple[Array, Array]:
        """The `watched` row that first falls to zero as that column's variable rises, and whether any does."""
        rate, tolerance = stored(-la.at(self.table, column, 1)), pivot_tolerance(self.table)
        blocking = watched & (rate > 10 * tolerance * jnp.maximum(la.magnitude(jnp.where(watched, rate, 0)), 1))
        ratios = la.ratio(jnp.maximum(self.values, 0), rate, blocking)
        slack = la.ratio(tolerance / 100 * la.magnitude(self.values), rate, blocking, 0)
        tied = blocking & (ratios <= la.smallest(ratios + slack))
        # The covering variable leaves whenever it can, since that ends the phase.
        order = jnp.where(tied & (self.basic == self.cover), -jnp.inf, la.ratio(self.table[:, -1], rate, tied))
        return la.argmin(order), la.some(blocking)

    def pivot(self, row: Array, column: Array) -> "Tableau":
        leaving, entering = stored((la.at(self.basic, row), la.at(self.nonbasic, column)))
        basic = jnp.where(la.one_hot(row, self.size), entering, self.basic)
        nonbasic = jnp.where(la.one_hot(column, len(self.nonbasic)), leaving, self.nonbasic)
        return Tableau(la.exchange(self.table, row, column), basic, nonbasic, leaving)

    def covered(self, rows: Array) -> "Tableau":
        """Brings the covering variable in, just far enough to make those rows nonnegative."""
        values, last = jnp.where(rows, self.values, jnp.inf), jnp.int32(len(self.nonbasic) - 1)
        least = la.smallest(values)
        row = stored(la.argmin(jnp.where(values == least, self.table[:, -1], jnp.inf)))
        return lax.cond(least < 0, lambda tableau: tableau.pivot(row, last), lambda tableau: tableau, self)


def perturbation(like: Array) -> Array:
    return jnp.asarray(1 + np.random.default_rng(0).random(len(like)), like.dtype)


def first_tableau(form: KKTForm, covered: Array, spare_columns: int = 0) -> Tableau:
    """With w basic. The covering variable, not yet brought in, lifts the `covered` rows."""
    size, dtype = len(form.offset), form.offset.dtype
    ends = jnp.stack([covered.astype(dtype), form.offset, perturbation(form.offset)], 1)
    table = jnp.concatenate([form.matrix, jnp.zeros((size, spare_columns), dtype), ends], 1)
    nonbasic = jnp.asarray(np.r_[:size, 2 * size + np.arange(spare_columns), 3 * size], jnp.int32)
    return Tableau(table, jnp.arange(size, 2 * size, dtype=jnp.int32), nonbasic, jnp.int32(0))


def complementary_column(tableau: Tableau) -> Array:
    """Lemke's (1965) rule: the partner of the variable that has just left enters."""
    return la.argmax(tableau.nonbasic == tableau.partner(tableau.left))
