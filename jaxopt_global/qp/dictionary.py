"""A simplex dictionary: of the n + m entries of `(x, rows @ x)`, m basic ones in terms of n nonbasic ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.problem import QP


class Dictionary(NamedTuple):
    table: Array  # basic = table @ nonbasic
    order: Array  # the entry in each slot; the n nonbasic slots come first
    slot: Array  # the inverse of `order`

    @property
    def size(self) -> int:
        return self.table.shape[1]

    def by_slot(self, values: Array) -> Array:
        return la.take(values, self.order)

    def by_entry(self, values: Array) -> Array:
        return la.take(values, self.slot)

    def extend(self, nonbasic: Array) -> Array:
        """All the slots, from the nonbasic ones."""
        return jnp.concatenate([nonbasic, la.matvec(self.table, nonbasic)])

    def x_part(self, nonbasic: Array) -> Array:
        return la.take(stored(self.extend(nonbasic)), self.slot[: self.size])

    def reduce(self, gradient: Array) -> Array:
        """A gradient in x as one in the nonbasic entries."""
        spread = stored(self.by_slot(jnp.pad(gradient, (0, len(self.table)))))
        return spread[: self.size] + la.vecmat(spread[self.size :], self.table)

    def point(self, problem: QP, nonbasic: Array) -> Array:
        """The x with these nonbasic values, refined once against the original rows."""
        x = stored(self.x_part(nonbasic))
        return stored(x + self.x_part(stored(nonbasic - self.by_slot(stored(problem.extend(x)))[: self.size])))

    def multipliers(self, costs: Array) -> Array:
        return self.by_entry(jnp.pad(-costs, (0, len(self.table))))

    def costs(self, problem: QP, gradient: Array) -> Array:
        """The reduced costs, refined likewise."""
        costs = stored(self.reduce(gradient))
        return stored(costs + self.reduce(stored(gradient + problem.pull(stored(self.multipliers(costs))))))

    def exchange(self, row: Array, column: Array) -> "Dictionary":
        first, second = column, self.size + row
        order = swapped(self.order, first, second)
        slot = jnp.where(self.slot == first, second, jnp.where(self.slot == second, first, self.slot))
        return Dictionary(la.exchange(self.table, row, column), order, slot)


def swapped(values: Array, first: Array, second: Array) -> Array:
    a, b = stored((la.at(values, first), la.at(values, second)))
    return jnp.where(la.one_hot(first, len(values)), b, jnp.where(la.one_hot(second, len(values)), a, values))


def first_dictionary(rows: Array) -> Dictionary:
    """The variables are nonbasic and the rows basic."""
    order = jnp.arange(sum(rows.shape), dtype=jnp.int32)
    return Dictionary(rows, order, order)


def refactored(rows: Array, nonbasic: Array) -> Dictionary:
    """The dictionary with these entries nonbasic, as far as they are independent, built by complete pivoting."""
    n = rows.shape[1]

    def candidates(d: Dictionary) -> Array:
        wanted = d.by_slot(nonbasic)
        return jnp.where(wanted[n:, None] & ~wanted[:n], jnp.abs(d.table), 0)

    def pivot(d: Dictionary) -> Dictionary:
        column = stored(la.argmax(la.largest(candidates(d))))
        return d.exchange(stored(la.argmax(la.at(candidates(d), column, 1))), column)

    return lax.while_loop(
        lambda d: la.magnitude(candidates(d)) > la.dependence(rows) / 100, pivot, first_dictionary(rows)
    )
