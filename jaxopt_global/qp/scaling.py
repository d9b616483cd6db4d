"""Equilibration (Ruiz, 2001), which gives the pivoting methods' tolerances a meaning on badly scaled data."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.status import Status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.problem import QP, QPState, reported


class Scaling(NamedTuple):
    P: Array | None
    rows: Array
    units: Array  # of the variables, then the rows: an original value is `units` times the scaled one
    convex: Array


class Scaled(NamedTuple):
    problem: QP
    units: Array
    cost_unit: Array

    def restore(self, state: QPState) -> QPState:
        of_x = self.units[: self.problem.size]
        ray = _without_noise(state.ray)
        y = jnp.where(state.status == Status.INFEASIBLE, _without_noise(state.y), state.y)
        return reported(state, x=state.x * of_x, y=y * self.cost_unit / self.units, ray=ray * of_x)


def _without_noise(certificate: Array) -> Array:
    return jnp.where(jnp.abs(certificate) > la.dependence(certificate) / 10 * la.magnitude(certificate), certificate, 0)


def _unit_near(sizes: Array) -> Array:
    """Returns powers of two, by which scaling is exact. A size of zero, or one that overflowed, gets the unit 1."""
    return la.power_of_two(jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1))


def equilibrate(P: Array | None, rows: Array) -> Scaling:
    m, n = rows.shape
    curvature = jnp.zeros(n, rows.dtype) if P is None else jnp.abs(la.diagonal(P))

    def inverse_root(size: Array) -> Array:
        return la.ratio(1, jnp.sqrt(size), size > 0, 1)

    def balance(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        of_x, of_rows = factors
        size = jnp.abs(rows) * of_x * of_rows[:, None]
        by_column, curved = jnp.maximum(la.total(size * size), 0), curvature * of_x**2
        by_column = jnp.sqrt(by_column + la.ratio(curved, la.total(curved) / n, curved > 0, 0))
        return of_x * inverse_root(by_column), of_rows * inverse_root(jnp.sqrt(la.total(size * size, 1)))

    of_x, of_rows = la.repeat(8, balance, (jnp.ones(n, rows.dtype), jnp.ones(m, rows.dtype)))
    of_x = _unit_near(of_x)
    row_units = _unit_near(la.largest(jnp.abs(rows) * of_x, 1))
    scaled = None if P is None else P * of_x * of_x[:, None]
    convex = jnp.bool(True) if scaled is None else la.is_semidefinite(scaled)
    return Scaling(scaled, rows * of_x / row_units[:, None], jnp.concatenate([of_x, row_units]), convex)


def apply(scaling: Scaling, problem: QP) -> Scaled:
    of_x = scaling.units[: problem.size]
    size = la.magnitude(problem.q * of_x)
    size = size if scaling.P is None else jnp.maximum(size, la.magnitude(scaling.P))
    unit = _unit_near(size)
    scaled = dataclasses.replace(
        problem,
        P=None if scaling.P is None else scaling.P / unit,
        q=problem.q * of_x / unit,
        rows=scaling.rows,
        low=problem.low / scaling.units,
        high=problem.high / scaling.units,
        tol=dataclasses.replace(problem.tol, atol=problem.tol.atol / unit),
        x0=None if problem.x0 is None else problem.x0 / of_x,
    )
    return Scaled(scaled, scaling.units, unit)
