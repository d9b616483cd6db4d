"""Benacer's (1986) cutting algorithm for the best KKT point of an indefinite QP.

With `z, w >= 0`, complementarity is the reverse-convex constraint `psi = sum(min(z, w)) <= 0`. A polytope around the
KKT points is cut by sign constraints until none of its vertices with `psi <= 0` violates one.

Points are homogeneous, `(tau * z, tau)`, so that a ray is a vertex with `tau = 0`. The first simplex is thus a whole
cone, and needs no bound on the multipliers or on the optimal value.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.records import choose, record
from jaxopt_global.core.solver import Solver, State, fresh, improve
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.polytope import vertices
from jaxopt_global.polytope.rows import closeness, unit_half_spaces
from jaxopt_global.qp import scaling
from jaxopt_global.qp.kkt_form import KKTForm, kkt_form
from jaxopt_global.qp.problem import QP
from jaxopt_global.qp.tableau import Tableau, complementary_column, first_tableau
from jaxopt_global.qp.verdict import is_feasible

_MARGIN = 10  # times the largest distance that was taken for zero
_LEAST_BLUR = 10  # in eps


@record
class _State(State):
    signs: Array  # unit rows that give z, then w
    prices: Array  # the objective at a KKT point is `prices @ point / tau`
    to_x: Array  # and likewise x
    polytope: vertices.Vertices
    level: Array  # the polytope holds every KKT point up to this value
    blur: Array  # the largest distance from a plane that was taken for zero


@dataclasses.dataclass(frozen=True)
class KKTCuts(Solver):
    """The bound is on KKT points alone. Each step is one cut."""

    solves: ClassVar[tuple[str, ...]] = ()
    capacity: int | None = None

    def init(self, problem: QP) -> _State:
        scaled = scaling.apply(scaling.equilibrate(problem.P, problem.rows), _without_idle_sides(problem))
        form = kkt_form(scaled.problem)
        # In units of the largest side, no vertex is so far out that it passes for a ray.
        unit = jnp.where(la.magnitude(form.offset) > 0, la.magnitude(form.offset), 1)
        form, size = form._replace(offset=form.offset / unit), len(form.offset)
        signs = jnp.concatenate(
            [jnp.eye(size, size + 1, dtype=unit.dtype), jnp.column_stack([form.matrix, form.offset])]
        )
        signs = unit_half_spaces(signs, jnp.zeros_like(signs[:, 0])).normals
        slopes = scaled.cost_unit * unit**2 * jnp.where(form.is_constraint, -form.offset, form.offset) / 2
        to_x = jnp.column_stack([unit * jax.vmap(form.direction)(jnp.eye(size, dtype=unit.dtype)).T, form.origin])

        points, blur = _cone_at(_kkt_vertex(form), signs)
        capacity = self.capacity or vertices.default_capacity(2 * problem.size + len(problem.rows))
        polytope = vertices.simplex(points, capacity, 3 * size)
        # The vertices have one dimension less than their coordinates, as if they all shared a facet.
        polytope = polytope._replace(on=polytope.on.at[:, -1].set(polytope.alive))
        state = _State(
            **fresh(problem.start()),
            signs=signs,
            prices=jnp.append(slopes, scaled.cost_unit * scaled.problem.objective(form.origin)),
            to_x=to_x * scaled.units[: problem.size, None],
            polytope=polytope,
            level=jnp.full_like(unit, jnp.inf),
            blur=jnp.maximum(blur, _LEAST_BLUR * epsilon(unit)),
        )
        return _review(problem, state)

    def step(self, problem: QP, state: _State) -> _State:
        found = _classify(state)
        # A better incumbent cuts by its value. Otherwise the best open vertex is cut by its most negative sign.
        improved, vertex = found.best < state.level, jnp.argmin(jnp.where(found.open, found.ranks, jnp.inf))
        by_value = state.prices - jnp.where(la.one_hot(len(state.prices) - 1, len(state.prices)), found.best, 0)
        normal = jnp.where(improved, by_value, -state.signs[jnp.argmin(found.signs[vertex])])
        plane, (points, _, alive, _) = unit_half_spaces(normal[None], jnp.zeros_like(normal[:1])), state.polytope
        distances = jnp.abs(la.matvec(points, plane.normals[0]))
        blur = jnp.where(alive & (distances <= closeness(points)), distances, 0).max()
        state = dataclasses.replace(
            state,
            polytope=vertices.cut(state.polytope, plane),
            level=jnp.minimum(state.level, found.best),
            blur=jnp.maximum(state.blur, blur),
        )
        return _review(problem, state)


def _without_idle_sides(qp: QP) -> QP:
    """A side that is twice as far as the box can reach would only cost digits."""
    n = qp.size
    reach = 2 * la.total(la.times(jnp.abs(qp.rows), jnp.maximum(-qp.low[:n], qp.high[:n])), 1)
    reach = jnp.pad(reach, (n, 0), constant_values=jnp.inf)
    low, high = jnp.where(qp.low < -reach, -jnp.inf, qp.low), jnp.where(qp.high > reach, jnp.inf, qp.high)
    return dataclasses.replace(qp, low=low, high=high)


def _kkt_vertex(form: KKTForm) -> Tableau:
    """A first KKT point, by Lemke's pivoting. If that ends on a ray, the basis at `z = 0` serves without one."""
    covered = ~form.is_constraint | (form.offset < 0)
    first, most_pivots = first_tableau(form, covered), 10 * len(covered)

    def is_unsolved(tableau: Tableau) -> Array:
        return (tableau.basic == tableau.cover).any()

    def pivot(carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, column = carry[0], complementary_column(carry[0])
        row, blocked = tableau.ratio_test(column, True)
        return choose(blocked, tableau.pivot(row, column), tableau), jnp.where(blocked, carry[1] + 1, most_pivots)

    start = first.covered(covered), jnp.int32(0)
    last, _ = lax.while_loop(lambda carry: is_unsolved(carry[0]) & (carry[1] < most_pivots), pivot, start)
    return choose(is_unsolved(last), first, last)


def _cone_at(tableau: Tableau, signs: Array) -> tuple[Array, Array]:
    """The apex and the edges of a basis as homogeneous points, and how far they are from their own facets."""
    columns = jnp.argsort(tableau.nonbasic)[: tableau.size]
    edges = jnp.pad(jax.vmap(tableau.edge)(columns), ((0, 0), (0, 1)))
    points = jnp.concatenate([edges, jnp.append(tableau.z(tableau.values), 1)[None]])
    points /= la.largest(jnp.abs(points), 1)[:, None]
    heights = la.matmul(points, signs[tableau.nonbasic[columns]].T)
    return points, la.magnitude(jnp.where(np.eye(len(points), tableau.size, dtype=bool), 0, heights))


class _Classes(NamedTuple):
    """Of the vertices."""

    signs: Array
    open: Array  # it violates a sign, and may hide a KKT point
    values: Array  # inf unless it is a KKT point
    ranks: Array  # the linear objective, with rays at the ends

    @property
    def best(self) -> Array:
        return self.values.min()


def _classify(state: _State) -> _Classes:
    points, _, alive, _ = state.polytope
    signs, near, tau = la.matmul(points, state.signs.T), closeness(points), points[:, -1]
    psi = jnp.minimum(*jnp.split(signs, 2, 1)).sum(1)
    complementary, violates = alive & (psi <= len(state.signs) * near), signs.min(1) < -2 * near
    ranks = la.matvec(points, state.prices) / jnp.maximum(tau, epsilon(tau))
    return _Classes(
        signs, complementary & violates, jnp.where(complementary & ~violates & (tau > 0), ranks, jnp.inf), ranks
    )


def _review(problem: QP, state: _State) -> _State:
    """Updates the incumbent. With no vertex open, every KKT point left is a mixture of those that are vertices.

    The objective is the same all over such a mixture, even along its rays.
    """
    found, (points, _, alive, overflowed) = _classify(state), state.polytope
    best, tau = points[jnp.argmin(found.values)], points[:, -1]
    x = problem.clip(la.matvec(state.to_x, best) / best[-1])
    state = improve(
        state, x, jnp.where((found.best < jnp.inf) & is_feasible(problem, x), problem.objective(x), jnp.inf)
    )
    doubt = _MARGIN * state.blur * jnp.abs(state.prices).sum() / jnp.where(found.values < jnp.inf, tau, 1)
    # Beyond this, a point cannot be told from a ray.
    blurred = (alive & (tau > 0) & (tau < by_precision(tau, 1e-7, 1e-3))).any() | ~(
        state.blur < la.dependence(tau) * 100
    )
    finished = ~found.open.any() & ~overflowed & ~blurred
    return dataclasses.replace(
        state,
        bound=jnp.where(finished, (jnp.minimum(found.values, state.level) - doubt).min(), -jnp.inf),
        status=first_status(
            (overflowed, Status.CAPACITY),
            (blurred, Status.PRECISION),
            (finished, jnp.where(jnp.minimum(found.best, state.level) < jnp.inf, Status.OPTIMAL, Status.INFEASIBLE)),
        ),
    )
